"""Why no placement on the linear model meets a goal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, SolverError, counted
from pyomo_stress.methods.diagnosis.band import Shortfall, buses_left, diagnose
from pyomo_stress.methods.diagnosis.capacity import rounded_up
from pyomo_stress.methods.diagnosis.cures import Cure, joined, soft_band, trying, with_cures
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.methods.placement.exact.route import Exact
from pyomo_stress.methods.placement.goal import Goal, NoPlacement
from pyomo_stress.methods.placement.rounds import Rounds
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import system_of
from pyomo_stress.solvers.run import Run

_SECONDS = 10.0  # for each of the searches that only serve the explanation
_PADDING = (1e-5, 0.05, 0.5)  # of a stress or a budget, from trial to trial

Planning = Callable[[Problem, float | None], Callable[[Goal, Run], object]]  # from a problem and a stress to a planner


class Shortage:
    """Keeps what does not depend on the goal's limit, since a frontier asks for one count after another.

    ``again`` plans as the call does. If that is ``exact`` on the linear model, it finds any plan that is found here.
    """

    def __init__(self, problem: Problem, max_stress: float | None, again: Planning, *, exact: bool) -> None:
        self.problem, self.max_stress, self.again, self.exact = problem, max_stress, again, exact
        self._hopeless: tuple[list[str], list[list[Cure]]] | None = None
        self._needed: dict[bool, tuple[float, float] | None] = {}
        self._violating: Rounds | None = None

    def explain(self, goal: Goal, run: Run) -> InfeasibleError:
        if trying.get():
            return InfeasibleError()
        findings, kinds = self._diagnosis(goal, run.auditing())
        soft = soft_band(certain=self.exact) if self.max_stress is None else None
        return with_cures(findings, [*kinds, [soft] if soft else []], self.problem, partial(self._trial, goal), run)

    def _trial(self, goal: Goal, problem: Problem, changes: dict[str, Any], run: Run) -> None:
        limits = {name: value for name, value in changes.items() if name != "max_stress"}
        self.again(problem, changes.get("max_stress", self.max_stress))(replace(goal, **limits), run)

    def _diagnosis(self, goal: Goal, run: Run) -> tuple[list[str], list[Iterable[Cure]]]:
        name, seconds = self.problem.grid.name, min(_SECONDS, run.remaining / 4)
        limits = {"devices": goal.devices, "budget": goal.budget, "max_stress": self.max_stress}
        lifted = [Advice(limit, None) for limit, value in limits.items() if value is not None]
        if self._hopeless is None and not self._needed:
            self._hopeless = self._without_a_limit(run)
        if self._hopeless is not None:
            return self._hopeless[0], [_with_or_without(kind, lifted) for kind in self._hopeless[1]]
        if self.max_stress is not None:
            return self._least_stress(run.with_grace())
        if goal.cheapest:
            return [f"No plan holds the band of {name} with devices that cannot run below their least output."], []
        words = [] if goal.devices is None else [counted(goal.devices, "device")]
        words += [] if goal.budget is None else [f"a budget of {goal.budget:g}"]
        lines = [f"No plan with {' and '.join(words)} holds the band of {name}, in the linear model."]
        with suppress(SolverError, NoPlacement):
            lines.append(self._buses_left(goal, run.within(seconds).with_grace()))
        if (by_count := goal.budget is None) not in self._needed:
            self._needed[by_count] = self._cheapest(Goal(count_only=by_count), run.within(seconds).with_grace())
        return lines, [self._more_devices(goal, lifted)]

    def _without_a_limit(self, run: Run) -> tuple[list[str], list[list[Cure]]] | None:
        """The diagnosis, if even a device at every candidate cannot hold the band."""
        systems = [system.optional() for system in self.problem.systems()]
        try:
            schedule(systems, run.with_grace(), at_least=math.inf)
        except NoDispatch as failure:
            findings, kinds = diagnose(self.problem, systems, failure.state, run, nonlinear=False)
            return findings, [list(kind) for kind in kinds]
        except SolverError:
            pass  # the shortage itself is proven, so it is reported with what else is known
        return None

    def _least_stress(self, run: Run) -> tuple[list[str], list[Iterable[Cure]]]:
        problem, any_stress = self.problem, Advice("max_stress", None)
        head = f"No plan for {problem.grid.name} reaches a stress of {self.max_stress:g} within the band."
        systems = [system_of(state, at, problem.sites, "stress").optional() for at, state in enumerate(problem.states)]
        try:
            best = schedule(systems, run)
        except SolverError:
            return [head], [[Cure(str(any_stress), (any_stress,))]]
        state = int(np.argmax([system.level(x) for system, x in zip(systems, best.x, strict=True)]))
        bus = problem.grid.buses.label[systems[state].rows.bus[systems[state].levels(best.x[state]).argmax()]]
        where = f" in {problem.states[state].name}" if problem.has_scenarios else ""
        least = f"With a device at every candidate the stress is {best.level / 4:.7g}, at bus {bus}{where}."
        looser = [Advice("max_stress", rounded_up(best.level / 4 * (1 + padding))) for padding in _PADDING]
        return [f"{head} {least}"], [[Cure(str(advice), (advice,)) for advice in (*looser, any_stress)]]

    def _buses_left(self, goal: Goal, run: Run) -> str:
        systems = self.problem.systems()
        self._violating = self._violating or Rounds([system.violating() for system in systems], Exact().choose)
        x = self._violating.place(goal, run).schedule.x
        found = [Shortfall(system, deviation) for system, deviation in zip(systems, x, strict=True)]
        left = [one for one in found if one.outside.any()]
        return buses_left(self.problem, left, "The plan found with the least worst violation")

    def _cheapest(self, goal: Goal, run: Run) -> tuple[float, float] | None:
        """The count or cost of a plan that holds the band, and a bound on it."""
        try:
            placed = Rounds(self.problem.systems(), Exact().choose).place(goal, run)
        except (SolverError, NoPlacement):
            return None
        return goal.spent(self.problem.sites, np.abs(placed.schedule.q).max(axis=0)), placed.choice.bound

    def _more_devices(self, goal: Goal, lifted: list[Advice]) -> Iterator[Cure]:
        if needed := self._needed[goal.budget is None]:
            spent, bound = needed
            if goal.budget is None:
                count, least = round(spent), math.ceil(bound - 1e-6)
                for advice in (Advice("devices", count + more) for more in (0, 1, 3)):
                    proof = (
                        "the fewest that hold the band"
                        if advice.value <= least
                        else f"where fewer than {least} cannot do"
                    )
                    yield Cure(f"{counted(advice.value, 'device')}, {proof} ({advice})", (advice,), self.exact)
            else:
                for advice in (Advice("budget", rounded_up(spent * (1 + padding), 6)) for padding in _PADDING):
                    cure = Cure(
                        f"{advice}, where none below {bound:.6g} can do", (advice,), self.exact and goal.devices is None
                    )
                    yield cure
                    if goal.devices is not None:
                        yield cure.and_also([Advice("devices", None)])
        yield Cure(f"{joined(lifted)}, which looks for the fewest or cheapest devices", tuple(lifted))


def _with_or_without(cures: list[Cure], lifted: list[Advice]) -> list[Cure]:
    """A cure that is just enough with every candidate seldom is with a few of them."""
    return cures[:1] + [cure.and_also(lifted) for cure in cures] if lifted else cures
