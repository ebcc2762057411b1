"""A bound on the losses, and the search for the best sites on a feeder, where the relaxation is exact."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.bounds.nodes import NodeSolver
from pyomo_stress.methods.bounds.search import Found, branch_and_bound, narrowed, short_search
from pyomo_stress.models.full_ac.relaxation_data import Flow, Relaxed
from pyomo_stress.problem.problem import Problem
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_USUAL_LOSSES = 0.01  # of the injections; it only scales the objective to about 1


class FeederPlan(NamedTuple):
    """The best plan of the relaxation, if one beats the incumbent. It is a claim until the AC equations confirm it."""

    chosen: Array | None  # a mask of the sites
    q: Array | None  # states × sites; zero in the states that have no hours
    bound: float


class _Losses:
    """The mean losses in MW or, if ``priced``, the devices' costs plus the price of the years' losses."""

    def __init__(self, problem: Problem, devices: int | None, budget: float | None, priced: bool) -> None:
        grid, hours, sites = problem.grid, problem.hours, problem.sites
        per_mw = problem.years * (problem.energy_price or 0) * hours.sum() if priced else 1.0
        usual = per_mw * _USUAL_LOSSES * np.abs(grid.injection).sum() * grid.base_mva
        dearest = (sites.fixed_cost + sites.unit_cost * sites.largest_capacity).max(initial=0)
        self.unit = float(usual or dearest * priced or 1)
        weights = (per_mw * grid.base_mva / self.unit * hours / hours.sum()).tolist()
        flows = [Flow(state, loss_weight=weights[state]) for state in np.flatnonzero(hours).tolist()]
        self.relaxed, self.name = (
            Relaxed(problem, flows, devices, budget, priced / self.unit),
            "cost" if priced else "losses",
        )

    def known(self, incumbent: float) -> float:
        return incumbent / self.unit if math.isfinite(incumbent) else math.inf

    def show(self, incumbent: float, bound: float) -> None:
        plan = f"{self.name} {incumbent * self.unit:.6g}" if incumbent < math.inf else "no plan yet"
        report(f"Searching the relaxation: {plan}, bound {bound * self.unit:.6g}")

    def in_own_unit(self, bound: float) -> float:
        return bound * self.unit if math.isfinite(bound) else math.nan


def losses_bound(
    problem: Problem,
    devices: int | None,
    budget: float | None,
    run: Run,
    incumbent: float = math.nan,
    *,
    priced: bool = False,
) -> float:
    """No plan within the limits has lower losses in MW or, if ``priced``, a lower cost. NaN if no solve converged.

    The search stops once it has proven the ``incumbent``, a plan's own figure, to the run's gap.
    """
    if not run.remaining:
        return math.nan
    report("Bounding the losses")
    goal = _Losses(problem, devices, budget, priced)
    solver = NodeSolver(goal.relaxed, goal.relaxed.instance())
    found = branch_and_bound(solver, run, goal.known(incumbent), short_search(goal.relaxed), goal.show)
    return goal.in_own_unit(found.bound)


def place_on_feeder(
    problem: Problem,
    devices: int | None,
    budget: float | None,
    run: Run,
    incumbent: float = math.nan,
    *,
    priced: bool = False,
) -> FeederPlan | None:
    """As ``losses_bound``, but searched to the run's gap or its deadline. None unless every scenario is radial."""
    goal = _Losses(problem, devices, budget, priced)
    relaxed = goal.relaxed
    if not all(network.tree.radial for network in relaxed.networks):
        return None
    if not run.remaining:
        return FeederPlan(None, None, math.nan)
    solver, known, nodes = NodeSolver(relaxed, relaxed.instance()), goal.known(incumbent), relaxed.first_node[-1]
    # The stronger model costs a solve for each node. So the plain one gets as many first, and often needs no more.
    found = branch_and_bound(solver, run, known, nodes, goal.show)
    if not found.closed and run.remaining:
        known = found.best.bound if found.best else known
        wanted = np.array([np.zeros(nodes, dtype=bool), np.ones(nodes, dtype=bool)])
        wanted[0, solver.shunts[1]] = solver.tied[solver.shunts[0]]
        w_range = narrowed(solver, run.within(run.remaining / 3), known, wanted)
        solver = NodeSolver(relaxed, relaxed.instance(w_range, perspective=True))
        second = branch_and_bound(solver, run, known, math.inf, goal.show)
        found = Found(max(found.bound, min(second.bound, known)), second.best or found.best, second.closed)
    if found.best is None or found.best.plan is None:
        return FeederPlan(None, None, goal.in_own_unit(found.bound))
    (chosen, entries), q = found.best.plan, np.zeros((len(problem.states), len(problem.sites)))
    q[[state for state, _, _ in relaxed.entries], relaxed.site] = entries
    return FeederPlan(chosen, q, goal.in_own_unit(found.bound))
