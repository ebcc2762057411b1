"""Which equipment may move, and over what range."""

import json

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.problem.problem import check_arguments

CASE14, CASE57 = ps.load_grid("case14"), ps.load_grid("case57")


def controls_of(grid, *rows):
    return ps.Problem(grid, controls=pd.DataFrame(rows)).controls


def test_words_free_every_set_point_and_tap():
    problem = ps.Problem(CASE14, band=0.08, controls="set_points, Taps", candidates="none")
    controls = problem.controls
    assert controls.label.tolist() == [*(f"gen:{n}" for n in range(1, 6)), "branch:8", "branch:9", "branch:10"]
    assert (controls.low[0], controls.high[0], len(controls.positions[0])) == (0.92, 1.08, 0)
    assert 1 + 0.0125 * controls.positions[5] == pytest.approx(sorted([*np.linspace(0.9, 1.1, 17), 0.978]))
    assert not len(problem.sites)
    assert list(map(str, problem.needs_ac)) == ["controls"]
    unmoved = controls.applied(CASE14, controls.present(CASE14))
    assert abs(unmoved.ybus - CASE14.ybus).max() < 1e-12


def test_parallel_transformers_and_generators_of_one_bus_move_together():
    taps = ps.Problem(CASE57, controls=["BRANCH: 20"]).controls
    assert taps.members.tolist() == [("branch:19", "branch:20")]
    assert taps.applied(CASE57, np.array([2.0])).branches.tap_ratio[18:20] == pytest.approx(1.025)
    assert ("gen:1", "gen:2") in ps.Problem("case5", controls="set_points").controls.members.tolist()


def test_a_table_gives_ranges_in_the_users_units():
    controls = controls_of(
        CASE14,
        {"equipment": "set_points", "corrective": "yes"},
        {"equipment": "gen:2", "min": 1.0, "max": 1.03},
        {"equipment": "branch:8", "ratio_min": 0.95, "ratio_max": 1.0},
        {"equipment": "branch:9", "ratio_min": 0.85, "ratio_max": 1.15, "step": 0},
        {"equipment": "branch:10", "min": -1, "max": 1},
        {"equipment": "shunt:9", "max": 30, "step": 10},
    )
    assert controls.corrective.tolist() == [True, False, True, True, True, False, False, False, False]
    assert (controls.low[1], controls.high[1]) == (1.0, 1.03)
    assert controls.positions[5] == pytest.approx([-4, -3, -2, -1.76, -1, 0])
    assert (controls.low[6], controls.high[6], len(controls.positions[6])) == (-12, 12, 0)
    assert controls.positions[7].tolist() == [-1, 0, 1]
    assert controls.positions[8] == pytest.approx([0, 0.1, 0.19, 0.2, 0.3])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"equipment": "tapz"}, "Did you mean 'taps'"),
        ({"equipment": "branch:1"}, "no tap changer"),
        ({"equipment": "branch:8", "min": 0.9, "max": 1.1}, "ratio_min"),
        ({"equipment": "branch:8", "min": 3, "max": 1}, "no setting in the range"),
        ({"equipment": "gen:2", "max": 105}, "per unit"),
        ({"equipment": "gen:2", "min": 1.05, "max": 1.0}, "empty range"),
        ({"equipment": "gen:2", "ratio_min": 0.9}, "no transformer"),
    ],
)
def test_a_wrong_row_is_named(row, message):
    with pytest.raises(ps.InputError, match=f"row 1: .*{message}"):
        controls_of(CASE14, row)


def test_a_word_that_frees_nothing_is_noted():
    with pytest.warns(ps.StressWarning, match="no switched shunt"):
        assert not ps.Problem(CASE14, controls=["shunts"]).needs_ac


def test_arguments_describe_the_devices_that_a_table_leaves_blank():
    table = pd.DataFrame({"bus": [4, 5, 9], "fixed_cost": [None, 7, None], "existing": [False, False, True]})
    device = {"kind": "Capacitor", "step_mvar": 5, "fixed_cost": 100, "cost_per_mvar": 2}
    sites = ps.Problem(CASE14, candidates=table, capacity_mvar=15, **device).sites
    assert sites.kind.tolist() == ["capacitor", "capacitor", "statcom"]
    assert sites.fixed_cost.tolist() == [100, 7, 0]
    assert (sites.q_min.tolist(), sites.step.tolist()) == ([0, 0, -0.15], [0.05, 0.05, 0])
    assert sites.unit_cost.tolist() == [200, 200, 0]


def test_hours_belong_to_the_intact_states():
    states = {"scenarios": [0.5, 1.0], "contingencies": ["branch:3"]}
    assert ps.Problem(CASE14, **states).hours.tolist() == [4380, 4380, 0, 0]
    assert ps.Problem(CASE14, hours={1: 10, 0.5: 20}, **states).hours.tolist() == [20, 10, 0, 0]
    table = pd.DataFrame({"scenario": ["a", "a", "b"], "bus": [4, 5, 4], "p_mw": 9, "hours": [None, 100, 50]})
    assert ps.Problem(CASE14, scenarios=table).hours.tolist() == [100, 50]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_load_factor": 0.05}, "A margin of 5%"),
        ({"contingency_load_factor": 1.1}, "needs contingencies"),
        ({"q_limits": "yes"}, "'matpower'"),
        ({"direction": [99]}, "unknown bus 99"),
        ({"kind": "svc"}, "Unknown kind"),
        ({"kind": "capacitor", "capacity_mvar": 4, "step_mvar": 5}, "^The devices: no multiple of step_mvar"),
        ({"fixed_cost": -1}, "zero or more"),
        ({"scenarios": [1, 0.5], "hours": [100]}, "1 figure for 2 scenarios"),
        ({"scenarios": [1, 0.5], "hours": [8000, 8000]}, "hours per year"),
        ({"years": 0}, "above zero"),
    ],
)
def test_wrong_arguments_are_found_without_a_flow(arguments, message):
    with pytest.raises(ps.InputError, match=message):
        check_arguments(CASE14, **arguments)


def test_the_recorded_arguments_make_the_same_problem():
    given = {"band": (0.9, 1.1), "q_limits": "matpower", "direction": [4, 9], "controls": ["taps"], "kind": "reactor"}
    problem = ps.Problem("case14", scenarios={"low": 0.5}, hours=100, min_load_factor=1.2, **given)
    assert ps.Problem(**json.loads(problem.settings["problem_arguments"])).settings == problem.settings
    assert problem.wants_margin
    changed = ps.Problem("case14", candidates=iter([4, 5])).changed(band=0.1)
    assert json.loads(changed.settings["problem_arguments"]) == {"grid": "case14", "band": 0.1, "candidates": [4, 5]}
