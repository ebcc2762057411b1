"""A plan's margin and losses, and how near it is proven to be to the best."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.problem.loadability import load_factors
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan_variables import MEASURES, SPENDING
from pyomo_stress.results.schema import FACTOR_TOLERANCE

if TYPE_CHECKING:
    from pyomo_stress.results.plan import Plan

_SAME = 2.5e-9  # a figure and a bound this close are equal, whatever their ratio: both may be zero
_BEATEN = 1e-3, 1e-6  # relative and absolute: a plan that beats its bound by more than both has disproved it

_factors_before: WeakKeyDictionary[Problem, Array] = WeakKeyDictionary()


def relative_gap(value: float, bound: float) -> float:
    """Of a figure that is minimised."""
    if math.isnan(value - bound):
        return math.nan
    return 0.0 if value - bound <= _SAME else (value - bound) / abs(value) if value else math.inf


def _standing(value: float, bound: float) -> float:
    """A lower bound, unless the plan's own figure disproves it."""
    if bound - value > _BEATEN[0] * abs(value) + _BEATEN[1]:
        return math.nan
    return float(value if bound > value else bound)


def factors_before(problem: Problem, deadline: float = math.inf) -> Array:
    """Each state's load factor without a plan. They are found once for a problem, and are NaN until time allows."""
    known = _factors_before.setdefault(problem, np.full(len(problem.states), np.nan))
    missing, idle = np.flatnonzero(np.isnan(known)), np.zeros((len(problem.states), len(problem.sites)))
    known[missing] = load_factors(problem, idle, states=missing, deadline=deadline)
    return known.copy()


def margin_variables(problem: Problem, plan: Plan, deadline: float) -> dict[str, Any]:
    factors = np.full(len(problem.states), np.nan) if plan.load_factors is None else plan.load_factors.astype(float)
    missing, starts = np.flatnonzero(np.isnan(factors)), [v if np.isfinite(v).all() else None for v in plan.voltages]
    factors[missing] = load_factors(
        problem, plan.q, plan.settings, plan.installed, starts, states=missing, deadline=deadline
    )
    before = factors_before(problem, deadline)
    variables: dict[str, Any] = {"max_load_factor": factors.min(), "max_load_factor_before": before.min()}
    required = np.array([problem.required_factor(state) for state in problem.states], dtype=float)
    if np.isfinite(required).any():
        variables["required_load_factor"] = ("scenario", required) if problem.has_scenarios else required[0]
        variables["margin_met"] = bool((np.isnan(required) | (factors >= required - FACTOR_TOLERANCE)).all())
    if problem.has_scenarios:
        variables["state_load_factor"] = ("scenario", factors)
        variables["state_load_factor_before"] = ("scenario", before)
        variables["limiting_scenario"] = "" if np.isnan(factors).any() else problem.states[factors.argmin()].name
    return variables


def loss_variables(problem: Problem, by_state: Mapping[str, Array], cost: float | None) -> dict[str, Any]:
    """Losses are the mean over the intact states, each weighted by its hours."""
    counts = problem.hours > 0
    hours = problem.hours[counts]
    after, before = (float(by_state[name][counts] @ hours / hours.sum()) for name in ("losses_mw", "losses_before_mw"))
    variables = {"losses_mw": after, "losses_before_mw": before}
    if problem.objective == "losses" or problem.energy_price is not None:
        variables["yearly_saving_mwh"] = (before - after) * float(hours.sum())
    if problem.energy_price is not None:
        saving = variables["yearly_saving"] = variables["yearly_saving_mwh"] * problem.energy_price
        variables["lifetime_cost"] = (cost or 0.0) + problem.years * problem.energy_price * after * float(hours.sum())
        if cost is not None:
            variables["payback_years"] = 0.0 if cost == 0 else math.inf if saving <= 0 else cost / saving
    return variables


def proof_variables(
    problem: Problem, plan: Plan, variables: Mapping[str, Any], secure: Array, planned: Array, allowed: float
) -> dict[str, Any]:
    """The bound, the gap and the status, over the states that the plan is made for."""
    measure = MEASURES[problem.objective]
    value, met = variables[measure.variable], variables.get("margin_met", True)
    if "state_load_factor" in variables:
        factors = variables["state_load_factor"][1][planned]
        value = factors.min() if measure.maximised else value
        met = met or bool(
            (factors >= np.nan_to_num(variables["required_load_factor"][1][planned]) - FACTOR_TOLERANCE).all()
        )
    sign = -1 if measure.maximised else 1
    value = sign * float(value)
    bound = math.nan if plan.violation else _standing(value, sign * plan.bound)
    spending = {
        name: _standing(variables[SPENDING[name][0]], variables[name]) for name in SPENDING if name in variables
    }
    gaps = [relative_gap(variables[SPENDING[name][0]], least) for name, least in spending.items()]
    # Where the least is to be spent, the bound on that is the proof. One on the objective must then be met too.
    if not spending or (math.isfinite(bound) and "lifetime_cost_bound" not in spending):
        gaps.append(relative_gap(value, bound))
    gap = math.nan if plan.violation else float(np.max([*gaps, plan.cost_gap]))
    # A decoupled method's proof is about its own model. One about the AC equations needs a plan that holds on them.
    holds = met and (not plan.on_ac or secure[planned].all())
    return {
        **spending,
        "lower_bound": math.nan,
        measure.bound: sign * bound,
        "gap": gap,
        "status": "optimal" if holds and gap <= allowed else "feasible",
        "least_violating": plan.violation > 0,
    }
