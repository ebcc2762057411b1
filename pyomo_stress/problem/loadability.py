"""How far the load of a state can grow under a plan, by continuation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.continuation import Curve, Growth, trace
from pyomo_stress.physics.regulators import Responders
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State
from pyomo_stress.progress import report


def growth_of(problem: Problem, state: State) -> Growth:
    return make_growth(state.grid(), problem.direction)


def load_curve(
    problem: Problem,
    state: State,
    q: Array,
    settings: Array | None = None,
    sizes: Array | None = None,
    start: Array | None = None,
    *,
    deadline: float = math.inf,
) -> Curve:
    """``q`` and ``sizes`` are per site and ``settings`` per control. ``start`` is near the plan's flow."""
    bare = state.grid()
    grid = state.with_devices(problem.controls.applied(bare, settings), problem.sites, q)
    starts = [state.start] if start is None else [start, state.start]
    devices = _responders(problem.sites, state, q, sizes) if problem.devices_respond else None
    growth = make_growth(bare, problem.direction)
    return trace(grid, growth, starts, q_limits=problem.q_limits, devices=devices, fine=False, deadline=deadline)


def load_factors(
    problem: Problem,
    q: Array,
    settings: Array | None = None,
    sizes: Array | None = None,
    starts: Sequence[Array | None] | None = None,
    *,
    states: Sequence[int] | Array | None = None,
    deadline: float = math.inf,
) -> Array:
    """The greatest load factor of each state, or of those whose indices are in ``states``, in that order.

    ``q``, ``settings`` and ``starts`` have a row for each state of the problem. A factor is NaN where the
    ``deadline``, a ``time.perf_counter()``, came first, and 0 where there is no solution at any load.
    """
    chosen = range(len(problem.states)) if states is None else states
    sizes = np.abs(q).max(axis=0) if sizes is None else sizes
    factors = np.full(len(chosen), np.nan)
    for done, index in enumerate(chosen):
        report(f"Finding the margin of state {done + 1} of {len(chosen)}")
        own_settings, start = (None if rows is None else rows[index] for rows in (settings, starts))
        curve = load_curve(problem, problem.states[index], q[index], own_settings, sizes, start, deadline=deadline)
        if curve.ending == "late":
            break
        factors[done] = np.nan_to_num(curve.max_factor)
    return factors


def _responders(sites: Sites, state: State, q: Array, sizes: Array | None) -> Responders:
    """A STATCOM ranges over ± its size, within the range of its site. An existing one has all of that range."""
    size = np.where(sites.existing, np.inf, np.abs(q) if sizes is None else sizes)
    low, high = np.minimum(np.maximum(sites.q_min, -size), q), np.maximum(np.minimum(sites.q_max, size), q)
    node = state.bus_node[sites.bus]
    responds = (node >= 0) & ~sites.shunt
    return Responders(*(np.bincount(node[responds], v[responds], len(state.regulated)) for v in (q, low, high)))
