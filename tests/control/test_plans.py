"""A plan's devices in the loop, and banks."""

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps


@pytest.fixture(scope="module")
def banks():
    return ps.Problem("case30", band=0.03, candidates=[8, 19, 30], kind="capacitor", step_mvar=5, capacity_mvar=20)


@pytest.fixture(scope="module")
def plan(banks):
    return ps.solve(banks, method="ac")


@pytest.fixture(scope="module")
def run(banks, plan):
    return ps.simulate(ps.Problem(banks.grid, band=0.03), steps=250, plan=plan, measure="voltage")


def test_a_plan_runs_with_its_own_sites_sizes_and_kinds(plan, run):
    np.testing.assert_array_equal(run.placed, plan.placed)
    np.testing.assert_allclose(run.q_max_mvar, plan.size_mvar)
    assert set(run.kind.values) == {"", "capacitor"}
    assert (run.status, run.band_held) == ("converged", True)
    # The plan's own check takes a capacitor for a susceptance.
    np.testing.assert_allclose(run.q_mvar[-1], plan.q_mvar, atol=1e-9)
    np.testing.assert_allclose(run.v_pu[-1], plan.v_ac_pu, atol=1e-8)


def test_banks_move_by_one_step_after_their_delay_and_are_counted(run):
    moves = np.diff(run.q_mvar.values, axis=0, prepend=0) / 5
    np.testing.assert_allclose(moves, moves.round().clip(-1, 1), atol=1e-9)
    np.testing.assert_array_equal(run.switching_operations, np.abs(moves).round().sum(axis=0))
    assert run.n_operations == run.q_mvar[-1].sum().round() / 5
    assert np.diff(np.flatnonzero(moves[:, 7].round())).min() == 6


def test_a_dead_band_and_a_delay_each_save_operations(banks):
    wobble = pd.DataFrame({"step": range(0, 200, 20), "factor": [1.0, 0.7] * 5})
    problem = ps.Problem(banks.grid, band=0.1, candidates=[8, 19], step_mvar=2, capacity_mvar=40)

    def operations(**settings):
        return ps.simulate(
            problem, plant="linear", steps=200, profile=wobble, record_every=200, **settings
        ).n_operations

    eager = operations(dead_band=0, switch_delay=0)
    assert operations(dead_band=0.45, switch_delay=0) < eager
    assert operations(dead_band=0, switch_delay=10) < eager


def test_a_capacitor_without_steps_is_on_or_off_and_hunting_dies_out():
    problem = ps.Problem("case57", candidates=[31], kind="capacitor", capacity_mvar=10)
    run = ps.simulate(problem, "droop", "linear", 600, droop_curve=(0.95, 0.99, 1.02, 1.08))
    assert set(run.q_mvar.sel(bus=31).values.round(9)) == {0, 10}
    assert 2 < run.n_operations < 8


def test_a_plan_brings_its_set_points_and_says_what_is_not_pursued():
    problem = ps.Problem("case9", objective="losses", controls=["set_points"], candidates=[5], capacity_mvar=20)
    plan = ps.solve(problem)
    run = ps.simulate(problem, steps=5, plan=plan)
    assert abs(plan.v_set_pu - plan.v_set_before_pu).max() > 0.01
    np.testing.assert_allclose(run.v_pu[-1].sel(bus=[1, 2, 3]), plan.v_set_pu)
    assert "do not pursue" in run.message.item()


def test_a_plan_for_outages_meets_one():
    problem = ps.Problem("case9", band=0.06, capacity_mvar=60, contingencies=["branch:9"])
    run = ps.simulate(
        problem, steps=120, plan=ps.solve(problem, method="ac"), measure="voltage", events={40: "branch:9"}
    )
    assert run.band_held


def test_a_plan_for_another_grid_is_refused(plan):
    with pytest.raises(ps.InputError, match="made for case30"):
        ps.simulate(ps.Problem("case57"), plan=plan)
