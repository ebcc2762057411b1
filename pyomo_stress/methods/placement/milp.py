"""Placement by the plain MILP, which takes every kind of device and every solver."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ties import TIE_NODES, least_mvar_within
from pyomo_stress.methods.placement.goal import Choice, Goal, NoPlacement, sized
from pyomo_stress.models.decoupled.cardinality import cardinality
from pyomo_stress.models.decoupled.cheapest import cheapest
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import Run


def choose_by_milp(system: System, goal: Goal, run: Run, known: Choice | None = None) -> Choice:
    instance = _instance(system, goal)
    what, unit = ("cost", 1) if goal.cheapest else ("stress", 4)
    if not goal.cheapest and known is not None and known.bound > 0:
        instance.level.setlb(known.bound)

    def watch(upper: float, lower: float) -> None:
        plan = f"{what} {upper / unit:.6g}" if upper < math.inf else "no plan yet"
        report(f"Placing: {plan}, bound {max(lower, 0) / unit:.6g}")

    # A little inside the gap, since the plan's own level is computed afresh and may differ in the last digits.
    outcome = run.solve(instance, watch=watch, gap=0.98 * run.gap)
    if outcome.status == "infeasible":
        raise NoPlacement
    if not outcome.has_point:
        raise run.failure(outcome)
    level = math.inf if goal.cheapest else system.level(values_of(instance.x))
    return Choice(_sizes(system, goal, instance), level, max(float(np.nan_to_num(outcome.bound)), 0.0))


def least_mvar_sites(system: System, goal: Goal, level: float, run: Run) -> Array | None:
    """Among all sites within the goal's limits that reach the level, those that need the least MVAr."""
    x_min, x_max = system.box(level + 2e-9)
    no = np.full(len(x_min), np.inf)
    instance = _instance(system.with_rows(x_min=x_min, x_max=x_max, low=-no, high=no), goal)
    outcome = least_mvar_within(instance, 0.0, run, node_limit=TIE_NODES, searched=True)
    return _sizes(system, goal, instance) if outcome.has_point else None


def _instance(system: System, goal: Goal) -> Any:
    if goal.cheapest:
        return instance_of(cheapest, system, by_cost=goal.by_cost(system.sites))
    limits = {"devices": goal.devices, "budget": goal.budget}
    return instance_of(
        cardinality, system, {name: {None: limit} for name, limit in limits.items() if limit is not None}
    )


def _sizes(system: System, goal: Goal, instance: Any) -> Array:
    sites, largest = system.sites, np.zeros(len(system.sites))
    np.maximum.at(largest, system.injections.site, np.abs(values_of(instance.q)))
    chosen = sites.existing | ((values_of(instance.z) > 0.5) & (largest > 0))
    paid = goal.by_cost(sites) & (sites.unit_cost > 0)
    return np.where(paid & chosen, largest, sized(chosen))
