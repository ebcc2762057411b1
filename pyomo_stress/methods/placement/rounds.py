"""Sites for many states, chosen on the few that bind.

Sites chosen for some states are tried on all. The states where they fall furthest short join the model, and the
choice is made again. A bound for some states holds for all of them.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import Dispatch, NoDispatch
from pyomo_stress.methods.dispatch.schedule import Schedule, batches, gathered, schedule
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.methods.placement.goal import Choice, Goal
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.system import System, stack
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

Chooser = Callable[[System, Goal, Run, Choice | None], Choice]

_JOINING = 4  # states per round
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
        while True:
            whole = len(self.active) == len(self.systems)
            # The first choices are made on too few states to deserve much of the time.
            clock = run if whole else run.within((run.remaining - self._trial_seconds) / (2 if best else 6))
            try:
                choice = self.choose(self.system, goal, clock, known)
            except OutOfTime:
                if best is not None:
                    break
                run.check_clock()
                choice = self.choose(self.system, goal, run, known)
            known = choice = replace(choice, bound=float(np.fmax(choice.bound, known.bound if known else math.nan)))
            found, short = (self.polished(choice, run), []) if whole else self._try_on_all(choice, goal, run)
            if found is not None:
                best = min([Placed(choice, found), *filter(None, [best])], key=lambda one: self._merit(goal, one))
            if best is not None and not short and (whole or clock.remaining > 1e-2):
                break
            self._join(short)
            if run.remaining <= 1.5 * self._trial_seconds + 1e-2:
                if short and run.remaining:  # too late to try other sites on every state, but not to raise the bound
                    with suppress(SolverError):
                        higher = self.choose(self.system, goal, run.within(run.remaining / 2), known).bound
                        known = replace(known, bound=float(np.fmax(known.bound, higher)))
                break
        if best is None or known is None:
            raise OutOfTime("The time limit or Ctrl-C came before any sites were found that serve every state.")
        final = best.schedule
        if not final.trimmed and run.remaining > self._trial_seconds:
            systems = [system.on_sites(best.choice.sizes) for system in self.systems]
            final = replace(
                schedule(systems, run.unlimited(), at_least=final.level), bound=final.bound, binding=final.binding
            )
        return Placed(replace(best.choice, level=final.level, bound=known.bound), final)

    def _merit(self, goal: Goal, placed: Placed) -> float:
        if goal.gamma is not None:  # the heuristic's answer is that of its last round
            return 0.0
        return goal.spent(self.system.sites, placed.choice.sizes) if goal.cheapest else placed.schedule.level

    def _join(self, states: list[int]) -> None:
        if states:
            self.active += states
            self.system = stack([self.systems[state] for state in self.active])

    def polished(self, choice: Choice, run: Run) -> Schedule:
        try:
            return schedule([system.on_sites(choice.sizes) for system in self.systems], run.unlimited())
        except NoDispatch:
            raise SolverError(
                f"The sites that {run.plugin.name} chose hold the band only within its own tolerance. Capacities far "
                "above what the grid needs can cause that: try smaller ones."
            ) from None

    def _try_on_all(self, choice: Choice, goal: Goal, run: Run) -> tuple[Schedule | None, list[int]]:
        """The schedule if the sites hold the band everywhere, and the states that should join the model."""
        started, run = time.perf_counter(), run.unlimited()
        systems = [system.on_sites(choice.sizes) for system in self.systems]
        try:
            first = schedule([systems[state] for state in self.active], run)
        except NoDispatch:
            return self.polished(choice, run), []
        found: dict[range, Dispatch] = {}
        shortfall: dict[int, float] = {}
        for batch in batches(systems, run):
            report(
                f"Trying the sites on state {batch.start + 1} of {len(systems)}, with {len(self.active)} in the model"
            )
            try:
                found[batch] = dispatch = dispatch_linear(stack([systems[state] for state in batch]), run, first.level)
            except NoDispatch as failure:
                shortfall[failure.state] = math.inf
                if list(shortfall.values()).count(math.inf) >= _JOINING:
                    break
            else:
                if dispatch.level > with_room(with_room(first.level)) * (1 + run.gap / 200):
                    shortfall[dispatch.binding] = dispatch.level
        worst = [state for state in sorted(shortfall, key=lambda s: -shortfall[s]) if state not in self.active]
        if math.inf in shortfall.values():
            return (None, worst[:_JOINING]) if worst else (self.polished(choice, run), [])
        self._trial_seconds = time.perf_counter() - started
        setter = max(found.values(), key=lambda dispatch: dispatch.level) if shortfall else first
        result = gathered(systems, found, setter.bound, setter.binding)
        return replace(result, trimmed=not shortfall), [] if goal.cheapest else worst[:_JOINING]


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
