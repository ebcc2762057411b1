"""The QV curve of a node: the MVAr that a source there must inject to hold each voltage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from pyomo_stress.grid.model import Array, Generators, Grid
from pyomo_stress.physics.acflow import Flow, beyond_limits, held_at_limits, mismatch, newton
from pyomo_stress.physics.stability import is_stable, stable_flow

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
    """Holds no Grid, which would keep an admittance matrix alive for every point."""

    held: float
    q: float
    generators: Generators
    voltage: Array


@dataclass(frozen=True, eq=False)
class _Sweep:
    grid: Grid
    node: int
    q_limits: bool

    def point(self, flow: Flow) -> _Point:
        q = mismatch(flow.grid, flow.voltage)[self.node].imag
        return _Point(flow.grid.v_set[self.node], q, flow.grid.generators, flow.voltage)

    def is_stable(self, point: _Point) -> bool:
        return is_stable(Flow(replace(self.grid, generators=point.generators), point.voltage))

    def moved(self, point: _Point, held: float) -> _Point | None:
        """The neighbouring solution. Sources that reach a limit stay there, as on the way to the nose."""
        grid, start = _holding(replace(self.grid, generators=point.generators), self.node, held), point.voltage
        while (solved := newton(grid, start)) is not None:
            excess = beyond_limits(flow := Flow(grid, solved))
            if not (self.q_limits and excess.any()):
                return self.point(flow)
            grid, start = held_at_limits(grid, excess), solved
        return None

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


def qv_curve(grid: Grid, node: int, flow: Flow | None, guess: Array, *, q_limits: bool) -> QvCurve:
    """Around the operating point ``flow``. Without one the curve may still exist, wholly above zero.

    The node's own regulating sources stay at their output in ``flow``, so the curve crosses zero there.
    """
    start = _first_flow(grid, node, flow, guess, q_limits)
    if start is None:
        return QvCurve(np.empty(0), np.empty(0), False)
    sweep = _Sweep(grid, node, q_limits)
    first = sweep.point(start)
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


def _first_flow(grid: Grid, node: int, flow: Flow | None, guess: Array, q_limits: bool) -> Flow | None:
    if flow is not None:
        return Flow(_holding(flow.grid, node, abs(flow.voltage[node])), flow.voltage)
    for voltage in _START_VOLTAGES:
        found, stable = stable_flow(_holding(grid, node, voltage), [guess], q_limits=q_limits)
        if stable:
            return found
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


def _holding(grid: Grid, node: int, voltage: float) -> Grid:
    """The grid with the node's voltage held by an unlimited source."""
    g = grid.generators
    if not grid.regulated[node]:
        source = Generators(*(np.array([value]) for value in ("", node, 0j, voltage, -np.inf, np.inf, False)))
        g = Generators(*(np.append(getattr(g, c.name), getattr(source, c.name)) for c in fields(g)))
    own = (g.node == node) & ~np.isnan(g.v_set)
    v_set, q_min, q_max = np.where(own, [[voltage], [-np.inf], [np.inf]], [g.v_set, g.q_min, g.q_max])
    return replace(grid, generators=replace(g, v_set=v_set, q_min=q_min, q_max=q_max))
