"""What a call asks of each state, and the check of a claim against that."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.models.full_ac.scope import Flows
from pyomo_stress.physics.continuation import Curve
from pyomo_stress.physics.screening import Solution
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.loadability import load_curve
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.results.schema import LIMIT_TOLERANCE, RATING_TOLERANCE
from pyomo_stress.results.state_check import Check, check_state, loading, losses
from pyomo_stress.results.state_figures import stress_of

_SAFETY = 5e-5  # of a required load factor, which is above the continuation's own error
_CLEAR_OF_THE_NOSE = 1.05
_FAR_BEYOND = 1.15  # times the required factor, from which a nose stays out of the model until a check asks for it
_STRESS_TOLERANCE = 1e-7
_NEARLY_LOADED = 0.8  # of a rating, from which it is a row of the model at once
FEW_STATES = 20  # with more, one flow at the load asked for stands in for a whole curve


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    max_stress: float | None = None
    _kept: dict[int, float] = field(default_factory=dict)

    @property
    def is_worst_case(self) -> bool:
        """Whether the objective is that of the worst state. The losses are a mean instead."""
        return self.problem.objective != "losses"

    @property
    def soft_band(self) -> bool:
        return self.problem.soft_band and self.max_stress is None

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """Of each site, a bank's ending on whole steps."""
        s = self.problem.sites
        step = np.where(s.step > 0, s.step, 1)
        fewest, most = whole_steps(s.q_min, s.q_max, step)
        return np.where(s.step > 0, fewest * step, s.q_min), np.where(s.step > 0, most * step, s.q_max)

    @cached_property
    def capacity(self) -> Array:
        return np.maximum(-self.ranges[0], self.ranges[1])

    def within(self, sizes: Array) -> tuple[Array, Array]:
        """The ranges with a device only where its size is above zero, and no larger than that."""
        (low, high), step = self.ranges, self.problem.sites.step
        size = np.minimum(sizes, self.capacity)
        size = np.where(step > 0, np.floor(size / np.where(step > 0, step, 1) + 1e-9) * step, size)
        return np.clip(-size, low, high) * (sizes > 0), np.clip(size, low, high) * (sizes > 0)

    def idle(self, sizes: Array) -> Claim:
        """Every device as near to zero as it can be, and every control where it is."""
        q = np.clip(0, *self.within(sizes)) + 0.0
        return Claim(q, np.full(len(self.problem.controls), np.nan), np.abs(q))

    def required(self, index: int) -> float:
        return self.problem.required_factor(self.problem.states[index]) or math.nan

    def kept(self, index: int) -> float:
        """The load factor that a plan for the least stress should keep, where lower voltages could lower the stress.

        Set points and taps move V*, so under them an intact state keeps the margin that it has. A state with no flow
        of its own has a V* far below its band, and would be set right at its nose.
        """
        problem, state = self.problem, self.problem.states[index]
        if problem.objective not in ("stress", "excess"):
            return math.nan
        if state.before is None:
            return _CLEAR_OF_THE_NOSE
        if not len(problem.controls) or state.outage:
            return math.nan
        if index not in self._kept:
            curve = load_curve(problem, state, np.zeros(len(problem.sites)))
            self._kept[index] = curve.max_factor if curve.ending in ("nose", "limit") else math.nan
        return self._kept[index]

    def has_nose(self, index: int) -> bool:
        return self.problem.objective == "margin" or not math.isnan(np.fmax(self.required(index), self.kept(index)))

    def curve(self, index: int, claim: Claim, start: Array | None) -> Curve:
        return load_curve(self.problem, self.problem.states[index], claim.q, claim.settings, claim.sizes, start)

    def flows(self, point: Point, origin: Array | None = None, *, aimed: bool = True) -> Flows:
        """A state for the model, started from a point. The band is soft where that point is outside it."""
        index, state = point.index, self.problem.states[point.index]
        start = state.start if point.voltage is None else point.voltage
        soft = (point.voltage is None) | (state.violation(start, np.ones(len(start), dtype=bool)) != 0)
        nose = (point.curve or self.curve(index, point.claim, start)) if self.has_nose(index) else None
        required, kept = (factor * (1 + _SAFETY) for factor in (self.required(index), self.kept(index)))
        counts = aimed and (self.problem.objective == "margin" or not math.isnan(kept))
        if nose is not None and not counts and (math.isnan(required) or nose.max_factor > _FAR_BEYOND * required):
            nose = None
        return Flows(index, start, soft, self.loaded(point), nose, required, kept, origin)

    def loaded(self, point: Point) -> Array:
        """The branches that are near their ratings."""
        problem, state = self.problem, self.problem.states[point.index]
        grid = problem.controls.applied(state.grid(), point.claim.settings)
        if not problem.ratings or point.voltage is None:
            return np.full(len(grid.branches), problem.ratings)
        return loading(grid, point.voltage, state) > _NEARLY_LOADED

    def verify(self, index: int, claim: Claim, enough: float = -math.inf, flow: Solution | None = None) -> Point:
        """A value below ``enough`` need not be found exactly. ``flow`` is the state's, if it is already solved."""
        problem, state = self.problem, self.problem.states[index]
        check = check_state(problem, state, claim.q, claim.settings, claim.voltage, flow)
        if check.flow is None or not check.stable:
            return Point(index, claim, None)
        point = Point(
            index,
            claim,
            check.flow.voltage,
            value=losses(check.grid, check.flow.voltage) if problem.objective == "losses" else enough,
            violation=check.violation,
            overload=check.overload * (check.overload > RATING_TOLERANCE),
            q_excess=check.q_excess * (check.q_excess > LIMIT_TOLERANCE),
        )
        if (problem.objective in ("stress", "excess") and enough < math.inf) or self.max_stress is not None:
            figures = dict(
                zip(("stress", "excess"), np.nan_to_num(stress_of(state, check), nan=np.inf).tolist(), strict=True)
            )
            missed = 0.0 if self.max_stress is None else figures["stress"] - self.max_stress
            value = figures.get(problem.objective, point.value)
            point = replace(point, value=value, stress_missed=missed if missed > _STRESS_TOLERANCE else 0.0)
        return self._with_margin(point, check, enough) if self.has_nose(index) else point

    def _with_margin(self, point: Point, check: Check, enough: float) -> Point:
        problem, required = self.problem, self.required(point.index)
        kept = self.kept(point.index) if enough < math.inf else math.nan
        asked = np.nanmax([required, kept, -enough if problem.objective == "margin" else 1.0, 1.0])
        if asked == 1 and enough == math.inf:
            return point
        if len(problem.states) > FEW_STATES and asked < math.inf and self._carries(check, asked):
            return point
        curve = self.curve(point.index, point.claim, point.voltage)
        factor = float(np.nan_to_num(curve.max_factor))
        return replace(
            point,
            value=-factor if problem.objective == "margin" else point.value,
            factor_missed=float(np.fmax(required - factor, 0)),
            factor_given_up=float(np.fmax(kept - factor, 0)),
            load_factor=factor,
            curve=curve,
        )

    def _carries(self, check: Check, factor: float) -> bool:
        """Whether there is a stable flow at this load factor, with the devices as they are set."""
        assert check.flow is not None
        grid = replace(check.flow.grid, generators=check.grid.generators)
        loaded = make_growth(check.grid, self.problem.direction).applied(grid, factor - 1)
        return bool(stable_flow(loaded, [check.flow.voltage], q_limits=self.problem.q_limits)[1])
