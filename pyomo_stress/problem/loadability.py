"""How far the load of a state can grow under a plan, by continuation."""

from __future__ import annotations

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.continuation import Curve, Growth, trace
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State


def growth_of(problem: Problem, state: State) -> Growth:
    return make_growth(state.grid(), problem.direction)


def load_curve(
    problem: Problem,
    state: State,
    q: Array,
    settings: Array | None = None,
    sizes: Array | None = None,
    start: Array | None = None,
) -> Curve:
    """``q`` and ``sizes`` are per site and ``settings`` per control. ``start`` is near the plan's flow."""
    grid = state.with_devices(problem.controls.applied(state.grid(), settings), problem.sites, q)
    starts = [state.start] if start is None else [start, state.start]
    return trace(grid, growth_of(problem, state), starts, q_limits=problem.q_limits)
