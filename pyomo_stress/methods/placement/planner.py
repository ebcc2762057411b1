"""From a goal to a Plan: choose the sites, then set the devices there on the equations asked for."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import InfeasibleError, SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis import explain_ac
from pyomo_stress.methods.dispatch.ac import Settler, Shape
from pyomo_stress.methods.dispatch.planning import NotSecured, model_kind, plan_dispatch, plan_of, softened
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.methods.dispatch.tangent import Coupling
from pyomo_stress.methods.placement.exact import Exact
from pyomo_stress.methods.placement.goal import Choice, Goal, NoPlacement, sized
from pyomo_stress.methods.placement.milp import choose_by_milp, least_mvar_sites
from pyomo_stress.methods.placement.reweighted import Reweighter
from pyomo_stress.methods.placement.rounds import Chooser, Placed, Rounds
from pyomo_stress.methods.placement.shortage import Shortage
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System, stack
from pyomo_stress.results.plan import Plan, relative_gap
from pyomo_stress.results.state_check import check_state
from pyomo_stress.solvers.run import OutOfTime, Run

_TIE_INJECTIONS = 50  # up to here, sites that tie on the level are told apart by their MVAr
_LEAST_SECONDS = 5.0  # for a search that improves a plan and proves nothing
_CHOICES_ON_AC = 8


class Planner:
    """One method on one problem. It keeps what it has learnt from one goal to the next."""

    def __init__(self, problem: Problem, method: str, polish: str, max_stress: float | None = None) -> None:
        self.problem, self.method, self.polish, self.max_stress = problem, method, polish, max_stress
        self.systems = [self._capped(system) for system in problem.systems()]
        self.rounds = self._rounds(self.systems)
        self.shortage = Shortage(problem, max_stress)
        self._last: Choice | None = None
        self._known: dict[Goal, Choice] = {}

    def _capped(self, system: System) -> System:
        if self.max_stress is None:
            return system
        r = system.rows
        most = np.where(np.isfinite(r.low), 4 * self.max_stress, np.inf)
        return system.with_rows(x_min=np.maximum(r.x_min, -most), x_max=np.minimum(r.x_max, most))

    def _rounds(self, systems: Sequence[System]) -> Rounds:
        choosers: dict[str, Chooser] = {"exact": Exact().choose, "reweighted": Reweighter().choose}
        return Rounds(systems, choosers.get(self.method, choose_by_milp), all_at_once=self.method == "milp")

    def plan(self, goal: Goal, run: Run) -> Plan:
        search = run.within(max(run.remaining - self._seconds_to_finish(run), 0.3 * run.remaining))
        try:
            placed = self._place(goal, search)
        except NoPlacement:
            if self.polish == "ac":  # the linear model may be wrong about that
                with suppress(NoPlacement, SolverError, InfeasibleError):
                    return self._on_ac(goal, None, run)
            if not self.problem.soft_band or self.max_stress is not None:
                raise self.shortage.explain(goal, run) from None
            return self._least_violating(goal, search)
        if self.polish == "ac":
            return self._on_ac(goal, placed, run)
        if self.polish == "nonconvex":
            return self._on_nonconvex(goal, placed.choice, run)
        return self._with_proof(plan_of(self.problem, placed.schedule), goal, placed.choice)

    def _seconds_to_finish(self, run: Run) -> float:
        """With many states the AC check takes long enough to be counted into a time limit."""
        if run.remaining == math.inf or len(self.systems) == 1:
            return 0.0
        state, started = self.problem.states[-1], time.perf_counter()
        for _ in range(3):
            check_state(
                self.problem, state, state, np.zeros(len(self.problem.sites)), state.model.linear(), on_ac=False
            )
        return (time.perf_counter() - started) / 3 * len(self.systems) * (12 if self.polish == "ac" else 1.5)

    def _place(self, goal: Goal, run: Run) -> Placed:
        if any((system.rows.x_min > system.rows.x_max).any() for system in self.systems):
            raise NoPlacement  # the stress asked for is below a floor
        start = None if self._last is None else replace(self._last, bound=math.nan)
        placed = self.rounds.place(goal, run, self._known.get(goal, start))
        self._last = self._known[goal] = placed.choice
        if self.method == "reweighted" or not run.remaining:
            return placed
        if goal.cheapest:
            return self._least_level_for_the_price(goal, placed, run)
        return self._least_mvar(goal, placed, run)

    def _least_level_for_the_price(self, goal: Goal, placed: Placed, run: Run) -> Placed:
        """Many plans cost the least. A short search looks among them for a low stress."""
        sites = self.problem.sites
        spent = goal.spent(sites, np.abs(placed.schedule.q).max(axis=0))
        limit = Goal(budget=spent * (1 + 1e-10)) if goal.by_cost(sites) else Goal(devices=round(spent))
        if not (goal.by_cost(sites) and sites.unit_cost.any()):
            with suppress(SolverError, NoPlacement):
                clock = run.within(max(_LEAST_SECONDS, run.elapsed / 2))
                other = self.rounds.place(limit, clock, replace(placed.choice, bound=math.nan))
                if other.schedule.level <= placed.schedule.level + 1e-8:
                    other = self._least_mvar(limit, other, run)
                    return Placed(replace(other.choice, bound=placed.choice.bound), other.schedule)
        return placed

    def _least_mvar(self, goal: Goal, placed: Placed, run: Run) -> Placed:
        systems, found = self.systems, placed.schedule
        if sum(len(system.injections) for system in systems) > _TIE_INJECTIONS or not found.q.any():
            return placed
        with suppress(SolverError, NoDispatch):
            if (sizes := least_mvar_sites(stack(systems), goal, found.level, run)) is not None:
                other = schedule([system.on_sites(sizes) for system in systems], run.unlimited())
                if other.level <= found.level + 1e-8 and np.abs(other.q).sum() < np.abs(found.q).sum():
                    return Placed(replace(placed.choice, sizes=sizes), other)
        return placed

    def _with_proof(self, plan: Plan, goal: Goal, choice: Choice) -> Plan:
        sites, more = self.problem.sites, _gamma_of(choice)
        if not goal.cheapest:
            return replace(plan, bound=choice.bound, more=more)
        spent = goal.spent(sites, np.abs(plan.q).max(axis=0))
        bound = choice.bound if goal.by_cost(sites) else float(np.ceil(choice.bound - 1e-6)) + 0.0
        more["cost_bound" if goal.by_cost(sites) else "devices_bound"] = float(np.minimum(bound, spent))
        return replace(plan, cost_gap=relative_gap(spent, bound), more=more)

    def _shape(self, goal: Goal, sizes: Array) -> Shape:
        """Only a budget holds a device to the size that the linear model gave it."""
        allowed = sizes if goal.budget is not None else sized(sizes > 0)
        return lambda system: self._capped(system).on_sites(allowed)

    def _polished(self, goal: Goal, choice: Choice, run: Run, first: int | None = None) -> Plan:
        """A bound on the linear model, or one for these sites alone, says nothing of the best sites for another."""
        clock = run.using(model_kind(self.problem, self.polish)).unlimited()
        plan = plan_dispatch(self.problem, self.polish, clock, self._shape(goal, choice.sizes), first)
        return replace(plan, bound=math.nan, more=_gamma_of(choice))

    def _on_nonconvex(self, goal: Goal, choice: Choice, run: Run) -> Plan:
        try:
            return self._polished(goal, choice, run)
        except NoDispatch:
            raise SolverError(
                "The sites chosen on the linear model cannot meet the limits on the nonconvex one, though others may. "
                'polish="ac" chooses again in that case.'
            ) from None

    def _on_ac(self, goal: Goal, placed: Placed | None, run: Run) -> Plan:
        """If the sites cannot hold the band on the AC equations, choose again on their tangent where that failed."""
        systems = list(self.systems)
        tried: list[Array] = []
        choice = Choice(sized(self.problem.sites.existing), math.inf, math.nan) if placed is None else placed.choice
        for _ in range(_CHOICES_ON_AC):
            try:
                plan = self._polished(goal, choice, run, None if placed is None else placed.schedule.binding)
            except NotSecured as failure:
                points = failure.points
            else:
                if placed is not None or tried or not self.problem.soft_band:
                    return plan
                raise NoPlacement
            repeats = sum(np.array_equal(choice.sizes > 0, sizes) for sizes in tried)
            tried.append(choice.sizes > 0)
            for index, point in points.items():
                settler = Settler(self.problem, index, self._capped, run)
                everywhere = settler.point(point.q, point.flow, point.solved)
                margin = repeats * min(point.violation, 1e-2)
                systems[index] = everywhere.tangent(Coupling(point.solved and settler.resistive)).widened(-margin)
            try:
                choice = self._rounds(systems).place(goal, run.within(max(_LEAST_SECONDS, run.elapsed / 4))).choice
            except (NoPlacement, OutOfTime):
                break
        error = explain_ac(self.problem, points, run)
        raise InfeasibleError(f"{error}\nThat is with the best sites found. More devices, or a larger budget, may do.")

    def _least_violating(self, goal: Goal, run: Run) -> Plan:
        if goal.devices is None and goal.budget is None:
            systems = softened(self.systems, run.unlimited())
        else:
            systems = [system.violating() for system in self.systems]
        try:
            return self._polished(goal, self._rounds(systems).place(goal, run).choice, run)
        except NotSecured as failure:
            raise explain_ac(self.problem, failure.points, run) from None
        except (NoPlacement, NoDispatch):
            raise self.shortage.explain(goal, run) from None


def _gamma_of(choice: Choice) -> dict[str, float]:
    return {} if choice.gamma is None else {"gamma_used": choice.gamma}
