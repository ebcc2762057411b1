"""Why no placement meets a goal."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_stress.errors import InfeasibleError, SolverError, counted
from pyomo_stress.methods.diagnosis.band import SOFT_BAND, Shortfall, buses_left, explain
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.methods.placement.exact.route import Exact
from pyomo_stress.methods.placement.goal import Goal, NoPlacement
from pyomo_stress.methods.placement.rounds import Rounds
from pyomo_stress.problem.problem import Problem
from pyomo_stress.solvers.run import Run

_SECONDS = 10.0  # for each of the searches that only serve the explanation


class Shortage:
    """Keeps what does not depend on the goal's limit, since a frontier asks for one count after another."""

    def __init__(self, problem: Problem, max_stress: float | None) -> None:
        self.problem, self.max_stress = problem, max_stress
        self._hopeless: InfeasibleError | None = None
        self._cures: dict[bool, str] = {}
        self._violating: Rounds | None = None

    def explain(self, goal: Goal, run: Run) -> InfeasibleError:
        seconds, run = min(_SECONDS, max(run.remaining / 2, 1)), run.auditing().unlimited()
        if self._hopeless is None and not self._cures:
            self._hopeless = self._with_every_site(goal, run)
        if self._hopeless is not None:
            return self._hopeless
        limits = [] if goal.devices is None else [counted(goal.devices, "device")]
        limits += [] if goal.budget is None else [f"a budget of {goal.budget:g}"]
        name = self.problem.grid.name
        lines = [f"No plan with {' and '.join(limits)} holds the band of {name}, in the linear model."]
        with suppress(SolverError, NoPlacement):
            lines.append(self._buses_left(goal, run.within(seconds)))
        if (by_count := goal.budget is None) not in self._cures:
            self._cures[by_count] = self._cure(Goal(count_only=by_count), run.within(seconds))
        return InfeasibleError("\n".join([*lines, self._cures[by_count], SOFT_BAND]))

    def _with_every_site(self, goal: Goal, run: Run) -> InfeasibleError | None:
        problem = self.problem
        systems = [system.optional() for system in problem.systems()]
        try:
            best = schedule(systems, run, at_least=0.0 if goal.cheapest else math.inf)
        except NoDispatch as failure:
            return explain(problem, systems, failure.state, run, nonlinear=False)
        if not goal.cheapest:
            return None
        if self.max_stress is None:
            return InfeasibleError(
                f"No plan holds the band of {problem.grid.name} with devices that cannot run below their least output."
            )
        stress = [np.where(np.isfinite(s.rows.low), np.abs(x), 0) for s, x in zip(systems, best.x, strict=True)]
        state = int(np.argmax([values.max() for values in stress]))
        bus = problem.grid.buses.label[systems[state].rows.bus[stress[state].argmax()]]
        where = f" in {problem.states[best.binding].name}" if problem.has_scenarios else ""
        return InfeasibleError(
            f"No plan for {problem.grid.name} reaches a stress of {self.max_stress:g} within the band. With a device "
            f"at every candidate the stress is {stress[state].max() / 4:.7g}, at bus {bus}{where}. "
            "Ask for more than that, or allow more capacity, more candidates or a wider band."
        )

    def _buses_left(self, goal: Goal, run: Run) -> str:
        systems = self.problem.systems()
        self._violating = self._violating or Rounds([system.violating() for system in systems], Exact().choose)
        x = self._violating.place(goal, run).schedule.x
        found = [Shortfall(system, deviation) for system, deviation in zip(systems, x, strict=True)]
        left = [one for one in found if one.outside.any()]
        return buses_left(self.problem, left, "The plan found with the least worst violation")

    def _cure(self, goal: Goal, run: Run) -> str:
        sites = self.problem.sites
        try:
            placed = Rounds(self.problem.systems(), Exact().choose).place(goal, run)
        except (SolverError, NoPlacement):
            return "More devices would cure it: place with no limit looks for the fewest."
        spent, bound = goal.spent(sites, np.abs(placed.schedule.q).max(axis=0)), placed.choice.bound
        if goal.by_cost(sites):
            return f"What would cure it: a budget of {spent * (1 + 1e-5):.6g}; none below {bound:.6g} can."
        if spent <= math.ceil(bound - 1e-6):
            return f"What would cure it: {counted(round(spent), 'device')}, the fewest that hold the band."
        return f"What would cure it: {round(spent)} devices; fewer than {math.ceil(bound - 1e-6)} cannot."
