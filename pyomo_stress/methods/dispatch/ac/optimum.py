"""The best settings for some states together, in stages: the limits, the objective, then the least MVAr and moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.methods.dispatch.ac.program import HELD, Box, Program, Solution, Weights
from pyomo_stress.methods.dispatch.ac.rounding import Positions, rounded
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.models.full_ac.scope import Flows
from pyomo_stress.progress import report
from pyomo_stress.results.state_check import losses
from pyomo_stress.solvers.run import Run

# A limit's slack costs more than all that the objective could gain by it, as a rule. Where not, a further solve tells.
PENALTIES = {"violation": 1e3, "missed": 1e2, "factor_given_up": 30.0}
_VARIABLE = {"stress": "stress", "excess": "excess", "margin": "load_factor", "losses": "losses"}
# Plans this close, relative and absolute, are equally good. An interior-point solver needs that room.
_ROOM = {"stress": (1e-4, 1e-8), "excess": (1e-4, 1e-7), "margin": (1e-6, 0), "losses": (1e-6, 1e-10)}
_MOVE = 1e-2  # of a device at full output: moving what is there comes before running a device
_TRACE = 1e-5  # the weight of ties beside the objective
_DUST = 1e-6  # of a range
_ATTEMPTS = 4
_LARGEST_OFFSET = 0.02  # p.u.; beyond this, model and flow are on different branches


def aim(task: Task, indices: Sequence[int]) -> dict[str, float]:
    """The objective's weight, which brings it near 1."""
    problem = task.problem
    if problem.objective != "losses":
        return {problem.objective: 1.0 if problem.objective == "margin" else 10.0}
    states = [(problem.hours[index] / problem.hours.sum(), problem.states[index]) for index in indices]
    before = sum(share * abs(losses(state.scenario, state.start)) for share, state in states if share)
    return {"losses": 1 / before if before > 1e-9 else 1.0}


def with_room(task: Task, value: float) -> float:
    relative, absolute = _ROOM[task.problem.objective]
    return value + relative * abs(value) + absolute if math.isfinite(value) else value


def optimise(
    task: Task, starts: Sequence[Point], sizes: Array, run: Run, level: float = -math.inf, intact: Array | None = None
) -> list[Point]:
    """Verified points for the states of ``starts``, which come back themselves if nothing better is found.

    No effort goes into a value below ``level``, so an infinite one asks for the limits alone.
    ``intact`` are the settings before these states' outages.
    """
    held = None if intact is None else np.where(task.problem.controls.corrective, np.nan, intact)
    flows, best, points = [task.flows(point, intact) for point in starts], list(starts), list(starts)
    for _ in range(_ATTEMPTS):
        program = Program(task, flows, sizes > 0, run)
        program.start_from([point.claim for point in points])
        stages = _Stages(program, program.box(sizes, held), run, level)
        all_soft = all(one.soft.all() for one in flows)
        if not stages.find_limits() and not all_soft and run.remaining:
            flows = [replace(one, soft=np.ones_like(one.soft)) for one in flows]
            continue
        if (claims := stages.finish()) is None:
            break
        points = [task.verify(one.index, claim) for one, claim in zip(flows, claims, strict=True)]
        *limits, value = _worst(best)
        if _worst(points) <= (*limits, with_room(task, with_room(task, max(value, level)))) or (
            any(point.factor_given_up for point in best) and all(point.meets_limits for point in points)
        ):
            best = points
        if all(point.meets_limits for point in points) or not run.remaining:
            break
        corrected = [_corrected(task, one, point, stages.short) for one, point in zip(flows, points, strict=True)]
        if all(new is old for new, old in zip(corrected, flows, strict=True)):
            break
        flows = corrected
    return best


def _worst(points: Sequence[Point]) -> tuple[float, ...]:
    return max(point.rank for point in points)


def _corrected(task: Task, one: Flows, point: Point, short: bool) -> Flows:
    """The model has only the ratings that were near, and its generators or its nose may differ from the flow's."""
    if point.meets_limits or point.voltage is None or point.claim.voltage is None:
        return one
    if point.overload and (more := task.loaded(point) & ~one.rated).any():
        return replace(one, rated=one.rated | more)
    offset = np.abs(point.voltage) - np.abs(point.claim.voltage)
    if short or np.abs(offset).max() > _LARGEST_OFFSET:
        return one
    required = one.required + 1.5 * point.factor_missed
    return replace(one, voltage=point.voltage, nose=point.curve or one.nose, offset=offset, required=required)


class _Stages:
    def __init__(self, program: Program, box: Box, run: Run, level: float) -> None:
        self.program, self.run, self.level, self.task = program, run, level, program.task
        self.objective, scope = self.task.problem.objective, program.scope
        self.aim = aim(self.task, [one.index for one in scope.flows])
        capacity = float(box.sizes.max(initial=0))
        self.ties = {"mvar": 1 / (capacity or 1), "movement": _MOVE if capacity else 1.0}
        self.box = box if level == math.inf else self._between(box, level, math.inf)
        self.weights = {**({} if level == math.inf else self.aim), **PENALTIES}
        # With no device the losses have no ties to speak of, and a trace of weight settles those in one solve.
        self.one_stage = self.objective == "losses" and not capacity and level == -math.inf
        if self.one_stage or Positions(scope, box).discrete.any():
            self.weights |= {name: _TRACE * weight for name, weight in self.ties.items()}
        self.found: Solution | None = None
        self.least: Solution | None = None

    @property
    def short(self) -> bool:
        return self.found is None or bool(self.found.short)

    def _between(self, box: Box, best: float, worst: float) -> Box:
        """With the objective between two values."""
        if self.objective == "margin":
            return box.with_bounds(load_factor=(-worst, -best))
        return box.with_bounds(
            **{_VARIABLE[self.objective]: (best if self.objective == "losses" else max(best, 0), worst)}
        )

    def _solve(self, weights: Weights, box: Box | None = None, start: Solution | None = None) -> Solution | None:
        return self.program.solve(weights, box or self.box, self.run, start or self.found)

    def find_limits(self) -> bool:
        """Whether the limits can be held with every position continuous."""
        report("Solving the AC model")
        self.found = self._solve(self.weights)
        if self.found is None or self.found.short:
            self.found = self.least = self._least_short() or self.found
        return not self.short

    def _least_short(self) -> Solution | None:
        # A soft band gives way before any other limit. A hard one comes first, so the others say what is out of reach.
        return self._solve(
            {"violation": 1.0, "missed": 1e2} if self.task.soft_band else {"violation": 1e2, "missed": 1.0}
        )

    def finish(self) -> list[Claim] | None:
        if self.found is None:
            return None
        priced = None if self.least or self.level == math.inf else self.found
        if Positions(self.program.scope, self.box).discrete.any():
            stern = {
                name: weight * (100 if self.least else 1)
                for name, weight in PENALTIES.items()
                if name != "factor_given_up"
            }
            self.box, self.found = rounded(self.program, self.box, self.weights | stern, self.found, self.run)
            priced = priced and self.found
            if self.found.short and self._has_continuous():
                self.found = self.least = self._least_short() or self.found
        if self.level < math.inf and self._has_continuous() and (not self.found.short or self.task.soft_band):
            self._hold_slacks()
            if self.least:
                priced = self._solve(self.aim | {"factor_given_up": PENALTIES["factor_given_up"]})
                self.found = priced or self.found
            if not self.one_stage:
                self._break_ties()
        return self.program.claims(_tidied(self.found, self.box, self.program), priced, self.aim[self.objective])

    def _has_continuous(self) -> bool:
        return (
            any((low < high).any() for low, high in (self.box.q, self.box.settings))
            or self.program.scope.responding.any()
        )

    def _hold_slacks(self) -> None:
        """From here on no limit is missed by more than now. Of a soft band, the sum of the violations is made least."""
        assert self.found is not None
        terms = self.found.terms
        missed = (0, terms["missed"] + HELD / 10 if terms["missed"] > HELD / 100 else 0)
        self.box = self.box.with_bounds(overload=missed, factor_missed=missed, stress_missed=missed)
        self.box = self.box.with_bounds(violation=(0, max(terms["violation"], 0) + HELD / 10))
        if terms["violation"] > HELD and (summed := self._solve({"total_violation": 1.0})):
            self.found, self.box = summed, self.box.with_bounds(outside=(0, summed.outside.clip(0) + HELD / 10))

    def _break_ties(self) -> None:
        assert self.found is not None
        report("Finding the least MVAr and the least moves")
        value = with_room(self.task, max(self.found.terms[self.objective], self.level))
        box = self._between(self.box, value, value)
        if self.objective == "losses":  # they are defined by an equation, and the others only from one side
            box = self._between(self.box, -math.inf, value)
        box = box.with_bounds(factor_given_up=(0, max(self.found.terms["factor_given_up"], 0) + 1e-7))
        self.found = self._solve(self.ties | {"off_rule": 100.0}, box) or self.found


def _tidied(found: Solution, box: Box, program: Program) -> Solution:
    """An interior-point solver ends a hair from each bound, from zero and from a setting that it does not move."""
    before = np.array(list(program.m.setting_before.values()), dtype=float)
    q = _snapped(found.q, *box.q, np.zeros(len(found.q)), np.minimum(box.q[1] - box.q[0], 1))
    settings = _snapped(found.settings, *box.settings, before, 10 * (box.settings[1] - box.settings[0]))
    sizes = np.where(program.scope.responding & (found.sizes > _DUST * np.minimum(box.sizes, 1)), found.sizes, 0)
    np.maximum.at(sizes := np.minimum(sizes, box.sizes), program.scope.injections.site, np.abs(q))
    return replace(found, q=q, settings=settings, sizes=sizes)


def _snapped(values: Array, low: Array, high: Array, rest: Array, scale: Array) -> Array:
    values = values.clip(low, high)
    for target in (low, high, rest.clip(low, high)):
        values = np.where(np.abs(values - target) <= _DUST * scale, target, values)
    return values + 0.0  # the sum turns −0.0 into 0.0
