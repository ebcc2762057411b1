"""A bound on the load factor at the nose."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyomo_stress.methods.bounds.nodes import NodeSolver
from pyomo_stress.methods.bounds.search import branch_and_bound, narrowed, short_search
from pyomo_stress.models.full_ac.relaxation_data import Flow, Relaxed
from pyomo_stress.problem.problem import Problem
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_WITH_OWN_LOAD = 300  # nodes of all states; beyond, the flows at their own load would double a long solve


def load_factor_bound(
    problem: Problem,
    states: Iterable[int],
    devices: int | None,
    budget: float | None,
    run: Run,
    incumbent: float = math.nan,
) -> float:
    """No plan within the limits takes all of these states beyond this load factor. NaN if no solve converged in time.

    The search stops once it has proven the ``incumbent``, a plan's load factor, to the run's gap.
    """
    states = sorted(set(map(int, states)))
    if not states or not run.remaining:
        return math.nan
    report("Bounding the load factor")
    flows = [Flow(state, at_nose=True) for state in states]
    if len(states) * len(problem.grid.nodes) <= _WITH_OWN_LOAD:
        flows += [Flow(state) for state in states]
    relaxed, known = Relaxed(problem, flows, devices, budget), -incumbent if math.isfinite(incumbent) else math.inf
    solver, solves, ceiling = NodeSolver(relaxed, relaxed.instance()), short_search(relaxed), math.inf
    # At a nose there is no band, and without a highest voltage a sliver of a capacitor could give all its MVAr.
    wanted = np.zeros((2, relaxed.first_node[-1]), dtype=bool)
    wanted[1, solver.shunts[1]] = np.isinf(solver.root["w"][1, solver.shunts[1]])
    if 0 < wanted.sum() <= 2 * solves:
        w_range, ceiling = narrowed(solver, run.within(run.remaining / 2), known, wanted), known
        solver = NodeSolver(relaxed, relaxed.instance(w_range))

    def show(_: float, bound: float) -> None:
        report(f"Bounding the load factor: at most {-bound:.6g}")

    bound = -min(branch_and_bound(solver, run, known, solves, show).bound, ceiling)
    return bound if math.isfinite(bound) else math.nan
