"""Given sites tried on every state. Most states need no LP: the settings of some other state serve them too."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway, dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import Schedule, batches, gathered
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.problem.system import System, stack
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

_JOINING = 8  # states per round
_MOST_SHORT = 40  # states that are solved in search of those


def on_all_states(
    systems: Sequence[System], sizes: Array, active: list[int], first: Schedule, run: Run
) -> tuple[Schedule | None, list[int]]:
    """A schedule if the sites hold the band everywhere, and some states that need a higher level than ``first``.

    ``first`` is the schedule of the ``active`` states. The one returned has the least level, but not the least MVAr.
    """
    q, x, level = np.zeros((len(systems), len(sizes))), [np.empty(0)] * len(systems), np.zeros(len(systems))
    guesses = _guesses(systems[0].on_sites(sizes), first.q, run)
    for state, system in enumerate(systems):
        report(f"Trying the sites on state {state + 1} of {len(systems)}, with {len(active)} in the model")
        if state in active:
            q[state], x[state] = first.q[active.index(state)], first.x[active.index(state)]
        else:
            q[state], x[state], level[state] = _best_guess(system.on_sites(sizes), guesses)

    enough, worst, short = with_room(with_room(first.level)) * (1 + run.gap / 200), first, dict[object, int]()
    solved = failed = 0
    for state in np.argsort(-level, kind="stable").tolist():
        sated = len(short) >= _JOINING or solved >= _MOST_SHORT
        if level[state] <= (max(enough, worst.level) if sated else enough) or (failed and sated):
            break
        few = systems[state].on_sites(sizes)
        try:
            dispatch = dispatch_anyway(few, run.within(run.remaining / _MOST_SHORT), first.level)
        except NoDispatch:
            short[None, state], failed = state, failed + 1
            continue
        q[state, few.injections.site], x[state] = dispatch.q, dispatch.x
        if dispatch.level > enough:
            # States that fall short at the same bus mostly need the same cure, so one of them speaks for all.
            solved += 1
            short.setdefault(few.rows.bus[few.levels(dispatch.x).argmax()], state)
            if dispatch.level > worst.level:
                worst = replace(first, level=dispatch.level, bound=dispatch.bound, binding=dispatch.binding)
    highest = max(system.level(deviation) for system, deviation in zip(systems, x, strict=True))
    return None if failed else replace(worst, q=q, x=x, level=highest), list(short.values())[: 2 * _JOINING]


def _guesses(intact: System, settings: Array, run: Run) -> Array:
    """Those of the active states, the largest among them at each site, and those that serve the first state best."""
    largest, best = settings[np.abs(settings).argmax(axis=0), np.arange(settings.shape[1])], np.zeros(settings.shape[1])
    with suppress(NoDispatch):
        best[intact.injections.site] = dispatch_anyway(intact, run.within(run.remaining / _MOST_SHORT)).q
    return np.vstack([best, largest, settings[-_JOINING:], settings[:_JOINING]])


def _best_guess(system: System, guesses: Array) -> tuple[Array, Array, float]:
    """Its settings, its deviation and its level, which is infinite if every guess leaves the band."""
    i, r = system.injections, system.rows
    q = np.clip(guesses[:, i.site], i.q_min, i.q_max)
    load = np.tile(r.q_load, (len(q), 1))
    load[:, i.row] += q
    x = -system.factors.solve(load.T).T
    level = np.where(((x < r.x_min) | (x > r.x_max)).any(axis=1), math.inf, system.levels(x).max(axis=1))
    return np.bincount(i.site, q[best := level.argmin()], guesses.shape[1]), x[best].copy(), level[best]


def trimmed(systems: Sequence[System], found: Schedule, run: Run) -> Schedule:
    """With the least MVAr for the schedule's level, in as many states as there is time for."""
    q, x = found.q.copy(), found.x.copy()
    for batch in batches(systems, run):
        if not run.remaining:
            break
        report(f"Trimming the MVAr of state {batch.start + 1} of {len(systems)}")
        some = [systems[state] for state in batch]
        clock = run.within(3 * run.remaining / (len(systems) - batch.start)) if some[0].step.any() else run
        with suppress(OutOfTime, NoDispatch):
            dispatch = dispatch_linear(stack(some), clock, found.level)
            if dispatch.level <= with_room(with_room(found.level)):
                less = gathered(some, {range(len(some)): dispatch}, found.bound, found.binding)
                q[batch.start : batch.stop], x[batch.start : batch.stop] = less.q, less.x
    return replace(found, q=q, x=x, level=max(system.level(one) for system, one in zip(systems, x, strict=True)))
