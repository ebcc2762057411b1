"""Sites for a few states that are in one model: relax, dive, then exchange sites while the cuts promise a gain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_stress.errors import counted
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.methods.dispatch.ac.program import HELD, Box, Program, Solution
from pyomo_stress.methods.dispatch.ac.solver import with_duals
from pyomo_stress.methods.dispatch.ac.stages import PENALTIES, aim
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.ac.cuts import Cuts, Exchanges, summed
from pyomo_stress.methods.placement.goal import Goal, sized
from pyomo_stress.methods.placement.slack import spendable
from pyomo_stress.physics.continuation import COLLAPSES
from pyomo_stress.problem.problem import Problem
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_GUIDE = 30.0  # on the sum of the violations, so that mending one of two equally bad buses counts
_SPARING = 1e-6  # on each device in the relaxation, so that z is no larger than q needs
_USED, _WHOLE = 1e-4, 0.99  # of z
_BETTER = 1e-5  # of a merit near 1
_HOPE, _FEW_SETS = (0.002, 0.05), 5000  # the second where there are few sets of sites, so that none is passed over
_VERY_FEW_SETS = 50
_LEAST_TRIALS = 10
_SPARE_BUDGET = 1e-7
_SCREENED_NODES = 1000  # in the model; in a smaller one a solve is hardly dearer than a curve
_ABSORBING = 1e-3  # of a device's lower limit


@dataclass(frozen=True, eq=False)
class Trial:
    sites: Array
    short: bool  # of the limits
    merit: float
    solution: Solution

    @property
    def rank(self) -> tuple[bool, float]:
        return self.short, self.merit


@dataclass
class Effort:
    """What the exchanges of one search may take. With a time limit, each gain starts the count anew."""

    work: float  # nodes times iterations
    renewed: bool
    spent: float = 0.0
    trials: int = 0

    @property
    def lasts(self) -> bool:
        return self.spent < self.work or self.trials < _LEAST_TRIALS

    def spend(self, work: float, *, gained: bool) -> None:
        self.spent, self.trials = (0.0, 0) if gained and self.renewed else (self.spent + work, self.trials + 1)


def pays_back(problem: Problem) -> bool:
    """Whether the devices' costs count against the losses that they save."""
    return problem.objective == "losses" and problem.energy_price is not None


def worth_of_losses(problem: Problem) -> float:
    """In currency, of one per unit of mean losses over the years that count."""
    return (problem.energy_price or 0.0) * problem.years * problem.hours.sum() * problem.grid.base_mva


class Search:
    def __init__(
        self, task: Task, goal: Goal, unaided: Sequence[Point], run: Run, allowance: float, better: Sequence[Point]
    ) -> None:
        """The states start from the ``better`` points, if there are any, and else from those without a new device.

        A violation of the band up to the ``allowance`` is none.
        """
        starts = better or unaided
        self.task, self.goal, self.sites, self.allowance = task, goal, task.problem.sites, allowance
        self.states = [point.index for point in starts]
        self.free = ~self.sites.existing & (task.capacity > 0)
        sized_budget = goal.budget is not None and self.sites.unit_cost.any()
        budget = None if goal.budget is None else goal.budget * (1 + (-1 if sized_budget else 1) * _SPARE_BUDGET)
        self.cheapest = goal.cheapest and not pays_back(task.problem)
        flows = [task.flows(point, aimed=not self.cheapest) for point in unaided]
        for at, point in enumerate(better):
            if point.voltage is not None:
                nose = None if flows[at].nose is None else point.curve or flows[at].nose
                flows[at] = replace(flows[at], voltage=point.voltage, nose=nose)
        self.program = Program(
            task, flows, self.free | self.sites.existing, run, aimed=not self.cheapest, choosing=True, budget=budget
        )
        self.program.start_from(starts)
        self.weights = self._weights()
        self._sets = math.comb(int(self.free.sum()), min(goal.devices or 3, int(self.free.sum()) // 2))
        self.cuts = Cuts(_HOPE[self._sets <= _FEW_SETS])
        self.trials: dict[bytes, Trial | None] = {}
        self.best: Trial | None = None
        self.relaxed: Solution | None = None

    def _weights(self) -> dict[str, float]:
        problem, sites = self.task.problem, self.sites
        penalties = PENALTIES | ({} if self.allowance else {"total_violation": _GUIDE})
        if self.cheapest:
            typical = np.mean(sites.fixed_cost + sites.unit_cost * self.task.capacity) if len(sites) else 0
            spending = {"cost": 1 / typical} if self.goal.by_cost(sites) and typical else {"devices": 1.0}
            return {name: 10 * weight for name, weight in penalties.items() if name != "factor_given_up"} | spending
        weights = aim(self.task, self.states)
        if pays_back(problem):
            worth = worth_of_losses(problem)
            weights = weights | {"cost": weights["losses"] / worth} if worth else {"cost": 1.0}
        return weights | penalties

    def _box(self, sites: Array) -> Box:
        box = self.program.box(sized(sites))
        return box.with_bounds(violation=(self.allowance, math.inf)) if self.allowance else box

    def _is_short(self, found: Solution) -> bool:
        return found.terms["violation"] - self.allowance + found.terms["missed"] > HELD

    def relaxation(self, chosen: Array, open_: Array) -> Box:
        """With a whole device at the ``chosen`` sites, and any part of one at those that are ``open_``."""
        box, site = self._box(chosen | open_), self.program.scope.injections.site
        low, high = (
            np.where(chosen[site], limit, part(limit, 0))
            for limit, part in zip(box.q, (np.minimum, np.maximum), strict=True)
        )
        devices = math.inf if self.goal.devices is None else self.goal.devices
        return replace(box, q=(low, high), z=(1.0 * chosen, 1.0 * (chosen | open_)), devices=devices)

    def dive(self, run: Run) -> None:
        """Let z be fractional, give the most used site a whole device, and solve again until no more are allowed."""
        chosen, found = self.sites.existing.copy(), None
        weights = {"devices": _SPARING} | self.weights
        while (open_ := self.free & ~chosen & self._allowed_to_add(chosen)).any():
            report(
                f"Placing on the AC model: the relaxation has chosen {counted(int((chosen & self.free).sum()), 'site')}"
            )
            before = run.remaining
            if (
                next_found := self.program.solve(weights, self.relaxation(chosen, open_), run, found, nearby=True)
            ) is None:
                break
            found, self.relaxed = next_found, self.relaxed or next_found
            self._add_cut(found)
            use = np.where(open_, found.sizes / np.where(open_, self.task.capacity, 1), 0)
            if use.max() < _USED or (self.goal.cheapest and not self.cheapest):
                break
            steps = 0.4 * run.remaining / max(before - run.remaining, 1e-9) if before < math.inf else math.inf
            to_choose = (
                np.count_nonzero(use > _USED)
                if self.goal.devices is None
                else self.goal.devices - (chosen & self.free).sum()
            )
            at_once = max(np.count_nonzero(use > _WHOLE), math.ceil(to_choose / np.clip(steps, 1, 10)), 1)
            for site in np.argsort(-use, kind="stable")[:at_once].tolist():
                chosen[site] |= use[site] > _USED and self._allowed_to_add(chosen)[site]
        self.try_sites(chosen, run, found)

    def _allowed_to_add(self, chosen: Array) -> Array:
        return self._allowed(chosen, np.full((1, 1), -1), np.arange(len(chosen))[:, None])[0]

    def _allowed(self, sites: Array, out: Array, into: Array) -> Array:
        """Which exchanges keep within the count and the budget."""
        allowed = np.ones((len(out), len(into)), dtype=bool)
        for limit, prices in ((self.goal.devices, 1.0 * self.free), (self.goal.budget, self.sites.fixed_cost)):
            if limit is not None:
                allowed &= prices @ sites + summed(prices, into) - summed(prices, out)[:, None] <= spendable(limit)
        return allowed

    def try_sites(self, sites: Array, run: Run, start: Solution | None = None) -> Trial | None:
        sites = self.sites.existing | (sites & self.free)
        if (key := sites.tobytes()) in self.trials or not self._allowed(sites, *np.full((2, 1, 1), -1)).all():
            return self.trials.get(key)
        if self._collapses_sooner(sites):
            self.trials[key] = None
            return None
        start = start or (self.best.solution if self.best else self.relaxed)
        found = self.program.solve(self.weights, self._box(sites), run, start, nearby=True)
        if found is None and start is not None and self.best is None:
            found = self.program.solve(self.weights, self._box(sites), run)
        self.trials[key] = trial = None if found is None else self._judged(sites, found)
        if trial is not None and (self.best is None or trial.rank < (self.best.short, self.best.merit - _BETTER)):
            self.best = trial
        return trial

    def _collapses_sooner(self, sites: Array) -> bool:
        """Whether these sites fall short of the best even at full output, with no band. Their curve then gives the cut.

        The duals see no worth in a device whose area is not the first to collapse. Ipopt would take a hundred
        iterations to find out that it is needed, where the continuation takes the time of one.
        """
        task, best, low, high = self.task, self.best, *self.task.ranges
        plain = "margin" in self.weights and not (len(task.problem.controls) or task.problem.devices_respond)
        if best is None or best.short or not plain or self.program.nodes < _SCREENED_NODES:
            return False
        for index, claim in self.claims(best.solution).items():
            q = np.where(claim.q < _ABSORBING * low, claim.q, high) * sites
            curve = task.curve(index, Claim(q, claim.settings, np.abs(q)), claim.voltage)
            self.program.work += len(curve.voltage)
            if curve.ending in COLLAPSES and -curve.max_factor > best.merit - _BETTER:
                node = task.problem.states[index].bus_node[self.sites.bus]
                slope = np.append(curve.sensitivity, 0)[node]
                slope = slope * np.where(self.sites.shunt, np.abs(curve.voltage[node]) ** 2, 1)
                self.cuts.add(-curve.max_factor, 1.0 * sites, np.maximum(slope * low, slope * high), np.zeros(len(q)))
                return True
        return False

    def _judged(self, sites: Array, found: Solution) -> Trial:
        """The model's nose may lie on another branch than the curve's, or short of it at a generator's limit."""
        merit = found.merit
        promising = self.best is None or merit < self.best.merit or self.task.problem.q_limits
        if "margin" in self.weights and promising:
            curves = (self.task.curve(index, claim, claim.voltage) for index, claim in self.claims(found).items())
            factor = min(np.nan_to_num(curve.max_factor) for curve in curves)
            merit -= self.weights["margin"] * (factor + found.terms["margin"])
        self._add_cut(found)
        return Trial(sites, self._is_short(found), merit, found)

    def claims(self, found: Solution) -> dict[int, Claim]:
        weight = self.weights.get(self.task.problem.objective)
        claims = self.program.claims(found, found if weight else None, weight or 1.0)
        return dict(zip(self.states, claims, strict=True))

    def _add_cut(self, found: Solution) -> None:
        """A device is worth its range times the price of MVAr at its bus, summed over the flows."""
        scope, sites, (low, high) = self.program.scope, self.sites, self.task.ranges
        i, nose_voltage = scope.injections, found.nose_magnitudes
        own = found.by_q[i.node] * np.where(sites.shunt[i.site], np.abs(found.voltage[i.node]) ** 2, 1)
        nose = found.by_nose_q[i.node] * np.where(sites.shunt[i.site], nose_voltage[i.node] ** 2, 1)
        apart = scope.responding[i.site]
        by_entry = sum(
            np.maximum(-slope * low[i.site], -slope * high[i.site]) for slope in (own + nose * ~apart, nose * apart)
        )
        gain = np.bincount(i.site, by_entry, len(sites))
        money = self.weights.get("cost", 0.0) - np.nan_to_num(found.by_budget)
        gain = np.where(sites.unit_cost > 0, np.maximum(gain - money * sites.unit_cost * self.task.capacity, 0), gain)
        self.cuts.add(
            found.merit, found.z, gain, money * sites.fixed_cost + self.weights.get("devices", 0.0) * self.free
        )

    def improve(self, run: Run, effort: Effort) -> None:
        """Exchange one site while that helps, then two at once, then three."""
        if self.best is None:
            self.try_sites(self.sites.existing, run)
        if self.relaxed is not None and self._is_short(self.relaxed) and self.best is not None and self.best.short:
            if self.goal.cheapest:  # not even a device everywhere meets the limits
                return
            effort = Effort(effort.work / 4, renewed=False)
        depth = 1
        while self.best is not None and depth <= 3 and effort.lasts and run.remaining:
            best = self.best
            exchanges = Exchanges(self.cuts, best.sites, self.free, depth, partial(self._allowed, best.sites))
            # No saving makes up for a limit that is missed.
            below = math.inf if best.short and self.goal.cheapest else best.merit - _BETTER
            # The stress is far from convex in the outputs, so among few sites its cuts only give the order.
            if {"stress", "excess"} & self.weights.keys() and self._sets <= (
                _FEW_SETS if depth == 1 else _VERY_FEW_SETS
            ):
                below = math.inf
            while self.best is best and effort.lasts and run.remaining:
                if (sites := exchanges.best(below)) is None:
                    break
                report(f"Placing on the AC model: {self._in_words(best)} after {len(self.trials)} trials")
                work = self.program.work
                self.try_sites(sites, run)
                effort.spend(self.program.work - work, gained=self.best is not best)
            depth = depth + 1 if self.best is best else 1

    def _in_words(self, trial: Trial) -> str:
        terms, problem = trial.solution.terms, self.task.problem
        if trial.short:
            return "no sites yet that meet the limits"
        if self.cheapest:
            return f"cost {terms['cost']:.6g}" if "cost" in self.weights else f"{terms['devices']:.0f} devices"
        unit = {"margin": -1, "losses": problem.grid.base_mva}.get(problem.objective, 1)
        return f"{problem.objective} {unit * terms[problem.objective]:.6g}"

    def reject(self, trial: Trial) -> None:
        """These sites failed the check, as they may once their banks are rounded. The next best take their place."""
        self.trials[trial.sites.tobytes()] = None
        self.best = min(filter(None, self.trials.values()), key=lambda other: other.rank, default=None)

    def solve_whole(self, run: Run) -> float:
        """Leave the MINLP to the solver. Returns its bound on the merit, NaN unless it searches globally."""
        box = self.relaxation(self.sites.existing, self.free)
        found = self.program.solve_whole(self.weights, box, run, self.best.solution if self.best else None)
        if found is None:
            return math.nan
        self.try_sites(found.z > 0.5, with_duals(run).with_grace(), found)
        return found.bound
