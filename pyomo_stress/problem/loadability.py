"""How far the load of a state can grow under a plan, by continuation."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.options import QLimits
from pyomo_stress.physics.continuation import Climb, Curve, End, Growth, end_of, trace
from pyomo_stress.physics.parallel import spread
from pyomo_stress.physics.screening import Solution
from pyomo_stress.problem.growth import Direction, read_direction
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.screening import state_flows
from pyomo_stress.problem.state import State
from pyomo_stress.problem.support import Support

_directions: WeakKeyDictionary[Problem, Direction] = WeakKeyDictionary()  # so that a table is read once


@dataclass(frozen=True, eq=False)
class Loading:
    """How the load grows, and what answers it."""

    direction: Direction
    q_limits: QLimits
    devices_respond: bool

    @classmethod
    def of(cls, problem: Problem) -> Loading:
        if problem not in _directions:
            _directions[problem] = read_direction(problem.grid, problem.direction)
        return cls(_directions[problem], problem.q_limits, problem.devices_respond)

    def climb(self, state: State, support: Support, flow: Solution | None = None, deadline: float = math.inf) -> Climb:
        bare = state.grid()
        return Climb(
            replace(support.into(bare, state.bus_node), source=None),
            self.direction.growth(bare),
            support.starts(state),
            self.q_limits,
            support.responders(state) if self.devices_respond else None,
            flow,
            deadline - time.perf_counter(),
        )

    def ends(
        self, states: Sequence[State], supports: Sequence[Support], solved_with: QLimits, deadline: float = math.inf
    ) -> list[End]:
        """The end of each state's curve. The flows at their own loads, where the curves start, are solved together."""
        flows = state_flows(states, supports, self.q_limits, solved_with, deadline)
        ends = spread(
            end_of,
            lambda at: self.climb(states[at], supports[at], flows[at], deadline),
            len(states),
            "Finding the margin of each state",
            deadline,
        )
        return [end or End("late", math.nan) for end in ends]


def growth_of(problem: Problem, state: State) -> Growth:
    return Loading.of(problem).direction.growth(state.grid())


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
    support = Support.at(problem.sites, q, np.abs(q) if sizes is None else sizes, problem.controls, settings, start)
    return trace(Loading.of(problem).climb(state, support, deadline=deadline), fine=False)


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
    ends = Loading.of(problem).ends(*_chosen(problem, q, settings, sizes, starts, states), problem.q_limits, deadline)
    return np.array([{"late": math.nan, "unsolvable": 0.0}.get(end.ending, end.factor) for end in ends])


def plan_flows(
    problem: Problem,
    q: Array,
    settings: Array | None = None,
    starts: Sequence[Array | None] | None = None,
    *,
    states: Sequence[int] | Array | None = None,
    deadline: float = math.inf,
) -> list[Solution | None]:
    """The AC flows at the states' own loads, for the arguments of ``load_factors``. None where it was too late."""
    return state_flows(
        *_chosen(problem, q, settings, None, starts, states), problem.q_limits, problem.q_limits, deadline
    )


def _chosen(
    problem: Problem,
    q: Array,
    settings: Array | None,
    sizes: Array | None,
    starts: Sequence[Array | None] | None,
    states: Sequence[int] | Array | None,
) -> tuple[list[State], list[Support]]:
    chosen = range(len(problem.states)) if states is None else states
    sizes = np.abs(q).max(axis=0) if sizes is None else sizes
    used = (sizes > 0) | problem.sites.existing | q.any(axis=0)
    sites, supports = problem.sites.take(used), []
    for index in chosen:
        own_settings, start = (None if rows is None else rows[index] for rows in (settings, starts))
        supports.append(Support.at(sites, q[index][used], sizes[used], problem.controls, own_settings, start))
    return [problem.states[index] for index in chosen], supports
