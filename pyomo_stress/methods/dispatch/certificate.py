"""A proven lower bound on the nonconvex problem, from its LP relaxation.

Any better plan lies in the box of the incumbent's level, so the relaxation is taken over that box. Each further round
adds tangents where the relaxed point lies below 1/v, and narrows the box of the rows where it lies far above.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.models.components import by_key
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.relaxation import relaxation
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.plugin import Session
from pyomo_stress.solvers.run import Run

_ROUNDS = 12
_NARROWED_ROWS = 30  # per round
_LEAST_PROGRESS = 0.1  # of the gap, in two rounds
_LOWEST_V = 0.05  # tangents further down are too steep to solve with


def lower_bound(system: System, incumbent: float, run: Run, rounds: int = _ROUNDS) -> float:
    """A bound on the level. With no incumbent, an infinite one proves that there is no plan."""
    run, bounds = run.auditing(), [system.floor]
    known = math.isfinite(incumbent)
    low, high = system.box(with_room(incumbent)) if known else (system.rows.x_min, system.rows.x_max)
    low = np.maximum(low, -4)  # voltages are positive
    tangents = {(row, v) for x in (low, high, np.clip(0, low, high)) for row, v in _touching(x, np.isfinite(x))}
    for _ in range(rounds):
        if (known and incumbent - bounds[-1] <= 0.5 * run.gap * incumbent + 1e-9) or not run.remaining:
            break
        if known and len(bounds) > 3 and bounds[-1] - bounds[-3] < _LEAST_PROGRESS * (incumbent - bounds[-3]):
            break
        report(f"Proving a bound: round {len(bounds)}")
        instance = _instance(system.with_rows(x_min=low, x_max=high), tangents)
        session = run.plugin.open(instance)
        outcome = session.solve(run.settings())
        if outcome.status == "infeasible" and not known:
            return math.inf
        if outcome.status != "optimal":
            break
        bounds.append(max(bounds[-1], outcome.bound))
        if len(bounds) > rounds or (known and incumbent - bounds[-1] <= 0.5 * run.gap * incumbent + 1e-9):
            break
        x, u = session.values(instance.x), session.values(instance.u)
        error = u - 1 / np.maximum(1 + x / 4, _LOWEST_V)
        tangents |= set(_touching(x, error < -1e-10))
        # The error counts as far as it moves the row's equation.
        weight = error * np.abs(system.q_crit @ x) / np.abs(system.q_crit.diagonal()).clip(1e-9)
        worst = np.argsort(-weight)[:_NARROWED_ROWS]
        low, high = _narrowed(session, instance, low, high, worst[weight[worst] > 1e-12], run)
    return min(bounds[-1], incumbent)


def _touching(x: Array, where: Array) -> list[tuple[int, float]]:
    rows = np.flatnonzero(where)
    return list(zip(rows.tolist(), np.maximum(1 + x[rows] / 4, _LOWEST_V).round(9).tolist(), strict=True))


def _instance(system: System, tangents: set[tuple[int, float]]) -> Any:
    i, q_load = system.injections, system.rows.q_load
    ranges = by_key(range(len(q_load)), least=q_load + system.spread(i.q_min), most=q_load + system.spread(i.q_max))
    return instance_of(relaxation, system, ranges | {"TANGENTS": {None: sorted(tangents)}})


def _narrowed(session: Session, instance: Any, low: Array, high: Array, rows: Array, run: Run) -> tuple[Array, Array]:
    """The least and greatest x that the relaxation allows at these rows."""
    low, high = low.copy(), high.copy()
    for sign in (1.0, -1.0):
        for row in rows.tolist():
            session.minimise((instance.x, sign * (np.arange(len(low)) == row)))
            if not run.remaining or (outcome := session.solve(run.settings())).status != "optimal":
                continue
            if sign > 0:
                low[row] = max(low[row], outcome.bound - 1e-8)
            else:
                high[row] = min(high[row], -outcome.bound + 1e-8)
    return low, high
