from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.physics.acflow import compensated, solve_flow


@pytest.fixture(scope="module")
def experiment(paper):
    return ps.simulate(paper, steps=300, jump=0.4)


def test_the_papers_experiment(paper, experiment):
    assert experiment.status == "converged"
    assert experiment.collapse_index_optimal[0] == pytest.approx(0.079255, abs=1e-6)
    assert experiment.collapse_index_lp[0] == pytest.approx(float(ps.solve(paper).collapse_index))
    assert (experiment.distance_pu.sel(step=[149, 299]) < 1e-6).all()
    assert np.abs(experiment.q_optimal_mvar.diff("step").sel(step=150)).max() > 0.1
    assert ((experiment.q_mvar >= experiment.q_min_mvar) & (experiment.q_mvar <= experiment.q_max_mvar)).all()
    ratio = (experiment.p_load_mw.sel(step=150) / experiment.p_load_mw.sel(step=149)).dropna("bus")
    assert 0.6 <= ratio.min() < 0.9 < 1.1 < ratio.max() <= 1.4


def test_the_ac_plant_is_the_flow_of_the_recorded_loads(paper, experiment):
    grid, last = paper.grid, experiment.isel(step=-1)
    load = (last.p_load_mw + 1j * last.q_load_mvar).values / 100
    flow = solve_flow(compensated(replace(grid, nodes=replace(grid.nodes, load=load)), last.q_mvar.values / 100))
    np.testing.assert_allclose(last.v_pu, np.abs(flow.voltage), atol=1e-9)


def test_the_other_plants(paper):
    linear, decoupled = (ps.simulate(paper, plant=plant, steps=40).isel(step=-1) for plant in ("linear", "decoupled"))
    np.testing.assert_allclose(linear.v_pu, linear.v_model_pu, atol=1e-12)
    model = paper.states[0].model
    v = decoupled.v_pu.values[model.nodes] / model.v_open
    injected = model.q_load + decoupled.q_mvar.values[model.nodes] / 100
    np.testing.assert_allclose(-4 * v * (model.q_crit @ (v - 1)), injected, atol=1e-10)


def test_the_result_is_described_and_survives_a_file(experiment, tmp_path):
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in experiment.variables.values())
    assert all(type(value) in (str, int, float) for value in experiment.attrs.values())
    ps.save(experiment, tmp_path / "run.nc")
    xr.testing.assert_identical(ps.open_result(tmp_path / "run.nc"), experiment)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("case57", {"objective": "excess"}),
        ("case118", {"q_limits": True}),
        ("case300", {}),  # negative reactances
        ("case69", {"candidates": [12, 27, 61], "band": 0.1}),  # a feeder with very short branches
        ("case5", {}),  # one agent, with no neighbour
        ("case39", {"candidates": [4, 8, 15], "capacity_mvar": (10, 80), "band": 0.08}),
    ],
)
def test_accelerated_converges_with_its_defaults_and_does_no_harm_on_the_way(case, settings):
    problem = ps.Problem(case, **settings)
    result = ps.simulate(problem, steps=200)
    assert result.status == "converged"
    assert result.stress.max() <= result.stress.isel(step=[0, -1]).max() + 2e-3


def test_generator_limits_hold_in_the_plant():
    free, limited = (ps.simulate(ps.Problem("case118", q_limits=flag), steps=2) for flag in (False, True))
    assert np.abs(free.v_pu - limited.v_pu).where(free.regulated).max() > 1e-3


@pytest.mark.parametrize(("sharpness", "epsilon"), [(20, 0.5), (200, 0.1), (1000, 1)])
def test_other_costs(paper, sharpness, epsilon):
    assert ps.simulate(paper, plant="linear", steps=200, sharpness=sharpness, epsilon=epsilon).status == "converged"


@pytest.mark.parametrize("epsilon", [1, 0.5])
def test_dual_ascent_converges_with_its_default_step_beside_a_node_without_cost(awkward, epsilon):
    result = ps.simulate(awkward, "dual-ascent", "linear", 8000, epsilon=epsilon, record_every=500)
    assert result.status == "converged"


def test_accelerated_is_fifty_times_faster(paper, experiment):
    steps = 50 * int(experiment.step[experiment.distance_pu <= 1e-4][0])
    default = ps.simulate(paper, "dual-ascent", "linear", 1).attrs["step_size"]
    assert ps.simulate(paper, "dual-ascent", "linear", steps, step_size=2 * default).distance_pu.min() > 1e-4


def test_dual_ascent_does_not_overflow_at_high_sharpness(paper):
    result = ps.simulate(paper, "dual-ascent", "linear", 50, sharpness=1e5)
    assert np.isfinite(result.q_mvar).all()
    assert result.status == "unverified"


def test_faults_are_seeded_and_tolerated(paper):
    def run(**faults):
        return ps.simulate(paper, plant="linear", steps=250, jump=0.2, jump_at=5, **faults)

    one, again, other = (run(noise_mvar=0.01, loss=0.3, delay=2, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_equal(one.q_mvar, again.q_mvar)
    assert not one.q_load_mvar.equals(other.q_load_mvar)
    assert 1e-6 < one.distance_pu[-1] < 1e-3
    quiet = run(loss=0.3, delay=2, seed=1)
    assert quiet.status == "converged"
    xr.testing.assert_equal(one.q_load_mvar, quiet.q_load_mvar)
    assert run(loss=1).status == "unsettled"


def test_record_every(paper, experiment):
    thinned = ps.simulate(paper, steps=300, jump=0.4, record_every=70)
    assert thinned.step.values.tolist() == [0, 70, 140, 210, 280, 299]
    xr.testing.assert_allclose(thinned.v_pu, experiment.v_pu.sel(step=thinned.step))


@pytest.mark.parametrize("plant", ["ac", "decoupled", "linear"])
def test_a_collapse_keeps_the_trajectory(paper, plant):
    with pytest.warns(ps.StressWarning, match="collapsed at step 13"):
        result = ps.simulate(paper, plant=plant, steps=50, profile=pd.DataFrame({"step": [13], "factor": [60]}))
    assert result.status == "collapsed"
    assert result.step[-1] == 13
    assert np.isnan(result.v_pu[-1]).all()
    assert np.isfinite(result.v_pu[:-1]).all()
    assert not result.band_held


def test_an_infeasible_problem_is_named():
    with pytest.warns(ps.StressWarning, match="infeasible"):
        result = ps.simulate(ps.Problem("case30", band=0.01, candidates=[3]), steps=200)
    assert result.status == "infeasible"
    assert result.distance_pu.isnull().all()
    assert result.band_violation_pu[-1] > 0.01


def test_too_large_a_step_diverges(paper):
    with pytest.warns(ps.StressWarning, match="smaller step_size"):
        assert ps.simulate(paper, "dual-ascent", "linear", 300, step_size=1).status == "diverged"
    assert ps.simulate(paper, "dual-ascent", "linear", 300).status == "unsettled"


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"scenarios": [0.9, 1]}, "scenarios"),
        ({"contingencies": ["branch:7"]}, "contingencies"),
        ({"soft_band": True}, "soft_band"),
        ({"objective": "losses"}, "cannot honour objective.*losses.* run that with plan"),
        ({"min_load_factor": 1.1, "controls": ["set_points"]}, "min_load_factor, controls"),
        ({"candidates": []}, "no candidates"),
    ],
)
def test_what_the_controller_cannot_honour_is_refused(paper, settings, named):
    problem = ps.Problem(paper.grid, **settings)
    for call in (ps.simulate, ps.Agent.for_problem):
        with pytest.raises(ps.InputError, match=named):
            call(problem)


@pytest.mark.parametrize(
    "wrong",
    [
        {"algorithm": "dual"},
        {"plant": "dc"},
        {"steps": 0},
        {"steps": 10**9},
        {"record_every": 0.5},
        {"jump": 40},
        {"jump_at": 3},
        {"jump_at": 2000, "jump": 0.1},
        {"profile": "a.csv", "jump": 0.1},
        {"loss": 10},
        {"delay": 2000},
        {"noise_mvar": -1},
        {"seed": None},
        {"epsilon": 0},
        {"epsilon": 2},
        {"sharpness": float("inf")},
        {"step_size": 0.1},
        {"tolerance": 0},
    ],
)
def test_a_wrong_argument_is_named(paper, wrong):
    with pytest.raises(ps.InputError, match=next(iter(wrong))):
        ps.simulate(paper, **wrong)
