"""Sites for many states, chosen on the few that bind.

Sites chosen for some states are tried on all. The states where they fall furthest short join the model, and the
choice is made again. A bound for some states holds for all of them.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import Schedule, schedule
from pyomo_stress.methods.placement.goal import Choice, Goal
from pyomo_stress.methods.placement.trial import on_all_states, trimmed
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.system import System, stack
from pyomo_stress.solvers.run import OutOfTime, Run

Chooser = Callable[[System, Goal, Run, Choice | None], Choice]

_FOR_THE_SETTINGS = 0.2  # of the time
_SMALL_MODEL, _FIRST_MODEL = 60, 12_000  # rows
_FIRST_STATES = 12


@dataclass(frozen=True, eq=False)
class Placed:
    choice: Choice
    schedule: Schedule


class Rounds:
    """Keeps the states that have bound so far, for all the goals of a sweep."""

    def __init__(self, systems: Sequence[System], choose: Chooser, *, all_at_once: bool = False) -> None:
        self.systems, self.choose = systems, choose
        if all_at_once or sum(len(system.rows) for system in systems) <= _SMALL_MODEL:
            self.active = list(range(len(systems)))
        else:
            self.active = _likely_to_bind(systems)
        self.system = stack([systems[state] for state in self.active])
        self._trial_seconds = 0.0

    def place(self, goal: Goal, run: Run, known: Choice | None = None) -> Placed:
        best: Placed | None = None
        search = self._before_the_settings(run)
        while True:
            whole = len(self.active) == len(self.systems)
            # The first choices are made on too few states to deserve much of the time.
            clock = search if whole else search.within((search.remaining - self._trial_seconds) / (2 if best else 6))
            given = clock.remaining
            try:
                choice = self.choose(self.system, goal, clock, known)
            except OutOfTime:
                if best is not None:
                    break
                run.check_clock()
                choice = self.choose(self.system, goal, run, known)
            known = choice = replace(choice, bound=float(np.fmax(choice.bound, known.bound if known else math.nan)))
            hurried = clock.remaining <= min(given / 2, 0.5)  # a chooser leaves what is too little for a MILP
            found, short = self._tried(choice, goal, run if whole else search)
            if found is not None:
                best = min([Placed(choice, found), *filter(None, [best])], key=lambda one: self._merit(goal, one))
            if best is not None and not short and (whole or not hurried):
                break
            if short:
                self.active += short
                self.system = stack([self.systems[state] for state in self.active])
            if (search if best else run).remaining <= 1.5 * self._trial_seconds + 1e-2:
                break
        if best is None or known is None:
            raise OutOfTime("The time limit or Ctrl-C came before any sites were found that serve every state.")
        final = best.schedule
        if not (whole and final is found):
            final = trimmed([system.on_sites(best.choice.sizes) for system in self.systems], final, run.with_grace())
        return Placed(replace(best.choice, level=final.level, bound=known.bound), final)

    def _before_the_settings(self, run: Run) -> Run:
        """Setting the devices at the chosen sites takes time too, if there are many states or banks."""
        slow = len(self.active) < len(self.systems) or self.system.step.any()
        return run.within(run.remaining * (1 - _FOR_THE_SETTINGS * slow))

    def _merit(self, goal: Goal, placed: Placed) -> float:
        if goal.gamma is not None:  # the heuristic's answer is that of its last round
            return 0.0
        return goal.spent(self.system.sites, placed.choice.sizes) if goal.cheapest else placed.schedule.level

    def _tried(self, choice: Choice, goal: Goal, run: Run) -> tuple[Schedule | None, list[int]]:
        """A schedule if the sites hold the band in every state, and the states that should join the model."""
        started, whole = time.perf_counter(), len(self.active) == len(self.systems)
        states = sorted(self.active)
        try:
            clock = run.with_grace() if whole else run.within(run.remaining / 8)
            first = schedule([self.systems[state].on_sites(choice.sizes) for state in states], clock, dispatch_anyway)
        except NoDispatch:
            raise SolverError(
                f"The sites that {run.plugin.name} chose hold the band only within its own tolerance. Capacities far "
                "above what the grid needs can cause that: try smaller ones."
            ) from None
        if whole:
            return first, []
        found, short = on_all_states(self.systems, choice.sizes, states, first, run)
        self._trial_seconds = time.perf_counter() - started
        return found, [] if goal.cheapest and found is not None else short


def _likely_to_bind(systems: Sequence[System]) -> list[int]:
    """The state with the highest floor, and for the buses that are furthest off with no device, their worst states."""
    if len(systems) == 1:
        return [0]
    buses = max(system.rows.bus.max() for system in systems) + 2  # the last takes the rows that are no bus
    worst, state_of = np.zeros(buses), np.zeros(buses, dtype=int)
    for state, system in enumerate(systems):
        x, bus = -factorise(system.q_crit).solve(system.rows.q_load), system.rows.bus
        off = system.levels(x) + 4 * np.abs(system.outside(x))
        state_of[bus[off > worst[bus]]] = state
        worst[bus] = np.maximum(worst[bus], off)
    ranked = [
        int(np.argmax([system.floor for system in systems])),
        *state_of[np.argsort(-worst, kind="stable")].tolist(),
    ]
    most = min(_FIRST_STATES, _FIRST_MODEL // len(systems[0].rows), len(systems) // 16)
    return list(dict.fromkeys(ranked))[: max(most, 2)]
