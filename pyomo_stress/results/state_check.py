"""The AC check of one operating state: the Newton flow under a plan, held against every limit of the problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow, beyond_limits
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.controls import SET_POINT
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.schema import BAND_TOLERANCE, LIMIT_TOLERANCE, RATING_TOLERANCE


@dataclass(frozen=True, eq=False)
class Check:
    """Without a flow the figures are NaN."""

    grid: Grid  # the state's at the plan's settings, without its devices
    flow: Flow | None
    stable: bool
    banded: Array  # the nodes that must keep their band
    violation: float = math.nan  # of the band, p.u.
    overload: float = math.nan  # the worst loading beyond 1; zero unless the problem holds ratings
    q_excess: float = math.nan  # p.u. beyond a generator's reactive limit; zero unless set points are controls

    @property
    def secure(self) -> bool:
        within = self.overload <= RATING_TOLERANCE and self.q_excess <= LIMIT_TOLERANCE
        return self.stable and self.violation <= BAND_TOLERANCE and within


def check_state(
    problem: Problem, state: State, q: Array, settings: Array | None = None, start: Array | None = None
) -> Check:
    """``q`` is per site and ``settings`` per control. ``start`` is near the plan's flow."""
    grid = problem.controls.applied(state.grid(), settings)
    starts = [start, state.start] if start is not None and np.isfinite(start).all() else [state.start]
    flow, stable = stable_flow(state.with_devices(grid, problem.sites, q), starts, q_limits=problem.q_limits)
    banded, moves_set_points = ~state.regulated, SET_POINT in problem.controls.kind.tolist()
    if moves_set_points:
        banded[grid.generators.node[problem.controls.rows(grid)[SET_POINT][0]]] = True
    if flow is None:
        return Check(grid, None, False, banded)
    violation = float(np.abs(state.violation(flow.voltage, banded)).max())
    overload = loading(grid, flow.voltage, state).max(initial=1) - 1 if problem.ratings else 0
    q_excess = np.abs(beyond_limits(flow)).max() if moves_set_points else 0
    return Check(grid, flow, bool(stable), banded, violation, float(overload), float(q_excess))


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
