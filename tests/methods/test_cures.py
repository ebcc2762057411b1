"""Doing just what an InfeasibleError says gives a plan, over states, banks and methods."""

import os

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.advice import Advice
from tests.planning import random_grid

CALLS = (
    (ps.solve, {"method": "linear"}),
    (ps.solve, {"method": "nonconvex"}),
    (ps.solve, {"method": "ac"}),
    (ps.place, {"devices": 1}),
    (ps.place, {"devices": 1, "method": "reweighted"}),
    (ps.place, {"devices": 2, "polish": "nonconvex"}),
    (ps.place, {"devices": 1, "method": "ac"}),
    (ps.place, {"devices": 1, "polish": "ac"}),
    (ps.place, {"devices": 1, "budget": 12, "method": "milp"}),
    (ps.place, {"max_stress": 0.002}),
    (ps.place, {}),
)
SEEDS = range(*map(int, os.environ.get("CURE_SEEDS", f"0:{len(CALLS)}").split(":")))


def random_arguments(seed, banks):
    rng, grid = np.random.default_rng(seed), random_grid(seed, 7)
    buses = rng.choice(grid.buses.label[2:], 4, replace=False)
    arguments = {"grid": grid, "capacity_mvar": rng.choice([2.0, 8.0, 30.0]), "fixed_cost": 10, "candidates": buses}
    if rng.random() < 0.5:
        kind = rng.choice(["statcom", "capacitor"], 4)
        arguments["candidates"] = pd.DataFrame({"bus": buses, "kind": kind, "q_max_mvar": rng.uniform(2, 20, 4)})
    if banks and rng.random() < 0.5:
        arguments["step_mvar"] = 2
    if rng.random() < 0.6:
        arguments["scenarios"] = [0.5, 1.3]
    if rng.random() < 0.6:
        arguments["contingencies"] = rng.choice(grid.branches.label, 2, replace=False).tolist()
        arguments["contingency_band"] = rng.choice([None, 0.03])
    return arguments


def first_refusal(call, arguments, own):
    """The band is narrowed until there is no plan."""
    for band in (0.012, 0.004, 0.001):
        try:
            call(ps.Problem(**arguments, band=band), **own)
        except ps.InfeasibleError as error:
            return {**arguments, "band": band}, error
        except ps.SolverError:  # sites from the linear model that the nonconvex one cannot use
            assert own.get("polish") == "nonconvex"
    raise AssertionError("Even the narrowest band is held.")


@pytest.mark.parametrize("seed", SEEDS)
def test_every_cure_gives_a_plan(seed):
    call, own = CALLS[seed % len(CALLS)]
    arguments, error = first_refusal(call, random_arguments(seed, "nonconvex" not in own.values()), own)
    assert error.cures
    listed = str(error).partition("What would cure it:\n")[2].splitlines()
    assert sum("estimate" not in line for line in listed) == len(error.cures)
    for cure in error.cures:
        changes = {advice.argument: advice.value for advice in cure}
        of_call = {name: changes.pop(name) for name in ("devices", "budget", "max_stress") if name in changes}
        plan = call(ps.Problem(**arguments | changes), **own | of_call)
        assert plan.least_violating or plan.model_violation_pu < 2e-5, cure


def test_a_band_after_outages_is_cured_by_its_own_argument():
    problem = ps.Problem("case30", band=0.1, contingency_band=0.02, contingencies=["branch:10"], capacity_mvar=2)
    with pytest.raises(ps.InfeasibleError) as raised:
        ps.solve(problem)
    assert [advice.argument for advice in raised.value.cures[0]] == ["contingency_band"]


def test_a_cure_that_could_not_be_tried_is_called_an_estimate():
    problem = ps.Problem("case30", band=0.01, capacity_mvar=2)
    with pytest.raises(ps.InfeasibleError, match=r"as an estimate, a band wider") as raised:
        ps.solve_instance(ps.models.linear().create_instance(ps.models.data(problem)), problem)
    assert not raised.value.cures
    with pytest.raises(ps.InfeasibleError) as raised:
        ps.solve(problem)
    assert "estimate" not in str(raised.value)
    assert (Advice("soft_band", True),) in raised.value.cures
