"""Random small grids under random mixtures of every option of the AC method. AC_SEEDS=0:200 runs more."""

import os

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from tests.models.test_ac_model import case_with_equipment

SEEDS = range(*map(int, os.environ.get("AC_SEEDS", "0:8").split(":")))


def random_call(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance, **options):
        return options if rng.random() < chance else {}

    case = case_with_equipment(rng, 7)
    case["gen"][:, 3:5] *= rng.choice([1, 4])
    case["branch"][:, 5] = rng.uniform(60, 140, len(case["branch"]))
    kind, priced = rng.choice(["statcom", "capacitor", "reactor"], 4, p=[0.5, 0.4, 0.1]), rng.random() < 0.4
    table = pd.DataFrame({"bus": case["bus"][3:, 0], "kind": kind, "existing": rng.random(4) < 0.1})
    table["step_mvar"] = 5 * (rng.random(4) < 0.3)
    if priced:
        table["fixed_cost"], table["cost_per_mvar"] = rng.choice([50, 100], 4), rng.choice([0, 5])
    objective = rng.choice(["stress", "excess", "margin", "losses"]).item()
    options = {
        "objective": objective,
        "band": rng.choice([0.04, 0.06, 0.1]).item(),
        "q_limits": [False, True, "matpower"][rng.choice(3, p=[0.5, 0.4, 0.1])],
        **sometimes(0.3, scenarios=[0.7, 1.2]),
        **sometimes(0.4, contingencies=["branch:7", "branch:9", "gen:3"]),
        **sometimes(0.3, controls=[["taps"], ["set_points"], ["taps", "set_points"]][rng.integers(3)]),
        **sometimes(0.25, min_load_factor=rng.uniform(1.1, 3)),
        **sometimes(0.25, devices_respond=True),
        **sometimes(0.2, soft_band=True),
        **sometimes(0.2, ratings=True),
        **sometimes(0.5 * (priced and objective == "losses"), energy_price=0.05),
    }
    goal = [None, {}, {"devices": int(rng.integers(3))}, {"budget": 180} if priced else {"max_stress": 0.05}]
    return ps.Problem(case, capacity_mvar=20, candidates=table, **options), goal[rng.integers(4)]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plan_keeps_every_limit_and_its_figures_are_those_of_assess_and_margin(seed):
    problem, goal = random_call(seed)
    try:
        plan = ps.solve(problem, "ac", gap=0.3) if goal is None else ps.place(problem, method="ac", gap=0.3, **goal)
    except ps.InfeasibleError as error:
        assert "evidence and no proof" in str(error)
        return
    every_state = "planned" not in plan or bool(plan.planned.all())
    assert plan.secure_ac or plan.least_violating or not every_state
    assert ps.assess(problem, plan).secure_ac == plan.secure_ac
    assert plan.n_devices <= (goal or {}).get("devices", 4)
    assert plan.get("total_cost", 0) <= (goal or {}).get("budget", np.inf) + 1e-6
    assert plan.stress <= (goal or {}).get("max_stress", np.inf) + 1e-6
    assert ((plan.q_mvar >= plan.q_min_mvar - 1e-9) & (plan.q_mvar <= plan.q_max_mvar + 1e-9)).all()
    if "step_mvar" in plan:
        steps = (plan.q_mvar / plan.step_mvar.where(plan.step_mvar > 0)).fillna(0)
        np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
    if problem.wants_margin and every_state:
        assert plan.get("margin_met", True)
        assert plan.max_load_factor == pytest.approx(ps.margin(problem, plan).max_load_factor.item(), abs=1e-3)
