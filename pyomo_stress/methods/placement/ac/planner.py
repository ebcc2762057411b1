"""``method="ac"`` for ``place`` and ``frontier``: the rounds, their starts, and the proof or the explanation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stress.errors import StressError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.bounds.losses import place_on_feeder
from pyomo_stress.methods.diagnosis.ac import explain_ac
from pyomo_stress.methods.dispatch.ac.plan import plan_of
from pyomo_stress.methods.dispatch.ac.proof import is_radial, with_bound
from pyomo_stress.methods.dispatch.ac.solver import local, takes_minlp_whole
from pyomo_stress.methods.dispatch.ac.states import Dispatched
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.ac.rounds import Rounds, total_cost
from pyomo_stress.methods.placement.ac.search import pays_back
from pyomo_stress.methods.placement.goal import Choice, Goal, sized
from pyomo_stress.methods.timing import plan_in_time
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.objectives import relative_gap
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.plugin import Outcome
from pyomo_stress.solvers.run import Run

Proposer = Callable[[Goal, Run], Array | None]

_FEEDER_SHARE, _FEEDER_SECONDS = 0.85, 60.0  # for the proof: of a time limit, and without one
_BOUND_SHARE = 0.15  # of a time limit, kept for the bound


class AcPlanner:
    """It keeps what it has learnt from one goal to the next."""

    method = polish = "ac"

    def __init__(self, problem: Problem, max_stress: float | None, proposers: Sequence[Proposer]) -> None:
        self.problem, self.max_stress, self.proposers = problem, max_stress, proposers
        self.rounds = Rounds(Task(problem, max_stress), self._starts)

    def _starts(self, goal: Goal, run: Run) -> Iterator[Array]:
        for propose in self.proposers:
            if (sites := propose(goal, run)) is not None:
                yield sites

    def plan(self, goal: Goal, run: Run) -> Plan:
        return plan_in_time(self.problem, run, partial(self._searched, goal))

    def _searched(self, goal: Goal, run: Run) -> Plan:
        problem, rounds = self.problem, self.rounds
        if (
            problem.objective == "losses"
            and (pays_back(problem) or not goal.cheapest)
            and is_radial(problem)
            and (plan := self._on_feeder(goal, run))
        ):
            return plan
        bounded = problem.objective in ("margin", "losses") and not goal.cheapest and not pays_back(problem)
        behind = rounds.timed_out and rounds.best is None  # a plan comes before its bound
        share = 1 - _BOUND_SHARE if bounded and not behind else 1
        if (found := rounds.place(goal, run.within(run.remaining * share))) is None:
            raise self._no_plan(goal, run)
        plan = plan_of(rounds.dispatcher, found)
        if pays_back(problem):
            return plan
        if goal.cheapest:
            return self._with_least_price(plan, goal)
        unit = {"margin": -1, "losses": problem.grid.base_mva}.get(problem.objective, 1)
        plan = replace(plan, bound=unit * rounds.bound)
        return with_bound(problem, plan, found, run, goal.devices, goal.budget)

    def _on_feeder(self, goal: Goal, run: Run) -> Plan | None:
        """On a radial grid the relaxation is exact as a rule, and a search on it proves the best sites.

        They are set again on the AC model and checked. If the losses then miss the bound, the usual search goes on.
        """
        problem, rounds, priced = self.problem, self.rounds, pays_back(self.problem)
        clock = run.within(min(run.remaining * _FEEDER_SHARE, run.time_limit or _FEEDER_SECONDS))
        if (
            takes_minlp_whole(run)
            or (proven := place_on_feeder(problem, goal.devices, goal.budget, clock, priced=priced)) is None
        ):
            return None

        def value(found: Dispatched) -> float:
            return total_cost(problem, found) if priced else found.level * problem.grid.base_mva

        found = None
        if proven.chosen is not None and proven.q is not None:
            paid = (priced or goal.budget is not None) & (problem.sites.unit_cost > 0)
            found = rounds.on_sites(
                goal, np.where(paid, np.abs(proven.q).max(axis=0), sized(proven.chosen)), run, q=proven.q
            )
        if found is None or not relative_gap(value(found), proven.bound) <= run.gap:
            found = rounds.place(goal, run)
        if found is None:
            raise self._no_plan(goal, run)
        plan = plan_of(rounds.dispatcher, found)
        return (
            replace(plan, more={"lifetime_cost_bound": proven.bound}) if priced else replace(plan, bound=proven.bound)
        )

    def _with_least_price(self, plan: Plan, goal: Goal) -> Plan:
        """All that is proven: a grid with nothing to adjust that fails its own flow needs a device."""
        sites, rounds = self.problem.sites, self.rounds
        assert plan.sizes is not None
        spent, prices = goal.spent(sites, plan.sizes), goal.prices(sites)[~sites.existing]
        rigid = not (sites.existing.any() or len(self.problem.controls))
        bound = min(float(prices.min(initial=math.inf)) if rigid and rounds.needs_devices else 0.0, spent)
        bound = math.nan if bound == 0 < spent else bound
        name = "cost_bound" if goal.by_cost(sites) else "devices_bound"
        return replace(plan, cost_gap=relative_gap(spent, bound), more={name: bound})

    def _no_plan(self, goal: Goal, run: Run) -> StressError:
        rounds = self.rounds
        if rounds.timed_out or rounds.nearest is None:
            return run.within(0).failure(Outcome("failed"))

        def without_limit(clock: Run) -> Dispatched | None:
            return Rounds(rounds.task, self._starts).place(Goal(count_only=goal.budget is None), clock, polished=False)

        return explain_ac(rounds.dispatcher, rounds.nearest, local(run), None if goal.cheapest else goal, without_limit)

    def polished(self, goal: Goal, choice: Choice | None, run: Run, binding: int | None = None) -> Plan:
        """The devices set at the sites of another method. If those cannot meet the limits, sites are chosen again."""
        return plan_in_time(self.problem, run, partial(self._polished, goal, choice, binding))

    def _polished(self, goal: Goal, choice: Choice | None, binding: int | None, run: Run) -> Plan:
        rounds, found = self.rounds, None
        goal = Goal() if goal.gamma is not None else goal
        if choice is not None:
            # Only a budget holds a device to the size that the linear model gave it.
            sizes = choice.sizes if goal.budget is not None else sized(choice.sizes > 0)
            found = rounds.on_sites(goal, sizes, run, [] if binding is None else [binding])
            self.proposers = [lambda goal, run: choice.sizes > 0]
        if found is None or not all(point.meets_limits for point in found.points.values()):
            found = rounds.place(goal, run)
        if found is None:
            raise self._no_plan(goal, run)
        plan = replace(plan_of(rounds.dispatcher, found), more={} if choice is None else choice.more)
        return self._with_least_price(plan, goal) if goal.cheapest and not plan.more else plan
