"""The AC check of one operating state: the Newton flow under a plan, held against every limit of the problem."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow, beyond_limits
from pyomo_stress.physics.screening import Solution, solution_of
from pyomo_stress.problem.controls import SET_POINT
from pyomo_stress.problem.loadability import plan_flows
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.schema import BAND_TOLERANCE, LIMIT_TOLERANCE, RATING_TOLERANCE


@dataclass(frozen=True, eq=False)
class Check:
    """Without a flow the figures are NaN."""

    bare: Grid  # the state's own
    grid: Grid  # that at the plan's settings, without its devices
    flow: Flow | None
    stable: bool
    banded: Array  # the nodes that must keep their band
    violation: float = math.nan  # of the band, p.u.
    overload: float = math.nan  # the worst loading beyond 1; zero unless the problem holds ratings
    q_excess: float = math.nan  # p.u. beyond a generator's reactive limit; zero unless set points are controls

    @property
    def secure_but_for_band(self) -> bool:
        return self.stable and self.overload <= RATING_TOLERANCE and self.q_excess <= LIMIT_TOLERANCE

    @property
    def secure(self) -> bool:
        return self.secure_but_for_band and self.violation <= BAND_TOLERANCE


def check_state(
    problem: Problem,
    state: State,
    q: Array,
    settings: Array | None = None,
    start: Array | None = None,
    solution: Solution | None = None,
) -> Check:
    """``q`` is per site and ``settings`` per control. ``start`` is near the flow, and ``solution`` is the flow."""
    bare = state.grid()
    grid = problem.controls.applied(bare, settings)
    equipped = state.with_devices(grid, problem.sites, q)
    if solution is None:
        solution = solution_of(equipped, [v for v in (_usable(start), state.start) if v is not None], problem.q_limits)
    flow, stable = solution.flow(equipped), solution.stable
    banded, moves_set_points = ~state.regulated, SET_POINT in problem.controls.kind.tolist()
    if moves_set_points:
        banded[grid.generators.node[problem.controls.rows(grid)[SET_POINT][0]]] = True
    if flow is None:
        return Check(bare, grid, None, False, banded)
    violation = float(np.abs(state.violation(flow.voltage, banded)).max())
    overload = loading(grid, flow.voltage, state).max(initial=1) - 1 if problem.ratings else 0
    q_excess = np.abs(beyond_limits(flow)).max() if moves_set_points else 0
    return Check(bare, grid, flow, bool(stable), banded, violation, float(overload), float(q_excess))


def check_states(problem: Problem, q: Array, settings: Array | None, starts: Sequence[Array | None]) -> Iterator[Check]:
    """``check_state`` for every state, with a row of each argument for each. Outages share one factorisation."""
    solutions = plan_flows(problem, q, settings, [_usable(start) for start in starts])
    for index, (state, solution) in enumerate(zip(problem.states, solutions, strict=True)):
        yield check_state(problem, state, q[index], None if settings is None else settings[index], None, solution)


def _usable(start: Array | None) -> Array | None:
    return start if start is not None and np.isfinite(start).all() else None


def loading(grid: Grid, voltage: Array, state: State) -> Array:
    """For each branch, what its busier end carries as a fraction of its rating: the emergency one after an outage."""
    b, near, far = grid.branches, voltage[grid.branches.from_node], voltage[grid.branches.to_node]
    ends = (
        np.abs(current) * np.where(b.rates_current, 1, np.abs(v)) / rating
        for current, v, rating in (
            (b.y_ff * near + b.y_ft * far, near, b.rating_from),
            (b.y_tf * near + b.y_tt * far, far, b.rating_to),
        )
    )
    return np.maximum(*ends) / (b.emergency_factor if state.outage else 1)


def losses(grid: Grid, voltage: Array) -> float:
    """Generation minus load: the active power that branches and shunts take."""
    b, near, far = grid.branches, voltage[grid.branches.from_node], voltage[grid.branches.to_node]
    taken = near * np.conj(b.y_ff * near + b.y_ft * far) + far * np.conj(b.y_tf * near + b.y_tt * far)
    return float(taken.real.sum() + grid.nodes.shunt.real @ np.abs(voltage) ** 2)
