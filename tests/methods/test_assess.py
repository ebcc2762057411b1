from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pyomo_stress as ps
from pyomo_stress.physics.acflow import compensated, solve_flow
from pyomo_stress.physics.indices import stress_bound
from pyomo_stress.physics.inverse import scaled_inverse_norm
from pyomo_stress.physics.stability import stable_flow
from tests.grid.nets import untidy

TWO_BUS = Path(__file__).parents[2] / "cases" / "two_bus.m"
problem_of = cache(ps.Problem)


@cache
def assessed(case, **options):
    return ps.assess(problem_of(case, **options))


def injecting(grid, bus, mvar):
    q = np.zeros(len(grid.nodes))
    q[grid.buses.node[grid.buses.label == bus]] = mvar / grid.base_mva
    return compensated(grid, q)


def as_plan(buses, mvar):
    return xr.Dataset({"q_mvar": ("bus", np.array(mvar, dtype=float))}, coords={"bus": buses})


def test_two_bus_figures_by_hand():
    result, v = assessed(TWO_BUS), (1 + np.sqrt(0.5)) / 2
    load, held = result.sel(bus=2), result.qv_v_pu.values
    assert [load.bus_stress, result.stress, result.stress_bound] == pytest.approx([1 - v] * 3)
    assert [result.collapse_index, result.matrix_norm] == pytest.approx([0.5, 0.5])
    assert [load.dv_dq, load.l_index] == pytest.approx([1 / (400 * (2 * v - 1)), 1 / v - 1])
    assert result.qv_q_mvar.values == pytest.approx(50 - 400 * held * (1 - held), abs=1e-7)
    assert result.qv_margin_mvar.item() == pytest.approx(50, abs=1e-3)
    assert result.m_matrix & result.one_sign & result.bound_holds & result.qv_has_bottom & load.outside_band


def test_ranks_follow_the_ac_voltages(tmp_path):
    result = assessed("case118")
    loads = result.sel(bus=~result.regulated).sortby("rank")
    assert loads.bus_stress.values == pytest.approx(abs(loads.v_ac_pu / loads.v_open_pu - 1).values, abs=1e-9)
    assert (np.diff(loads.bus_stress) <= 0).all()
    assert result.worst_bus == str(loads.bus[0].item())
    assert result["rank"][result.regulated].isnull().all()
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in result.variables.values())
    ps.save(result, tmp_path / "assessment.nc")
    assert ps.open_result(tmp_path / "assessment.nc").identical(result)


@pytest.mark.parametrize("source", [lambda: "case300", lambda: "case69", untidy])
def test_dv_dq_equals_a_finite_difference(source):
    problem = ps.Problem(source())
    grid, result = problem.grid, ps.assess(problem)
    for row in range(0, len(grid.buses), len(grid.buses) // 8):
        bus, node = grid.buses.label[row], grid.buses.node[row]
        up, down = (abs(solve_flow(injecting(grid, bus, mvar)).voltage[node]) for mvar in (1e-3, -1e-3))
        assert result.dv_dq[row].item() == pytest.approx((up - down) / 2e-3, rel=1e-3, abs=1e-12)


def test_the_matrix_norm_is_exact_without_an_m_matrix():
    model, result = problem_of("case300").states[0].model, assessed("case300")
    assert result.matrix_norm.item() == pytest.approx(
        np.linalg.norm(np.linalg.inv(model.q_crit.toarray()) * model.q_load, np.inf)
    )
    assert not (result.m_matrix | result.bound_holds)
    assert np.isnan(result.stress_bound)


def test_relief_is_what_the_device_achieves():
    candidates = pd.DataFrame({"bus": [7, 8, 28, 30], "kind": ["statcom", "reactor", "statcom", "statcom"]})
    problem = ps.Problem("case30", capacity_mvar=1, candidates=candidates)
    result = ps.assess(problem)
    assert result.worst_bus == "8"
    assert result.relief_rank.to_series().dropna().sort_values().index.tolist() == [28, 7]  # 30 lies behind a generator
    for bus in (7, 28):
        after = ps.assess(problem, plan=as_plan([bus], [result.relief_mvar.sel(bus=bus)]))
        assert (result.stress - after.stress).item() == pytest.approx(result.relief.sel(bus=bus).item(), rel=0.01)
        assert after.relief.sel(bus=bus) == 0  # the device is at the end of its range


def test_among_sites_that_remove_the_stress_the_smallest_device_wins():
    result = assessed("case30", capacity_mvar=1000)
    assert result.relief.sel(bus=[8, 28]).values == pytest.approx(result.stress.item())
    assert result.relief_rank.sel(bus=8) == 1


@pytest.mark.parametrize(
    ("case", "bus", "q_limits"),
    [("case30", 19, False), ("case30", 8, True), ("case118", 44, True), ("case69", 27, False)],
)
def test_the_bottom_of_the_qv_curve_is_the_nose_of_reactive_load(case, bus, q_limits):
    problem = problem_of(case, q_limits=q_limits)
    result = ps.assess(problem, qv_bus=bus)
    nose = ps.margin(problem, direction={bus: (0, 1)})
    assert result.qv_margin_mvar.item() == pytest.approx(nose.margin_mvar.item(), rel=1e-3)
    assert np.interp(result.v_ac_pu.sel(bus=bus), result.qv_v_pu, result.qv_q_mvar) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("bus", [1, 2])
def test_qv_curve_of_a_regulated_bus(bus):
    result = ps.assess(problem_of("case30"), qv_bus=bus)
    assert np.interp(1, result.qv_v_pu, result.qv_q_mvar) == pytest.approx(0, abs=1e-9)
    assert result.qv_q_mvar[-1] > 0 < result.qv_margin_mvar
    assert "its own sources fixed" in result.message.item()


def test_a_grid_without_a_solution_is_told_the_support_that_it_needs():
    heavy = problem_of("case30").grid.scaled(6)
    result = ps.assess(ps.Problem(heavy))
    assert (result.status.item(), result.worst_bus.item()) == ("incomplete", "8")
    assert result.dv_dq.isnull().all() & result.l_index.isnull().all() & ~result.secure_ac
    needed = -result.qv_margin_mvar.item()
    assert stable_flow(injecting(heavy, 8, 1.02 * needed))[1]
    assert not stable_flow(injecting(heavy, 8, 0.98 * needed))[1]


def test_beyond_the_decoupled_nose_the_linear_model_ranks():
    result = ps.assess(ps.Problem(problem_of(TWO_BUS).grid.scaled(3)))
    assert (result.stress_model.item(), result.bound_holds.item()) == ("linear", False)
    assert [result.stress, result.qv_margin_mvar] == pytest.approx([1.5 / 4, -50], abs=1e-3)


def test_a_generator_at_its_limit_is_sensitive_but_not_ranked():
    result = assessed("case118", q_limits=True)
    held = result.sel(bus=result.at_q_limit)
    assert held.sizes["bus"] == 6
    assert (held.dv_dq > 0).all() & held["rank"].isnull().all()
    assert (result.dv_dq[result.regulated & ~result.at_q_limit] == 0).all()


@pytest.mark.parametrize("kind", ["statcom", "capacitor"])
def test_agrees_with_a_plans_own_figures(kind):
    problem = ps.Problem("case30", candidates=pd.DataFrame({"bus": [7, 8, 19, 30], "kind": kind}))
    plan = ps.solve(problem)
    result = ps.assess(problem, plan=plan)
    assert result.v_ac_pu.values == pytest.approx(plan.v_ac_pu.values, abs=1e-8)
    assert [result.collapse_index, result.collapse_index_before, result.stress] == pytest.approx(
        [plan.collapse_index.item(), plan.collapse_index_before.item(), plan.stress_decoupled.item()], abs=1e-9
    )
    assert result.stress <= result.stress_bound


@pytest.mark.parametrize("kind", ["statcom", "capacitor"])
def test_a_plan_made_on_the_ac_equations_is_assessed_at_its_own_angles(kind):
    plan = as_plan([8, 30], [25, 5]).assign(kind=("bus", [kind] * 2)).assign_attrs(method="ac")
    result = ps.assess(problem_of("case30"), plan=plan)
    loads = result.sel(bus=~result.regulated)
    assert loads.bus_stress.values == pytest.approx(abs(loads.v_ac_pu / loads.v_open_pu - 1).values, abs=1e-9)


def test_the_worst_scenario_unless_one_is_named():
    problem = ps.Problem(
        "case30", band=0.1, scenarios={"low": 0.8, "high": 1.3}, contingencies=["branch:13", "branch:10"]
    )
    assert ps.assess(problem).attrs["scenario"] == "high branch:10"
    plan = ps.solve(problem)
    assert ps.assess(problem, plan=plan).collapse_index.item() == pytest.approx(plan.collapse_index.item())
    cut = ps.assess(problem, plan=plan, scenario="low branch:13")
    assert cut.v_ac_pu.values == pytest.approx(plan.v_ac_pu.sel(scenario="low branch:13").values, nan_ok=True)
    with pytest.raises(ps.InputError, match="bus 11 is cut off"):
        ps.assess(problem, scenario="low branch:13", qv_bus=11)
    with pytest.raises(ps.InputError, match="no scenarios are given"):
        ps.assess(problem_of("case30"), plan=plan)


def test_bad_arguments():
    problem = problem_of("case30")
    for call, words in (
        (lambda: ps.assess("case30"), "Expected a Problem"),
        (lambda: ps.assess(problem, qv_bus=99), "unknown bus 99"),
        (lambda: ps.assess(problem, scenario="peak"), "Unknown scenario"),
        (lambda: ps.assess(problem, plan=assessed("case30")), "not an assessment"),
        (lambda: ps.assess(problem_of("case118"), plan=ps.solve(problem)), "made for case30"),
    ):
        with pytest.raises(ps.InputError, match=words):
            call()


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    case=st.sampled_from(["case30", "case69", "case118", "case300"]),  # the last has no M-matrix
    seed=st.integers(0, 2**32 - 1),
    norm=st.floats(0.01, 0.999),
    mean=st.sampled_from([-3, 0, 3]),
)
def test_the_bound_is_never_exceeded(case, seed, norm, mean):
    model, random = problem_of(case).states[0].model, np.random.default_rng(seed)
    net = random.normal(mean, 1, len(model.nodes)) * (random.random(len(model.nodes)) < random.uniform(0.1, 1))
    assume(net.any())
    net *= norm / scaled_inverse_norm(-model.q_crit, net)
    assert np.abs(replace(model, q_load=net).nonlinear()).max() / 4 <= stress_bound(norm) + 1e-12


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1), size=st.floats(1, 20))
def test_the_bound_that_assess_claims_for_a_plan_holds(seed, size):
    problem = problem_of("case14")
    mvar = np.random.default_rng(seed).normal(0, size, len(problem.sites))
    result = ps.assess(problem, plan=as_plan(problem.sites.label, mvar))
    assume(result.bound_holds.item())
    assert result.stress_model == "decoupled"
    assert result.stress <= result.stress_bound
