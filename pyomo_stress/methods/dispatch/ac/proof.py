"""The bound that the cone relaxation gives on a plan's margin or its losses."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_stress.methods.bounds.losses import losses_bound
from pyomo_stress.methods.bounds.margin import load_factor_bound
from pyomo_stress.methods.dispatch.ac.states import Dispatched
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run

_LEAST_SECONDS = 3.0
_SECONDS_PER_NODE = 4e-4  # of building a relaxation, which no time limit can stop
_STATES, _STATE_NODES = 3, 1500  # the most states in a bound on the margin, and their most nodes together
_MESHED_NODES = 500  # beyond this a bound on the losses takes longer than the plan, and is seldom tight
_NO_BOUND = "There is no bound on the {}: its relaxation would have taken longer than the search."


def with_bound(
    problem: Problem, plan: Plan, found: Dispatched, run: Run, devices: int | None = None, budget: float | None = None
) -> Plan:
    """The relaxation gets as long as the search took."""
    if problem.objective not in ("margin", "losses") or plan.violation:
        return plan
    clock, nodes, bound = run.within(max(run.elapsed, _LEAST_SECONDS)), len(problem.grid.nodes), math.nan
    if problem.objective == "margin":
        worst = sorted(found.points, key=lambda index: -found.points[index].value)
        states = worst[: int(np.clip(_STATE_NODES // nodes, 1, _STATES))]
        if clock.remaining > _SECONDS_PER_NODE * nodes * len(states):
            bound = load_factor_bound(problem, states, devices, budget, clock, -found.level)
        bound = float(np.fmin(bound, plan.bound))
    else:
        if nodes * np.count_nonzero(problem.hours) <= _MESHED_NODES or is_radial(problem):
            bound = losses_bound(problem, devices, budget, clock, found.level * problem.grid.base_mva)
        bound = float(np.fmax(bound, plan.bound))
    notes = [_NO_BOUND.format(problem.objective)] if math.isnan(bound) else []
    return replace(plan, bound=bound, notes=(*plan.notes, *notes))


def is_radial(problem: Problem) -> bool:
    """Parallel branches count as one."""
    b = problem.grid.branches
    links = np.unique(np.sort([b.from_node, b.to_node], axis=0), axis=1).shape[1]
    return links <= len(problem.grid.nodes) - np.count_nonzero(problem.grid.reference)
