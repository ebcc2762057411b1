"""From a goal to a Plan: choose the sites, then set the devices there on the equations asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, SolverError, warn
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.shortage import Shortage
from pyomo_stress.methods.dispatch.planning import plan_dispatch, plan_of, softened
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.methods.placement.ac.planner import AcPlanner
from pyomo_stress.methods.placement.exact.route import Exact
from pyomo_stress.methods.placement.goal import LEAST_SECONDS, Choice, Goal, NoPlacement, sized
from pyomo_stress.methods.placement.milp import choose_by_milp, least_mvar_sites
from pyomo_stress.methods.placement.reweighted import Reweighter
from pyomo_stress.methods.placement.rounds import Chooser, Placed, Rounds
from pyomo_stress.methods.timing import before_the_check
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System, stack
from pyomo_stress.results.objectives import relative_gap
from pyomo_stress.results.plan import Plan, describe
from pyomo_stress.solvers.run import OutOfTime, Run

_POLISH_SHARE = 0.5  # of a time limit
_TIE_INJECTIONS = 50  # up to here, sites that tie on the level are told apart by their MVAr


class Planner:
    """One method on one problem. It keeps what it has learnt from one goal to the next."""

    def __init__(self, problem: Problem, method: str, polish: str, max_stress: float | None = None) -> None:
        self.problem, self.method, self.polish, self.max_stress = problem, method, polish, max_stress
        self.systems = [self._capped(system) for system in problem.systems()]
        self.rounds = self._rounds(self.systems)
        self.shortage = Shortage(
            problem,
            max_stress,
            lambda other, stress: Planner(other, method, polish, stress).plan,
            exact=method != "reweighted" and polish == "linear",
        )
        self.soft = problem.soft_band and max_stress is None
        self._on_ac = AcPlanner(problem, max_stress, ()) if polish == "ac" else None
        self._polished: dict[int, Plan] = {}
        self._levels: dict[Plan, float] = {}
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
        if self.polish != "nonconvex" or goal.devices is None:
            return self._planned(goal, run)
        # Sites are chosen on the linear model, so on other equations those for fewer devices may turn out better.
        fewer = [plan for count, plan in self._polished.items() if count <= goal.devices]
        try:
            found = [self._planned(goal, run)]
        except (InfeasibleError, SolverError):
            if not fewer:
                raise
            found = []
        self._polished[goal.devices] = min(found + fewer, key=self._rank)
        return self._polished[goal.devices]

    def _rank(self, plan: Plan) -> tuple[float, float]:
        if plan not in self._levels:
            self._levels[plan] = describe(self.problem, plan, {"gap": 0.0}, 0.0)[self.problem.objective].item()
        return plan.violation, self._levels[plan]

    def _planned(self, goal: Goal, run: Run) -> Plan:
        search = before_the_check(self.problem, run)
        search = search if self.polish == "linear" else search.within(search.remaining * (1 - _POLISH_SHARE))
        try:
            placed = self._place(goal, search)
        except NoPlacement:
            return self._beyond_the_linear_model(goal, search, run)
        if self._on_ac is not None:
            return self._polished_on_ac(self._on_ac, goal, placed, run)
        if self.polish == "nonconvex":
            try:
                return self._on_sites(goal, placed.choice, run)
            except NoDispatch:
                raise SolverError(
                    "The sites chosen on the linear model cannot meet the limits on the nonconvex one, though others "
                    f"may. {Advice('polish', 'ac')} chooses again in that case."
                ) from None
        return self._with_proof(plan_of(self.problem, placed.schedule), goal, placed.choice)

    def _polished_on_ac(self, on_ac: AcPlanner, goal: Goal, placed: Placed, run: Run) -> Plan:
        try:
            return on_ac.polished(goal, placed.choice, run, placed.schedule.binding)
        except OutOfTime:
            note = "The time ran out before the devices were set on the AC equations, so these are the linear settings."
            warn(note)
            return replace(
                plan_of(self.problem, placed.schedule), bound=math.nan, more=placed.choice.more, notes=[note]
            )

    def _on_sites(self, goal: Goal, choice: Choice, run: Run) -> Plan:
        """A bound on the linear model, or one for these sites alone, says nothing of the best sites for another."""
        # Only a budget holds a device to the size that the linear model gave it.
        sizes = choice.sizes if goal.budget is not None else sized(choice.sizes > 0)
        systems, nonlinear = [system.on_sites(sizes) for system in self.systems], self.polish == "nonconvex"
        clock = run.using("NLP") if nonlinear else run
        plan = plan_dispatch(self.problem, systems, clock.with_grace(), nonlinear=nonlinear, soft=self.soft)
        return replace(plan, bound=math.nan, more=choice.more)

    def _beyond_the_linear_model(self, goal: Goal, search: Run, run: Run) -> Plan:
        """It has no plan. It may be wrong about the AC grid, and a soft band takes the nearest."""
        if self._on_ac is not None:
            return self._on_ac.polished(goal, None, run)
        if self.soft:
            with suppress(NoPlacement, NoDispatch):
                return self._on_sites(goal, self._least_violating(goal, search), run)
        raise self.shortage.explain(goal, run) from None

    def propose(self, goal: Goal, run: Run, seconds: float) -> Array | None:
        """Sites for another method to start from, if they are found soon."""
        try:
            return self._place(goal, run.auditing().within(min(run.remaining / 6, seconds))).choice.sizes > 0
        except (NoPlacement, SolverError):
            return None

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
                clock = run.within(max(LEAST_SECONDS, run.elapsed / 2))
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
        sites, more = self.problem.sites, choice.more
        if not goal.cheapest:
            return replace(plan, bound=choice.bound / 4, more=more)
        spent = goal.spent(sites, np.abs(plan.q).max(axis=0))
        bound = choice.bound if goal.by_cost(sites) else float(np.ceil(choice.bound - 1e-6)) + 0.0
        more["cost_bound" if goal.by_cost(sites) else "devices_bound"] = float(np.minimum(bound, spent))
        return replace(plan, cost_gap=relative_gap(spent, bound), more=more)

    def _least_violating(self, goal: Goal, run: Run) -> Choice:
        if goal.devices is None and goal.budget is None:
            systems = softened(self.systems, run.unlimited())
        else:
            systems = [system.violating() for system in self.systems]
        return self._rounds(systems).place(goal, run).choice
