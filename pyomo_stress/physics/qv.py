"""The QV curve of a node: the MVAr that a source there must inject to hold each voltage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import Flow, first_guesses, mismatch, regulated_flow
from pyomo_stress.physics.regulators import Regulators, regulators_of
from pyomo_stress.physics.stability import is_stable_holding

_STEP, _SHORTEST_STEP = 0.035, 1e-4  # p.u.
_LOWEST, _ABOVE = 0.1, 0.1  # the curve runs from this voltage to this far above the starting one, or above 1 p.u.
_POINTS_PAST_BOTTOM = 3
_REFINEMENTS = 4
_START_VOLTAGES = (1.0, 1.1, 0.9, 1.2, 0.8)


@dataclass(frozen=True, eq=False)
class QvCurve:
    voltage: Array  # rising
    q: Array
    has_bottom: bool  # False if the curve is still falling where it ends


@dataclass(frozen=True, eq=False)
class _Point:
    held: float
    q: float
    voltage: Array
    side: Array


@dataclass(frozen=True, eq=False)
class _Sweep:
    grid: Grid
    node: int
    regulators: Regulators

    def solved(self, held: float, start: Array, side: Array) -> _Point | None:
        side = np.where(np.arange(len(side)) == self.node, 0, side)
        found = regulated_flow(self.grid, self.regulators.forcing(self.node, held), start, side)
        return None if found is None else _Point(held, mismatch(self.grid, found[0])[self.node].imag, *found)

    def moved(self, point: _Point, held: float) -> _Point | None:
        return self.solved(held, point.voltage, point.side)

    def is_stable(self, point: _Point) -> bool:
        holding = self.regulators.forcing(self.node, point.held).holding(point.side)
        return is_stable_holding(self.grid, point.voltage, holding)

    def walk(self, first: _Point, step: float, goes_on: Callable[[list[_Point]], bool]) -> list[_Point]:
        """Testing stability costs more than a step, so each point is tested only if the last one fails."""
        for careful in (False, True):
            points, length = [first], step
            while abs(length) > _SHORTEST_STEP and goes_on(points):
                reached = self.moved(points[-1], points[-1].held + length)
                if reached is None or (careful and not self.is_stable(reached)):
                    length /= 2
                else:
                    points.append(reached)
            if self.is_stable(points[-1]):
                break
        return points


def qv_curve(grid: Grid, node: int, flow: Flow | None, guess: Array, *, q_limits: QLimits) -> QvCurve:
    """Around the operating point ``flow``. Without one the curve may still exist, wholly above zero.

    The node's own regulating sources stay at their output in ``flow``, so the curve crosses zero there.
    """
    sweep = _Sweep(grid, node, regulators_of(grid, q_limits))
    first = _first_point(sweep, flow, guess)
    if first is None:
        return QvCurve(np.empty(0), np.empty(0), False)
    top = max(first.held, 1) + _ABOVE
    points = sweep.walk(first, _STEP, lambda points: points[-1].held < top)[::-1]
    points += sweep.walk(first, -_STEP, _descends)[1:]
    has_bottom = _refine_bottom(sweep, points)
    voltage, q = np.array([(point.held, point.q) for point in reversed(points)]).T
    return QvCurve(voltage, q - (0 if flow is None else first.q), has_bottom)


def _descends(points: list[_Point]) -> bool:
    recent = [point.q for point in points[-_POINTS_PAST_BOTTOM - 1 :]]
    risen = len(recent) > _POINTS_PAST_BOTTOM and bool((np.diff(recent) > 0).all())
    return points[-1].held - _STEP > _LOWEST and not risen


def _first_point(sweep: _Sweep, flow: Flow | None, guess: Array) -> _Point | None:
    if flow is not None:
        return sweep.solved(abs(flow.voltage[sweep.node]), flow.voltage, flow.side)
    starts = list(first_guesses(sweep.grid, [guess]))
    for voltage in _START_VOLTAGES:
        for start in starts:
            point = sweep.solved(voltage, start, np.zeros(len(guess), dtype=int))
            if point is not None and sweep.is_stable(point):
                return point
    return None


def _refine_bottom(sweep: _Sweep, points: list[_Point]) -> bool:
    """Add points around the lowest one, to points in order of falling voltage. A limit can put a corner there."""
    for _ in range(_REFINEMENTS):
        lowest = int(np.argmin([point.q for point in points]))
        if lowest in (0, len(points) - 1):
            return False
        for below in (lowest + 1, lowest):
            upper = points[below - 1]
            if middle := sweep.moved(upper, (upper.held + points[below].held) / 2):
                points.insert(below, middle)
    return True
