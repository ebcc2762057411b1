import itertools
import logging
import os
import signal

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.dispatch.lp.level_program import Attempt, LevelProgram
from pyomo_stress.methods.placement import reweighted
from pyomo_stress.methods.placement.exact import route as exact
from pyomo_stress.methods.placement.exact.subproblem import Subproblem
from pyomo_stress.solvers.run import Run
from tests.planning import best_level, level_with, random_grid, reference, varied_problem

PAPER = {"grid": "case30", "network": "lossless", "band": 0.05}


@pytest.fixture(autouse=True)
def cuts_on_small_grids_too(monkeypatch):
    monkeypatch.setattr(exact, "_TINY", 0)


def level_by(problem, method, **goal):
    try:
        result = ps.place(problem, method=method, **goal)
    except ps.InfeasibleError:
        return np.inf
    assert result.status == "optimal"
    assert result.n_devices <= goal["devices"]
    return 4 * result[problem.objective].item()


@pytest.mark.parametrize("row", reference("placement"), ids=lambda row: f"{row.case}-{row.devices}")
def test_matches_the_reference(row):
    level = level_by(ps.Problem(row.case, row.network, float(row.band)), "exact", devices=int(row.devices))
    assert level == pytest.approx(np.inf if row.collapse_index == "infeasible" else float(row.collapse_index), rel=1e-4)


@pytest.mark.parametrize("row", [reference("placement_hard")[k] for k in (0, 3, 4)], ids=lambda row: row.case)
def test_proves_what_stalls_the_plain_milp(row):
    level = level_by(ps.Problem(row.case, row.network, float(row.band)), "exact", devices=int(row.devices))
    assert level == pytest.approx(float(row.collapse_index), rel=3e-4)


@pytest.mark.parametrize("seed", range(12))
def test_both_exact_routes_equal_brute_force(seed):
    problem, devices = varied_problem(seed, size=8), 1 + seed % 3
    best = best_level(problem, devices)
    assert level_by(problem, "milp", devices=devices) == pytest.approx(best, rel=1e-4, abs=1e-7)
    assert level_by(problem, "exact", devices=devices) == pytest.approx(best, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_fast_route_equals_the_milp(seed):
    problem, devices = varied_problem(seed, size=18), 2 + seed % 4
    plain = level_by(problem, "milp", devices=devices)
    assert level_by(problem, "exact", devices=devices) == pytest.approx(plain, rel=2e-4, abs=1e-7)


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_no_cut_of_a_single_bus_excludes_sites_that_reach_the_level(seed):
    problem, rng = varied_problem(seed), np.random.default_rng(seed)
    problem = ps.Problem(problem.grid, band=0.2, capacity_mvar=(-40, 90))
    grid, count = Subproblem(), len(problem.sites)
    grid.attach(problem.systems()[0], Run.start("MILP", None, None, 1e-4, None))
    for share in np.linspace(0, 0.6, 20):
        z = rng.random(count) < share
        for point in (1.0 * z, z * rng.random(count)):
            grid.add_bus_cuts(point, level_with(problem, set(np.flatnonzero(z))) * rng.uniform(0.2, 1))
    assert any(cut.limit is not None and len(cut.demand) > 1 for cut in grid.pool.cuts)  # one that holds a bus
    for _ in range(15):
        chosen = rng.random(count) < 0.4
        shares = grid.shares(level_with(problem, set(np.flatnonzero(chosen))) + 1e-7)
        assert (shares[:, chosen].sum(axis=1) >= 1 - 1e-6).all()


def test_a_device_that_cannot_run_at_zero_may_still_be_left_out():
    problem = ps.Problem(random_grid(1, 7), capacity_mvar=(6, 12))
    for devices in (1, 5):
        assert level_by(problem, "exact", devices=devices) == pytest.approx(best_level(problem, devices), rel=1e-4)


def test_eleven_devices_do_what_all_do_and_ten_do_not():
    problem = ps.Problem(**PAPER)
    result, everywhere = ps.frontier(problem, [10, 11]), ps.solve(problem).collapse_index.item()
    best, heuristic = result.collapse_index.values
    assert best[1] == pytest.approx(everywhere, rel=1e-6)
    assert best[0] > 1.05 * everywhere
    np.testing.assert_allclose(result.heuristic_excess, heuristic / best - 1, atol=1e-6)
    assert (result.n_devices <= result.devices).all()
    assert (result.lower_bound <= best / 4 + 1e-9).all()


def test_reweighted_plans_are_polished_and_thin_out_with_gamma():
    problem = ps.Problem(**PAPER)
    result = ps.place(problem, gamma=[0, 8e-4, 1e-2])
    assert (np.diff(result.n_devices) < 0).all()
    sparse = result.sel(gamma=1e-2)
    on_its_sites = ps.solve(ps.Problem(**PAPER, candidates=sparse.bus[sparse.placed]))
    assert sparse.stress == pytest.approx(on_its_sites.stress.item())
    assert sparse.status == "feasible"


def test_a_sweep_of_gamma_builds_one_instance(monkeypatch):
    built, build = [], reweighted.instance_of
    monkeypatch.setattr(reweighted, "instance_of", lambda *given: built.append(1) or build(*given))
    ps.frontier(ps.Problem(**PAPER), [3, 6, 9], methods=["reweighted"])
    assert len(built) == 1


@pytest.mark.parametrize("method", ["exact", "milp"])
def test_the_fewest_devices(method):
    for_stress = ps.place(ps.Problem(**PAPER), max_stress=0.0426 / 4, method=method)
    assert (for_stress.n_devices, for_stress.devices_bound, for_stress.status) == (5, 5, "optimal")
    assert for_stress.collapse_index == pytest.approx(0.0424930, rel=1e-4)
    assert ps.place(ps.Problem("case_ieee30", "lossless", 0.05), method=method).n_devices == 6
    assert ps.place(ps.Problem(**PAPER), method=method).n_devices == 0


def test_a_time_limit_returns_a_plan_and_a_valid_bound():
    result = ps.place(ps.Problem("case300", band=0.2), 20, time_limit=0.05)
    assert result.status == "feasible"
    assert result.n_devices > 0
    assert 4 * result.lower_bound <= 0.09357 <= result.collapse_index * (1 + 3e-4)


@pytest.mark.parametrize("method", ["exact", "milp"])
def test_ctrl_c_returns_the_best_plan_so_far(method, caplog):
    class Interrupter(logging.Handler):
        sent = False

        def emit(self, record):
            if "Placing: stress" in record.getMessage() and not self.sent:
                self.sent = True
                os.kill(os.getpid(), signal.SIGINT)

    logger, handler = logging.getLogger("pyomo_stress.progress"), Interrupter()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background ignores it
    logger.addHandler(handler)
    try:
        with caplog.at_level(logging.INFO, logger.name):
            result = ps.place(ps.Problem("case300", band=0.2), 20, method)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        logger.removeHandler(handler)
        signal.signal(signal.SIGINT, before)
    assert result.status == "feasible"
    assert 0 <= result.lower_bound < result.stress


@pytest.mark.parametrize("after", [0, 3, 8])
def test_the_milp_finishes_a_search_that_rounding_has_stalled(after, monkeypatch):
    calls, reach = itertools.count(), LevelProgram.reach

    def stalling(self, level, run):
        return Attempt(False) if next(calls) >= after else reach(self, level, run)

    monkeypatch.setattr(LevelProgram, "reach", stalling)
    assert level_by(ps.Problem(**PAPER), "exact", devices=5) == pytest.approx(0.0424930, rel=1e-4)


def test_a_frontier_records_counts_that_are_too_few():
    result = ps.frontier(ps.Problem("case_ieee30", "lossless", 0.05), [6, 5], methods=["exact"]).squeeze("method")
    assert result.status.values.tolist() == ["optimal", "infeasible"]
    assert "6 devices, the fewest" in result.message.sel(devices=5).item()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"devices": -1}, "zero or more"),
        ({"devices": 2.5}, "whole number"),
        ({"devices": 2, "gamma": 0.1}, "cannot be combined"),
        ({"gamma": 0.1, "method": "exact"}, "reweighted"),
        ({"gamma": float("nan")}, "finite"),
        ({"budget": 5}, "needs costs"),
        ({"devices": 2, "method": "exakt"}, "Did you mean 'exact'"),
        ({"devices": 2, "polish": "dc"}, "Unknown polish"),
        ({"devices": 2, "time_limit": 0}, "above zero"),
        ({"devices": 2, "solver": "ipopt"}, "Use highs"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.place(ps.Problem("case9"), **arguments)
