"""The QV curve of a node: the MVAr that a source there must inject to hold each voltage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from pyomo_stress.grid.model import Array, Generators, Grid
from pyomo_stress.physics.acflow import Flow, beyond_limits, held_at_limits, mismatch, newton
from pyomo_stress.physics.stability import is_stable, stable_flow

_STEP, _SHORTEST_STEP = 0.02, 1e-4  # p.u.
_LOWEST, _ABOVE = 0.1, 0.1  # the curve runs from this voltage to this far above the starting one, or above 1 p.u.
_POINTS_PAST_BOTTOM = 5
_START_VOLTAGES = (1.0, 1.1, 0.9, 1.2, 0.8)


@dataclass(frozen=True, eq=False)
class QvCurve:
    voltage: Array  # rising
    q: Array
    has_bottom: bool  # False if the curve is still falling where it ends


@dataclass(frozen=True, eq=False)
class _Sweep:
    node: int
    q_limits: bool

    def voltage(self, flow: Flow) -> float:
        return float(flow.grid.v_set[self.node])

    def q(self, flow: Flow) -> float:
        return float(mismatch(flow.grid, flow.voltage)[self.node].imag)

    def moved(self, flow: Flow, voltage: float) -> Flow | None:
        """The neighbouring stable solution. Sources that reach a limit stay there, as on the way to the nose."""
        grid, start = _holding(flow.grid, self.node, voltage), flow.voltage
        while (solved := newton(grid, start)) is not None:
            excess = beyond_limits(flow := Flow(grid, solved))
            if not (self.q_limits and excess.any()):
                return flow if is_stable(flow) else None
            grid, start = held_at_limits(grid, excess), solved
        return None

    def walk(self, flow: Flow, step: float, goes_on: Callable[[list[Flow]], bool]) -> list[Flow]:
        flows = [flow]
        while abs(step) > _SHORTEST_STEP and goes_on(flows):
            if (reached := self.moved(flows[-1], self.voltage(flows[-1]) + step)) is None:
                step /= 2
            else:
                flows.append(reached)
        return flows


def qv_curve(grid: Grid, node: int, flow: Flow | None, guess: Array, *, q_limits: bool) -> QvCurve:
    """Around the operating point ``flow``. Without one the curve may still exist, wholly above zero.

    The node's own regulating sources stay at their output in ``flow``, so the curve crosses zero there.
    """
    sweep = _Sweep(node, q_limits)
    first = _first_flow(grid, node, flow, guess, q_limits)
    if first is None:
        return QvCurve(np.empty(0), np.empty(0), False)
    top = max(sweep.voltage(first), 1) + _ABOVE

    def descends(flows: list[Flow]) -> bool:
        recent = [sweep.q(flow) for flow in flows[-_POINTS_PAST_BOTTOM - 1 :]]
        risen = len(recent) > _POINTS_PAST_BOTTOM and bool((np.diff(recent) > 0).all())
        return sweep.voltage(flows[-1]) - _STEP > _LOWEST and not risen

    flows = sweep.walk(first, _STEP, lambda flows: sweep.voltage(flows[-1]) < top)[::-1]
    flows += sweep.walk(first, -_STEP, descends)[1:]
    has_bottom = _refine_bottom(sweep, flows)
    voltage, q = np.array([(sweep.voltage(flow), sweep.q(flow)) for flow in reversed(flows)]).T
    return QvCurve(voltage, q - (0 if flow is None else sweep.q(first)), has_bottom)


def _first_flow(grid: Grid, node: int, flow: Flow | None, guess: Array, q_limits: bool) -> Flow | None:
    if flow is not None:
        return Flow(_holding(flow.grid, node, abs(flow.voltage[node])), flow.voltage)
    for voltage in _START_VOLTAGES:
        found, stable = stable_flow(_holding(grid, node, voltage), [guess], q_limits=q_limits)
        if stable:
            return found
    return None


def _refine_bottom(sweep: _Sweep, flows: list[Flow]) -> bool:
    """Add points around the lowest one, to flows in order of falling voltage. A limit can put a corner there."""
    for _ in range(3):
        lowest = int(np.argmin([sweep.q(flow) for flow in flows]))
        if lowest in (0, len(flows) - 1):
            return False
        for below in (lowest + 1, lowest):
            upper = flows[below - 1]
            if middle := sweep.moved(upper, (sweep.voltage(upper) + sweep.voltage(flows[below])) / 2):
                flows.insert(below, middle)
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
