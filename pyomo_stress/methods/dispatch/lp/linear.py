"""The least level on the linear equations, and at that level the least MVAr."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.level_program import LevelProgram
from pyomo_stress.methods.dispatch.lp.reduction import Reduction
from pyomo_stress.methods.dispatch.point import Dispatch, NoDispatch, checked
from pyomo_stress.methods.dispatch.ties import TIE_NODES, least_mvar_within, with_room
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.linear import linear
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import OutOfTime, Run

_NEARLY_ALL = 0.8
_ANY_POINT = 10.0  # as a gap


def takes_fast_route(system: System, run: Run) -> bool:
    return run.plugin.gives_rays and not system.step.any()


def dispatch_linear(system: System, run: Run, at_least: float = 0.0, spare: float = 0.0) -> Dispatch:
    """No effort goes into a level below ``at_least``, which another state needs anyway, or its last ``spare``."""
    needy = _in_needy_parts(system, max(at_least, system.floor))
    if needy.mean() > _NEARLY_ALL:
        return _reduced(system, run, at_least, spare)
    q, bound, binding = np.zeros(len(system.injections)), system.floor, _floor_state(system)
    if needy.any():
        some = _reduced(system.on_rows(needy), run, max(at_least, bound), spare)
        q[needy[system.injections.row]] = some.q
        if some.bound > bound:
            bound, binding = some.bound, some.binding
    x = system.deviation(q)
    return Dispatch(q, x, system.level(x), bound, binding)


def dispatch_anyway(system: System, run: Run, at_least: float = 0.0) -> Dispatch:
    """For the work that must end in a plan, whatever the clock says.

    An LP takes little time and is finished. A MILP gets the time that is left, and then stops at its first point.
    """
    if not system.step.any():
        return dispatch_linear(system, run.unlimited(), at_least)
    with suppress(OutOfTime):
        run.check_clock()
        return dispatch_linear(system, run, at_least)
    return dispatch_linear(system, replace(run.unlimited(), gap=_ANY_POINT), at_least)


def _in_needy_parts(system: System, level: float) -> Array:
    """The other parts are within the level with their devices idle, so no solver need see them."""
    (low, high), i = system.box(level), system.injections
    needy = (system.x_open < low) | (system.x_open > high)
    needy[i.row[(i.q_min > 0) | (i.q_max < 0)]] = True
    return np.isin(system.part, system.part[needy])


def _reduced(system: System, run: Run, at_least: float, spare: float) -> Dispatch:
    if not Reduction.pays(system):
        return _whole(system, run, at_least, spare)
    reduction, bound, binding = Reduction(system), system.floor, _floor_state(system)
    reduction.watch_worst(system.x_open, max(at_least, bound))
    while True:
        # A MILP would take all the time, and leave none for the rows that its point turns out to break.
        clock = run.within(max(run.remaining / 2, 0.5)) if system.step.any() else run
        small = _whole(reduction.small(), clock, max(at_least, bound), spare)
        if small.bound > bound:
            bound, binding = small.bound, small.binding
        if not reduction.watch_worst(system.deviation(small.q), max(at_least, bound, small.level)):
            q, x = checked(system, small.q)
            return Dispatch(q, x, system.level(x), bound, binding)


def holds_band(system: System, run: Run) -> bool:
    try:
        dispatch_linear(system, run, math.inf)
    except NoDispatch:
        return False
    return True


def _whole(system: System, run: Run, at_least: float, spare: float) -> Dispatch:
    with PauseGC():  # each collection would walk the whole instance, for a tenth of the time in all
        found = _by_levels(system, run, at_least, spare) if takes_fast_route(system, run) else None
    return found or _in_two_stages(system, run, at_least, spare)


def _floor_state(system: System) -> int:
    return int(system.rows.state[system.floors.argmax()])


def _by_levels(system: System, run: Run, at_least: float, spare: float) -> Dispatch | None:
    program = LevelProgram(system, run, guess=True)
    if (lowest := program.lowest(run, at_least, spare)) is None:
        run.check_clock()
        return None
    binding = int(system.rows.state[lowest.proofs[-1].rows[0]]) if lowest.proofs else _floor_state(system)
    if lowest.bound == math.inf:
        raise NoDispatch(binding)
    q, x = checked(system, program.q)
    return Dispatch(q, x, system.level(x), lowest.bound, binding)


def _in_two_stages(system: System, run: Run, at_least: float, spare: float) -> Dispatch:
    if at_least == math.inf:  # only the band counts
        no = np.full(len(system.rows), math.inf)
        free = _in_two_stages(system.with_rows(low=-no, high=no), run, 0.0, 0.0)
        return Dispatch(free.q, free.x, system.level(free.x), system.floor, free.binding)
    instance = instance_of(linear, system)
    instance.level.setlb(at_least)
    outcome = run.solve(instance, gap=run.gap / 10)
    if outcome.status == "infeasible":
        raise NoDispatch(int(system.rows.state[0]))
    if not outcome.has_point:
        raise run.failure(outcome)
    level = max(system.level(values_of(instance.x)), at_least)
    bound = outcome.bound
    # A bound that rests on `at_least` says nothing of this system alone.
    bound = bound if at_least == 0 or bound > with_room(at_least) else math.nan
    if len(system.injections) and run.gap < _ANY_POINT:
        least_mvar_within(instance, level + spare * (level > with_room(at_least)), run, node_limit=TIE_NODES)
    q, x = checked(system, values_of(instance.q))
    binding = int(system.rows.state[system.levels(x).argmax()])
    return Dispatch(q, x, system.level(x), float(np.fmax(bound, system.floor)), binding)
