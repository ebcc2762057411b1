"""A dispatch for every state. With the sites given, states share nothing but the level, so they are solved apart."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway, dispatch_linear, takes_fast_route
from pyomo_stress.methods.dispatch.point import Dispatch
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.problem.system import System, stack
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

_BATCH_INJECTIONS = 400
_BATCH_STATES = 24

Dispatcher = Callable[[System, Run, float], Dispatch]


@dataclass(frozen=True, eq=False)
class Schedule:
    q: Array  # states × sites
    x: list[Array]
    level: float
    bound: float
    binding: int


def batches(systems: Sequence[System], run: Run, dispatcher: Dispatcher = dispatch_linear) -> Iterator[range]:
    """Small LPs go to the solver together, since making an instance costs more than solving one.

    Only the fast route can tell which state of a batch sets its level.
    """
    size = 1
    if dispatcher in (dispatch_linear, dispatch_anyway) and all(takes_fast_route(system, run) for system in systems):
        size = int(np.clip(_BATCH_INJECTIONS // max(len(systems[0].injections), 1), 1, _BATCH_STATES))
    return (range(start, min(start + size, len(systems))) for start in range(0, len(systems), size))


def schedule(
    systems: Sequence[System], run: Run, dispatcher: Dispatcher = dispatch_linear, at_least: float = 0.0
) -> Schedule:
    """The least worst level, with each state at the least MVAr that keeps it within that level."""
    level, found = max(at_least, *(system.floor for system in systems)) if len(systems) > 1 else at_least, {}
    for batch in batches(systems, run, dispatcher):
        if len(systems) > 1:
            report(f"Dispatching state {batch.start + 1} of {len(systems)}")
        dispatch = _in_its_share(dispatcher, stack([systems[i] for i in batch]), run, level, len(systems) - batch.start)
        level = max(level, dispatch.level) if dispatch.level > with_room(with_room(level)) else level
        found[batch] = dispatch, level
    first = [dispatch for dispatch, _ in found.values()]
    for batch, (dispatch, allowed) in found.items():
        if allowed < level and dispatch.q.any() and run.remaining:
            report(f"Trimming the MVAr of state {batch.start + 1} of {len(systems)}")
            with suppress(OutOfTime):
                system, left = stack([systems[i] for i in batch]), len(systems) - batch.start
                found[batch] = _in_its_share(dispatcher, system, run, level, left), level
    setter = max(first, key=lambda dispatch: (np.nan_to_num(dispatch.bound), dispatch.level))
    return gathered(systems, {batch: dispatch for batch, (dispatch, _) in found.items()}, setter.bound, setter.binding)


def _in_its_share(dispatcher: Dispatcher, system: System, run: Run, level: float, states_left: int) -> Dispatch:
    """A MILP can use up any time, so it gets more than its share only if it has no point by then."""
    if system.step.any() and states_left > 1:
        with suppress(OutOfTime):
            return dispatcher(system, run.within(run.remaining / states_left), level)
    return dispatcher(system, run, level)


def gathered(systems: Sequence[System], found: dict[range, Dispatch], bound: float, binding: int) -> Schedule:
    q, x = np.zeros((len(systems), len(systems[0].sites))), []
    for batch, dispatch in found.items():
        rows = injections = 0
        for state in batch:
            sites, size = systems[state].injections.site, len(systems[state].rows)
            q[state, sites] = dispatch.q[injections : injections + len(sites)]
            x.append(dispatch.x[rows : rows + size])
            rows, injections = rows + size, injections + len(sites)
    return Schedule(q, x, max(dispatch.level for dispatch in found.values()), bound, binding)
