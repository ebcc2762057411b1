"""Setting the devices at chosen sites on other equations than those that chose them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.errors import InfeasibleError, SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.band import explain_ac
from pyomo_stress.methods.dispatch.ac import Point, Settler, Shape
from pyomo_stress.methods.dispatch.planning import NotSecured, model_kind, plan_dispatch
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.placement.goal import LEAST_SECONDS, Choice, Goal, NoPlacement, sized
from pyomo_stress.methods.placement.rounds import Rounds
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run

_CHOICES_ON_AC = 8
_TANGENT_ERROR = 1e-2  # p.u., the most that is allowed for


class Unfit(Exception):
    """Sites that do not hold the band on the AC equations."""

    def __init__(self, choice: Choice, points: dict[int, Point]) -> None:
        super().__init__()
        self.choice, self.points = choice, points
        self.violation = max(point.violation for point in points.values())


@dataclass(frozen=True, eq=False)
class Polisher:
    problem: Problem
    method: str  # of dispatch
    systems: Sequence[System]  # one for each state, already capped
    capped: Shape  # holds a System to the stress asked for
    rounds: Callable[[Sequence[System]], Rounds]
    soft: bool

    def polished(self, goal: Goal, choice: Choice, run: Run, first: int | None = None) -> Plan:
        """A bound on the linear model, or one for these sites alone, says nothing of the best sites for another."""
        clock = run.using(model_kind(self.problem, self.method)).unlimited()
        plan = plan_dispatch(self.problem, self.method, clock, self._shape(goal, choice), first, soft=self.soft)
        return replace(plan, bound=math.nan, more=choice.more)

    def _shape(self, goal: Goal, choice: Choice) -> Shape:
        return lambda system: self.capped(system).on_sites(_allowed(goal, choice))

    def on_nonconvex(self, goal: Goal, choice: Choice, run: Run) -> Plan:
        try:
            return self.polished(goal, choice, run)
        except NoDispatch:
            raise SolverError(
                "The sites chosen on the linear model cannot meet the limits on the nonconvex one, though others may. "
                'polish="ac" chooses again in that case.'
            ) from None

    def on_ac(self, goal: Goal, choice: Choice, run: Run, first: int | None = None) -> Plan:
        """If the sites cannot hold the band on the AC equations, choose again on their tangent where that failed.

        Raises Unfit with the nearest sites if none are found and the band is hard.
        """
        systems, hard = list(self.systems), replace(self, soft=False)
        failures: list[Unfit] = []
        solved: dict[int, bool] = {}  # per state, whether its tangent is at a true solution
        while True:
            try:
                return hard.polished(goal, choice, run, first)
            except NotSecured as failure:
                failures.append(Unfit(choice, failure.points))
            for index, point in failures[-1].points.items():
                if solved.get(index):
                    systems.append(_band_only(systems[index], len(systems)))
                systems[index] = Settler(self.problem, index, self.capped, run).siting_tangent(point)
                solved[index] = point.solved
            tried = [_allowed(goal, failure.choice) for failure in failures]
            for choice in self._other_sites(goal, systems, failures, run):
                if not any(np.allclose(_allowed(goal, choice), sizes, rtol=1e-6, atol=0) for sizes in tried):
                    break
            else:
                return self._nearest(goal, min(failures, key=lambda failure: failure.violation), run)

    def _other_sites(self, goal: Goal, systems: list[System], failures: list[Unfit], run: Run) -> Iterator[Choice]:
        """Those that meet the goal on the tangent, then with room for its error, and then those that come nearest."""
        options = [systems, [system.widened(-min(failures[-1].violation, _TANGENT_ERROR)) for system in systems]]
        if goal.devices is not None or goal.budget is not None:
            options.append([system.violating() for system in systems])
        for asked in options if len(failures) < _CHOICES_ON_AC else []:
            with suppress(NoPlacement, SolverError):
                yield self.rounds(asked).place(goal, run.within(max(LEAST_SECONDS, run.elapsed / 4))).choice
        if goal.cheapest:
            yield Choice(sized(np.ones(len(self.problem.sites), dtype=bool)), math.inf, math.nan)

    def _nearest(self, goal: Goal, best: Unfit, run: Run) -> Plan:
        if self.soft:
            with suppress(NotSecured):
                return self.polished(goal, best.choice, run)
        raise best

    def explain(self, goal: Goal, best: Unfit, run: Run) -> InfeasibleError:
        error = explain_ac(self.problem, best.points, run, self._shape(goal, best.choice))
        if goal.cheapest:
            return error
        return InfeasibleError(f"{error}\nThat is with the best sites found. More devices, or a larger budget, may do.")


def _band_only(tangent: System, state: int) -> System:
    """A tangent flatters plans far from its own, so the earlier ones stay, to keep the search from swinging back."""
    no = np.full(len(tangent.rows), np.inf)
    return tangent.with_rows(state=np.full(len(no), state), low=-no, high=no)


def _allowed(goal: Goal, choice: Choice) -> Array:
    """Only a budget holds a device to the size that the linear model gave it."""
    return choice.sizes if goal.budget is not None else sized(choice.sizes > 0)
