import numpy as np
import pytest
from scipy.optimize import linprog

import pyomo_stress as ps
from pyomo_stress.methods.dispatch.certificate import lower_bound
from pyomo_stress.methods.dispatch.lp import level_program
from pyomo_stress.methods.dispatch.lp import linear as linear_dispatch
from pyomo_stress.solvers.run import Run
from tests.planning import ROOT, dense, level_with, random_grid, reference, varied_problem

TWO_BUS, TWO_BUS_SHUNT = ROOT / "cases" / "two_bus.m", ROOT / "cases" / "two_bus_shunt.m"
ROWS = [row for row in reference("dispatch") if row.case != "case9241pegase"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.case}-{row.network}")
def test_matches_the_reference(row):
    problem = ps.Problem(row.case, row.network, None if row.band == "case" else float(row.band))
    if row.linear_collapse_index == "infeasible":
        with pytest.raises(ps.InfeasibleError, match=r"bus \d+ 0\.\d+ p\.u\."):
            ps.solve(problem)
        return
    linear, nonconvex = ps.solve(problem), ps.solve(problem, "nonconvex")
    assert linear.collapse_index_before == pytest.approx(float(row.collapse_index_before), abs=1e-6)
    assert linear.collapse_index == pytest.approx(float(row.linear_collapse_index), abs=1e-6)
    assert linear.stress == pytest.approx(linear.collapse_index.item() / 4)
    assert nonconvex.stress == pytest.approx(float(row.nonconvex_stress), abs=1e-6)
    assert nonconvex.stress_decoupled == pytest.approx(nonconvex.stress.item(), abs=1e-8)
    assert nonconvex.gap <= 1e-4
    assert linear.status == nonconvex.status == "optimal"


def test_two_bus_equals_its_closed_form():
    result = ps.compare(ps.Problem(TWO_BUS, band=0.1))  # 25 MVAr leave a quarter of the critical load
    voltage = (1 + np.sqrt(1 - 0.25)) / 2
    np.testing.assert_allclose(result.q_mvar.sel(bus=2), 25, atol=1e-4)
    np.testing.assert_allclose(result.collapse_index, 0.25, atol=1e-6)
    np.testing.assert_allclose(result.stress, [0.25 / 4, 1 - voltage, 1 - voltage], atol=1e-6)
    np.testing.assert_allclose(result.v_ac_pu.sel(bus=2), voltage, atol=1e-6)
    assert result.v_before_pu.sel(bus=2) == pytest.approx((1 + np.sqrt(0.5)) / 2)


@pytest.mark.parametrize("capacity", [None, 200, 600])
@pytest.mark.parametrize("soft_band", [False, True])
def test_the_unstable_branch_is_never_secure(capacity, soft_band):
    result = ps.compare(ps.Problem(TWO_BUS_SHUNT, capacity_mvar=capacity, soft_band=soft_band))
    assert not result.secure_ac.any()


def test_a_point_on_the_low_branch_is_called_that():
    with pytest.warns(ps.StressWarning, match="NOT SECURE"):
        result = ps.solve(ps.Problem(TWO_BUS_SHUNT, capacity_mvar=600), "nonconvex")
    assert result.v_model_pu.sel(bus=2) == pytest.approx(1.05)
    assert "low-voltage branch" in result.message.item()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])  # with and without rays
def test_least_level_and_then_least_mvar(seed, solver):
    grid = random_grid(seed, negative_reactance=seed % 2)
    problem = ps.Problem(grid, capacity_mvar=(-3, 9), objective="excess" if seed > 3 else "stress")
    result = ps.solve(problem, solver=solver)
    level = level_with(problem, range(len(problem.sites)))
    assert 4 * result[problem.objective] == pytest.approx(level, abs=1e-7)
    ((x, effect, low, high, floor),) = dense(problem)
    both, reach = np.hstack([effect, -effect]), floor + level + 1e-9
    limits = np.concatenate([np.minimum(high, reach) - x, x - np.maximum(low, -reach)])
    ranges = [(0, 0.09)] * len(problem.sites) + [(0, 0.03)] * len(problem.sites)
    least = linprog(np.ones(both.shape[1]), np.vstack([both, -both]), limits, bounds=ranges)
    assert result.total_mvar == pytest.approx(100 * least.fun, abs=2e-3)


def test_few_sites_on_a_large_grid_agree_with_the_dense_lp():
    grid = ps.load_grid("case300")
    problem = ps.Problem(grid, band=0.2, candidates=[9033, 526, 178, 9042, 192, 17])
    assert ps.solve(problem).collapse_index == pytest.approx(level_with(problem, range(6)), abs=1e-7)


def test_the_certificate_tightens_and_stays_below_the_global_optimum():
    problem = ps.Problem(random_grid(3).scaled(4), band=0.4, capacity_mvar=8)
    local, by_scip = ps.solve(problem, "nonconvex"), ps.solve(problem, "nonconvex", "scip")
    first = lower_bound(problem.systems()[0], 4 * local.stress.item(), Run.start("LP", None, None, 1e-4, None), 1) / 4
    assert first < local.lower_bound <= by_scip.stress + 1e-7
    assert local.status == "optimal"


def test_no_point_and_no_proof_is_a_solver_error():
    with pytest.raises(ps.SolverError, match="does not prove"):
        ps.solve(ps.Problem("case30", band=0.02), "nonconvex", solver_options={"max_iter": 0})


def test_the_relaxation_proves_that_there_is_no_point():
    with pytest.raises(ps.InfeasibleError, match="nonconvex model"):
        ps.solve(ps.Problem("case30", band=0.01, capacity_mvar=1), "nonconvex")


def test_an_insecure_plan_is_flagged_and_points_to_the_ac_method():
    with pytest.warns(ps.StressWarning, match='NOT SECURE.*method="ac"'):
        result = ps.solve(ps.Problem("case300", "lossless", 0.05))
    outside = np.maximum(result.v_min_pu - result.v_ac_pu, result.v_ac_pu - result.v_max_pu).where(~result.regulated)
    assert not result.secure_ac
    assert result.band_violation_pu == pytest.approx(outside.max().item())


def test_a_pinned_optimum_names_its_bus_and_the_excess_improves_the_rest():
    plain, excess = (ps.solve(ps.Problem("case39", objective=name)) for name in ("stress", "excess"))
    bus = plain.sel(bus=int(plain.pinned_bus.item()))
    assert plain.stress == pytest.approx(1 - (bus.v_max_pu / bus.v_open_pu).item())
    beyond = (abs(plain.v_model_pu / plain.v_open_pu - 1) - plain.stress_floor).max()
    assert excess.excess < beyond / 2
    assert ps.margin("case39", excess).max_load_factor > ps.margin("case39", plain).max_load_factor


def test_compare_records_a_method_without_a_plan_and_goes_on():
    result = ps.compare(ps.Problem("case14", "lossless", 0.05))
    assert result.status.values.tolist() == ["infeasible", "optimal", "feasible"]
    assert np.isnan(result.stress[0])
    assert result.secure_ac.values.tolist() == [False, True, True]


def test_every_variable_is_described():
    problem = ps.Problem("case30", scenarios=[1, 1.1], contingencies="generators")
    for result in (ps.solve(problem), ps.frontier(ps.Problem("case9"), [1, 2])):
        assert all({"units", "long_name"} <= set(variable.attrs) for variable in result.variables.values())
        assert {"format_version", "case_hash", "solver_version", "network", "gap"} <= set(result.attrs)


@pytest.mark.parametrize("seed", range(24))
def test_the_shortcuts_for_large_grids_change_no_answer(seed, monkeypatch):
    problem = varied_problem(seed, size=25, scenarios=[0.3, 1.0] if seed % 2 else None)
    best, found = level_with(problem, set(range(len(problem.sites)))), []
    for many, nearly_all in ((0, 1.0), (np.inf, -1.0)):
        monkeypatch.setattr(level_program, "_MANY", many)
        monkeypatch.setattr(linear_dispatch, "_NEARLY_ALL", nearly_all)
        if best == np.inf:
            with pytest.raises(ps.InfeasibleError):
                ps.solve(problem)
            continue
        result = ps.solve(problem)
        assert result.status == "optimal"
        assert 4 * result[problem.objective] == pytest.approx(best, abs=1e-7)
        found.append(np.abs(result.q_mvar).sum().item())
    assert found[:1] == pytest.approx(found[1:], rel=1e-4)
