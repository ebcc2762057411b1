"""From a goal to a Plan on the AC model.

Sites are chosen for a few states, and then tried on all. The states that they serve worst join the model, and the
choice is made again. Whatever is returned has passed the Newton flow in every state.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.optimum import optimise
from pyomo_stress.methods.dispatch.ac.point import Point, installed_for
from pyomo_stress.methods.dispatch.ac.solver import local, takes_minlp_whole, with_duals
from pyomo_stress.methods.dispatch.ac.states import Dispatched, Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.ac.greedy import grow
from pyomo_stress.methods.placement.ac.search import Effort, Search, Trial, pays_back, worth_of_losses
from pyomo_stress.methods.placement.goal import Goal, sized
from pyomo_stress.problem.problem import Problem
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

Starts = Callable[[Goal, Run], Iterable[Array]]  # sites that other methods propose

_JOINING = 3  # states per round
_JOINING_NODES = 3000  # in all, if that is fewer
_LAST_RESORT = 0.15  # of the time, kept for a device everywhere if the search for the fewest finds no plan
_GREEDY_SHARE = 0.3  # of the time that is left, for each greedy plan; its check is not counted
_AS_GOOD = 3e-4  # relative; a plan with the least MVAr may be this much worse
_MOST_REJECTED = 8
_LEAST_SECONDS = 2.0  # in which a further attempt at a first plan is worth making
_WORK = 600_000  # nodes times iterations, about ten seconds


def total_cost(problem: Problem, found: Dispatched) -> float:
    """Of the devices, and of the losses over the years that count."""
    return Goal(budget=math.inf).spent(problem.sites, found.installed) + found.level * worth_of_losses(problem)


class Rounds:
    """Keeps the states that have bound so far and the best plan, for all the goals of a sweep."""

    def __init__(self, task: Task, starts: Starts) -> None:
        self.task, self.problem, self.starts = task, task.problem, starts
        self.dispatcher = Dispatcher(task)
        self.active: list[int] = []
        self.best: Dispatched | None = None  # it meets the limits in every state
        self.nearest: Dispatched | None = None  # of those that do not
        self.bound = math.nan  # a global solver's, on the objective
        self.needs_devices = False  # whether a state fails with no new device and nothing moved
        self.timed_out = False
        self._unaided: dict[int, Point] = {}
        self._check_seconds = 0.0
        self._allowance = 0.0

    def place(self, goal: Goal, run: Run, *, polished: bool = True) -> Dispatched | None:
        """The best plan found, or None if none meets the limits. Unless ``polished``, only its price counts."""
        self._aim_at(goal)
        if not self.active:
            self._begin(run)
        sites, effort = self.problem.sites, Effort(_WORK, renewed=bool(run.time_limit))
        cheapest, proposed = goal.cheapest and not pays_back(self.problem), []
        if not (cheapest and self.best is not None and not self._violation(self.best)):
            clock = run.within(run.remaining * (1 - _LAST_RESORT * cheapest))
            grown = self._grown(goal, clock)  # first, since nothing else gives a good plan as soon
            proposed = list(self.starts(goal, run))
            for early in proposed[: self.best is None and len(self.problem.states) > 1]:
                self._try_as_they_are(sized(early), run.within(run.remaining / 4), math.inf)
            self._search(goal, clock, grown, proposed, effort)
        if cheapest and self.best is None and self.nearest is not None:
            self._try_as_they_are(sized(np.ones(len(sites), dtype=bool)), run, math.inf)
        if not polished:
            return self.best
        spent = 0.0 if self.best is None else goal.spent(sites, self.best.installed)
        if cheapest and spent > 0 and not (goal.by_cost(sites) and sites.unit_cost.any()):
            # Many plans cost the least. Among them, look for the best objective.
            same_price = Goal(budget=spent) if goal.by_cost(sites) else Goal(devices=round(spent))
            self._search(same_price, run, self._grown(same_price, run), [], Effort(_WORK / 6, renewed=False))
        if self.best is not None and not self.problem.needs_ac and sites.step.any():
            for other in proposed[:1]:  # rounding can put the linear model's sites ahead after all
                if not cheapest or goal.spent(sites, other * self.task.capacity) <= goal.spent(
                    sites, self.best.installed
                ):
                    self._try_as_they_are(sized(other), self._clock(run), -math.inf)
        return self.best and self._finished(self.best, run)

    def _aim_at(self, goal: Goal) -> None:
        self.goal, self.bound = goal, math.nan
        if self.best is not None and not goal.allows(self.problem.sites, self.best.installed):
            self.best = None

    def on_sites(
        self, goal: Goal, sizes: Array, run: Run, first: Sequence[int] = (), q: Array | None = None
    ) -> Dispatched | None:
        """The best plan so far, once these sites have been tried too. ``q`` has settings to start from, by state."""
        self._aim_at(goal)
        self.dispatcher.give_up_hopeless(local(run).within(run.remaining / 4))
        first, starts = first or self.active, {}
        if q is not None:
            first = [index for index in self.dispatcher.order if index in first or self.problem.hours[index]]
            starts = {index: self.dispatcher.tried(index, q[index], sizes) for index in first}
        self._offer(self.dispatcher.dispatch(sizes, local(run), first, starts))
        return self.best and self._finished(self.best, run)

    def _begin(self, run: Run) -> None:
        """The grid with no new device may be a plan already, and it shows the states to start with."""
        dispatcher, sizes = self.dispatcher, sized(self.problem.sites.existing)
        dispatcher.give_up_hopeless(local(run).within(run.remaining / 4))
        intact = [index for index in dispatcher.order if not self.problem.states[index].outage]
        started = time.perf_counter()
        found = dispatcher.serve(sizes, {}, run.with_grace(), solving=False)
        self._check_seconds = time.perf_counter() - started
        self.needs_devices = bool(found.failed)
        self._offer(found)
        worst = sorted(found.points, key=lambda index: found.points[index].rank, reverse=True)
        self.active = intact if dispatcher.coupled or not self.task.is_worst_case else []
        self._join(
            [index for index in worst if index in found.failed] or (worst[:1] if self.task.is_worst_case else [])
        )

    def _join(self, states: Sequence[int]) -> bool:
        most = int(np.clip(_JOINING_NODES // len(self.problem.grid.nodes), 1, _JOINING))
        new = [index for index in states if index not in self.active][:most]
        self.active = self.active + new
        return bool(new)

    def _search(self, goal: Goal, run: Run, grown: Sequence[Point], proposed: Sequence[Array], effort: Effort) -> None:
        known = [] if self.best is None else [self.best.installed > 0]
        while self._clock(run).remaining:
            search = self._open(goal, run, grown)
            if grown:  # the model starts from these points, so their sites come first
                known = [installed_for(grown) > 0, *(sites for sites in known if (sites & search.free).any())]
            for sites in [*known, *proposed]:
                search.try_sites(sites, self._clock(run))
            if not self._round(search, run, effort) or search.best is None:
                break
            known, grown = [search.best.sites], self._grown(goal, run)
        self.timed_out = not self._clock(run).remaining

    def _try_as_they_are(self, sizes: Array, run: Run, level: float) -> None:
        self._offer(self.dispatcher.dispatch(sizes, local(run), self.active, level=level))

    def _without_devices(self) -> list[Point]:
        for index in set(self.active) - self._unaided.keys():
            self._unaided[index] = self.dispatcher.unaided(index, sized(self.problem.sites.existing))
        return [self._unaided[index] for index in self.active]

    def _grown(self, goal: Goal, run: Run) -> list[Point]:
        """The greedy plan for the margin, if that gains anything. It is checked at once, and states join by it."""
        while True:
            starts, spare = self._without_devices(), max(run.remaining - self._check_seconds, run.remaining / 4)
            points = grow(self.task, goal, starts, run.within(spare * _GREEDY_SHARE))
            if not (installed_for(points) > installed_for(starts)).any():
                return []
            if not all(point.meets_limits for point in points):
                return points
            started, known = time.perf_counter(), {point.index: point for point in points}
            level = math.inf if goal.cheapest and not pays_back(self.problem) else -math.inf
            found = self.dispatcher.serve(installed_for(points), known, local(run), level)
            self._offer_checked(found, started)
            if not (run.remaining > self._check_seconds and self._join(found.failed or found.worse)):
                return points

    def _open(self, goal: Goal, run: Run, grown: Sequence[Point]) -> Search:
        starts = self._without_devices()
        if self.problem.soft_band and self.goal.cheapest:
            everywhere = sized(np.ones(len(self.problem.sites), dtype=bool))
            least = max(optimise(self.task, [point], everywhere, local(run))[0].rank[1] for point in starts)
            self._allowance = least * (1 + 1e-3) if least < math.inf else 0.0
        report(f"Placing on the AC model, with {len(starts)} of {len(self.problem.states)} states in it")
        return Search(self.task, goal, starts, with_duals(run), self._allowance, grown)

    def _clock(self, run: Run) -> Run:
        """For the search, which must leave time to check its sites and to finish the plan."""
        reserve = 1.3 * self._check_seconds + 0.08 * (run.time_limit or 0)
        if self.best is None:  # there is nothing to finish yet
            reserve = min(1.3 * self._check_seconds, run.remaining / 2) if run.remaining > _LEAST_SECONDS else reserve
        return with_duals(run).within(run.remaining - reserve)

    def _round(self, search: Search, run: Run, effort: Effort) -> bool:
        """Whether further states have joined, so that the choice must be made again."""
        checked: Trial | None = None
        search.dive(self._clock(run))
        if takes_minlp_whole(run):
            bound = search.solve_whole(replace(self._clock(run), plugin=run.plugin, options=run.options))
            if set(search.weights) & {"margin", "stress", "excess", "losses"} and "cost" not in search.weights:
                self.bound = bound / search.weights[self.problem.objective]
        for stage in range(_MOST_REJECTED + 2):
            if stage and not takes_minlp_whole(run):
                search.improve(self._clock(run), effort)
            if (trial := search.best) is None or trial is checked or (trial.short and not stage):
                if stage:
                    break
                continue
            found, checked = self._check(search, trial, run), trial
            if not trial.short and self._join(found.failed or ([] if search.cheapest else found.worse)):
                return True
            if trial.short and self.problem.soft_band:
                outside = sorted(found.points, key=lambda index: -found.points[index].violation)
                return self._join(found.failed or outside[:1])
            if found.failed and not trial.short:
                search.reject(trial)
            elif stage:
                break
        return False

    def _check(self, search: Search, trial: Trial, run: Run) -> Dispatched:
        """Try the sites on every state. Where nothing must be rounded, the search's own settings stand."""
        started, run = time.perf_counter(), local(run).with_grace()
        sizes, claims = self._sizes(search, trial), search.claims(trial.solution)
        known = {
            index: self.task.verify(index, self.dispatcher.on_positions(index, claim, sizes))
            for index, claim in claims.items()
        }
        level = math.inf if search.cheapest else -math.inf
        if all(point.meets_limits for point in known.values()):
            found = self.dispatcher.serve(sizes, known, run, level)
        else:
            found = self.dispatcher.dispatch(sizes, run, self.active, known, level)
        self._offer_checked(found, started)
        return found

    def _offer_checked(self, found: Dispatched, started: float) -> None:
        """A check that got through all states tells how much time to keep for the next."""
        self._offer(found)
        if found.complete:
            self._check_seconds = time.perf_counter() - started

    def _sizes(self, search: Search, trial: Trial) -> Array:
        """Where size costs money, a device is no larger than the search made it."""
        sites, found = self.problem.sites, trial.solution.sizes
        if search.goal.budget is None and "cost" not in search.weights:
            return sized(trial.sites)
        step = np.where(sites.step > 0, sites.step, 1)
        up = np.where(sites.step > 0, np.ceil(found / step - 1e-4) * step, found * (1 + 1e-8))
        sizes = np.where(sites.unit_cost > 0, up * trial.sites * (found > 1e-7), sized(trial.sites))
        for site in np.argsort((found - up) / step).tolist():  # the banks that were rounded up most give a step back
            if search.goal.budget is not None and not search.goal.allows(sites, sizes) and sites.unit_cost[site]:
                sizes[site] = max(sizes[site] - sites.step[site], 0)
        return sizes

    def _violation(self, found: Dispatched) -> float:
        return max(max(point.rank[1] for point in found.points.values()) - self._allowance, 0)

    def _rank(self, found: Dispatched) -> tuple[float, ...]:
        sites, level = self.problem.sites, found.level + 3 * max(p.factor_given_up for p in found.points.values())
        if pays_back(self.problem):
            return round(self._violation(found), 6), total_cost(self.problem, found)
        spent = self.goal.spent(sites, found.installed) if self.goal.cheapest else 0.0
        return round(self._violation(found), 6), float(f"{spent:.6g}"), level

    def _offer(self, found: Dispatched) -> None:
        if not found.succeeded:
            self.nearest = found if found.failed else self.nearest
        elif self.goal.allows(self.problem.sites, found.installed) and (
            self.best is None or self._rank(found) < self._rank(self.best)
        ):
            self.best = found

    def _finished(self, best: Dispatched, run: Run) -> Dispatched:
        """The search's settings were not trimmed to the least MVAr, and a search for the cheapest had no objective."""
        run = local(run)
        if not best.optimised and run.remaining > self._check_seconds:
            again = self.dispatcher.dispatch(best.sizes, run, self.active, best.points)
            *limits, value = self._rank(best)
            if again.succeeded and self._rank(again) <= (*limits, value + _AS_GOOD * abs(value) + 1e-7):
                best = again
        self.best = self.dispatcher.trimmed(best, run)
        return self.best
