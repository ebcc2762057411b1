"""Voltage feedback, events and droop."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.physics.acflow import compensated, solve_flow
from pyomo_stress.problem.outages import without
from pyomo_stress.results.plots import figure_of


@pytest.fixture(scope="module")
def tight():
    return ps.Problem("case57", band=0.05)


@pytest.fixture(scope="module")
def troubled(tight):
    events = {180: "branch:79", 270: "device:31"}
    return ps.simulate(tight, steps=360, measure="voltage", jump=0.2, jump_at=90, events=events)


def test_voltage_feedback_holds_the_band_that_injections_miss():
    problem = ps.Problem("case300")
    trusting, measuring = (ps.simulate(problem, steps=80, measure=m, record_every=80) for m in ("injection", "voltage"))
    assert trusting.band_violation_pu[-1] > 1e-3
    assert 'measure="voltage" corrects' in trusting.message.item()
    assert measuring.band_held


def test_it_returns_after_a_jump_an_outage_and_a_failed_device(troubled):
    assert (troubled.band_violation_pu.sel(step=[0, 90, 180]) > 1e-3).all()
    assert (troubled.band_violation_pu.sel(step=[89, 179, 269, 359]) < 1e-4).all()
    assert troubled.q_mvar.sel(bus=31, step=269) != 0
    assert not troubled.q_mvar.sel(bus=31, step=slice(270, None)).any()
    assert troubled.steps_outside_band == (troubled.band_violation_pu > 1e-5).sum()


def test_the_plant_after_a_trip_is_the_flow_without_that_branch(tight, troubled):
    grid, last = without(tight.grid, "branch:79"), troubled.isel(step=-1)
    load = (last.p_load_mw + 1j * last.q_load_mvar).values / 100
    flow = solve_flow(compensated(replace(grid, nodes=replace(grid.nodes, load=load)), last.q_mvar.values / 100))
    np.testing.assert_allclose(last.v_pu, np.abs(flow.voltage), atol=1e-9)


def test_it_settles_when_the_loss_of_a_stiff_branch_makes_the_model_far_too_strong():
    run = ps.simulate(ps.Problem("case30", band=0.05), steps=120, measure="voltage", events=["6-8@40"])
    assert run.status == "converged"
    assert run.band_held


@pytest.mark.parametrize("algorithm", ["accelerated", "dual-ascent"])
def test_on_their_own_model_both_measurements_lead_to_the_same_optimum(algorithm):
    problem = ps.Problem("case9", band=0.1)
    run = ps.simulate(problem, algorithm, "linear", 60 if algorithm == "accelerated" else 600, measure="voltage")
    optimum = ps.simulate(problem, plant="linear", steps=1).q_optimal_mvar[0]
    np.testing.assert_allclose(run.q_mvar[-1], optimum, atol=0.01)


def test_noise_and_a_bad_post_do_not_upset_a_feeder_with_very_short_branches():
    problem = ps.Problem("case69", band=0.05)
    run = ps.simulate(problem, steps=200, measure="voltage", noise_pu=1e-3, loss=0.2, delay=1, record_every=10)
    assert run.band_violation_pu[0] > 0.03
    assert run.band_violation_pu[-5:].max() < 1e-3
    assert "noise keeps them moving" in run.message.item()


def test_devices_still_help_when_the_band_cannot_be_held():
    problem = ps.Problem("case33bw", band=0.02, candidates=[18, 33], capacity_mvar=0.3)
    with pytest.warns(ps.StressWarning, match="infeasible"):
        run = ps.simulate(problem, steps=150, measure="voltage")
    np.testing.assert_allclose(run.q_mvar[-1].sel(bus=[18, 33]), 0.3, atol=0.01)


@pytest.mark.parametrize(("plant", "measure"), [("ac", "voltage"), ("linear", "injection"), ("decoupled", "voltage")])
def test_a_trip_may_cut_buses_off(paper, plant, measure):
    run = ps.simulate(paper, plant=plant, steps=110, measure=measure, events={30: [(27, 29), "branch:38"]})
    assert run.status == "converged"
    assert "cut off 2 buses: 29, 30" in run.message.item()
    assert run.v_pu[-1].sel(bus=[29, 30]).isnull().all()
    assert np.isfinite(run.stress).all()
    assert not run.q_mvar[-1].sel(bus=[29, 30]).any()


def test_the_bus_of_a_tripped_generator_comes_under_the_band():
    run = ps.simulate(ps.Problem("case14", band=0.06), steps=70, measure="voltage", events=["gen:4@30"])
    v = run.v_pu.sel(bus=6)
    assert v.sel(step=29) == pytest.approx(1.07)
    assert run.band_violation_pu.sel(step=29) < 1e-3 < run.band_violation_pu[-1] == pytest.approx(float(v[-1]) - 1.06)
    assert "No agent sees that bus" in run.message.item()


def test_droop_rests_on_its_curve_and_sends_nothing():
    problem, curve = ps.Problem("case57", capacity_mvar=(-10, 20)), (0.94, 0.99, 1.01, 1.06)
    run = ps.simulate(problem, "droop", steps=400, droop_curve=curve, record_every=100)
    last = run.isel(step=-1).isel(bus=run.placed.values)
    assert run.status == "converged"
    assert run.n_messages == 0
    assert last.q_mvar.min() < -1 < 1 < last.q_mvar.max()
    np.testing.assert_allclose(last.q_mvar, np.interp(last.v_pu, curve, [20, 0, 0, -10]), atol=0.01)


def test_a_profile_sets_one_of_several_joined_buses_alone():
    net = pp.create_empty_network()
    source, a, b, c = pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, a, 50, 0.1, 0.4, 0, 1)
    pp.create_switches(net, [a, b], [b, c], "b")
    pp.create_loads(net, [a, b, c], [10, 20, 15], [5, 10, 8])
    sites = pd.DataFrame({"bus": [a, c], "q_min_mvar": 0, "q_max_mvar": [2, 6]})
    profile = pd.DataFrame({"step": [1], "bus": [b], "p_mw": [25], "q_mvar": [12]})
    run = ps.simulate(ps.Problem(net, band=0.1, candidates=sites), steps=40, profile=profile)
    last = run.isel(step=-1)
    np.testing.assert_allclose(last.p_load_mw, [0, 10, 25, 15])
    np.testing.assert_allclose([last.q_mvar, last.q_optimal_mvar], [[0, 2, 0, 6]] * 2, atol=1e-3)
    net.load.loc[1, ["p_mw", "q_mvar"]] = 25, 12
    pp.create_sgen(net, a, 0, float(last.q_mvar.sum()))
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(last.v_pu, net.res_bus.vm_pu, atol=1e-7)


def test_the_run_survives_a_file_and_its_plots_show_the_events(troubled, tmp_path):
    ps.save(troubled, tmp_path / "run.nc")
    xr.testing.assert_identical(opened := ps.open_result(tmp_path / "run.nc"), troubled)
    ax = figure_of(opened, "convergence").axes[0]
    assert [text.get_text() for text in ax.texts] == ["branch:79 lost", "device:31 lost"]
    assert "voltage feedback" in ax.get_title("left")


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"measure": "current"}, "measure"),
        ({"noise_pu": 0.01}, "needs measure"),
        ({"noise_mvar": 1, "measure": "voltage"}, "noise_pu"),
        ({"events": "branch:7"}, "at which step"),
        ({"events": {2000: "branch:7"}}, "last step"),
        ({"events": {5: "branch:99"}}, "not one branch"),
        ({"events": {5: "n-1"}}, "at a time"),
        ({"events": {5: "3-30"}}, "No branch in service joins"),
        ({"events": {5: "device:4"}}, "bus 4 has no device"),
        ({"events": {5: "gen:1"}}, "reference"),
        ({"events": ["branch:7@5", "branch:7@9"]}, "twice"),
        ({"droop_curve": (0.9, 0.95, 1, 1.1)}, "belongs to"),
        ({"algorithm": "droop", "droop_curve": (1.08, 1.02, 0.98, 0.92)}, "four rising"),
        ({"dead_band": 0.5}, "below 0.5"),
        ({"sensors": [8]}, "belongs to agents"),
        ({"agents": "devices", "sensors": [2]}, "regulates bus 2"),
        ({"agents": "devices", "sensors": [99]}, "99"),
        ({"agents": "devices", "neighbours": 1}, "at least 2"),
        ({"plan": "plan.nc"}, "A plan is the Dataset"),
    ],
)
def test_a_wrong_argument_is_named(paper, wrong, named):
    with pytest.raises(ps.InputError, match=named):
        ps.simulate(paper, **wrong)
