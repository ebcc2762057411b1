"""Continuation power flow: follow the AC solution as the load grows, to the greatest load that has one.

lightsim2grid's continuation is not used. It runs on its own LSGrid, built from equipment data, where a Grid holds
only admittances, and this one has to hold reactive limits and tell a nose from a collapse that a limit induces.

Each step predicts along the tangent and corrects with the fastest-moving unknown held, which stays regular at the nose.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse.linalg import SuperLU

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import (
    Flow,
    beyond_limits,
    held_at_limits,
    jacobian,
    mismatch,
    mismatch_tolerance,
    newton,
    reactive_limits,
)
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.physics.stability import is_stable, stable_flow
from pyomo_stress.progress import report

FACTOR_CAP = 1e6
_START_FACTORS = (1.0, 0.95, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1, 0.03, 0.01, 1e-3, 0.0)
# A step of length 1 moves no angle, no voltage and no load factor by more than these; the last two are relative.
_ANGLE_STEP, _VOLTAGE_STEP, _FACTOR_STEP = 0.2, 0.025, 0.25
_SHORTEST_STEP = 1e-5
_MOST_STEPS = 2000
_CORRECTIONS = 20
_MOST_POINTS = 100
_WRONG_SIDE = 1e-5  # p.u. by which a source that has just reached a limit may be on the wrong side of its set point


@dataclass(frozen=True, eq=False)
class Growth:
    """What one unit of the load factor adds. Factor 1 is the grid as it is."""

    load: Array  # complex, per node
    generation: Array  # active, per node

    @property
    def injection(self) -> Array:
        return self.generation - self.load

    def applied(self, grid: Grid, amount: float) -> Grid:
        added = grid.nodes.fixed_injection + amount * self.injection
        return replace(grid, nodes=replace(grid.nodes, fixed_injection=added))


@dataclass(frozen=True, eq=False)
class Curve:
    ending: str  # "nose", "limit", "cap", "stalled" or "unsolvable"
    factors: Array
    magnitudes: Array  # points × nodes
    participation: Array  # how fast each node's voltage moves at the last point, 1 at the fastest
    held: Array  # the nodes whose sources are at a reactive limit at the last point
    limiting: int = -1  # the node whose limit puts the grid on the unstable branch
    limit_factor: float = math.nan  # where it does

    @property
    def max_factor(self) -> float:
        return float(self.factors[-1]) if len(self.factors) else math.nan


@dataclass(frozen=True, eq=False)
class _Point:
    grid: Grid  # at factor 1, with the sources that have reached a limit held there
    factor: float
    voltage: Array
    factors: SuperLU
    slope: Array  # of the angles, the magnitudes and last the factor itself, by the factor

    @property
    def scale(self) -> Array:
        magnitude = np.maximum(np.abs(self.voltage[~self.grid.regulated]), 1)
        angles = np.full((~self.grid.reference).sum(), _ANGLE_STEP)
        return np.concatenate([angles, _VOLTAGE_STEP * magnitude, [_FACTOR_STEP * max(self.factor, 1e-3)]])

    @property
    def fastest(self) -> int:
        return int(np.abs(self.slope / self.scale).argmax())


@dataclass(frozen=True)
class _Refusal:
    """Why a step was not taken, and what share of it to try next."""

    ending: str
    share: float = 0.5
    node: int = -1
    beyond: _Point | None = None  # where MATPOWER's curve goes on from a limit


@dataclass
class _Record:
    """The points of a curve, thinned as they come so that memory stays bounded."""

    spacing: float = 0.2
    travelled: float = math.inf
    points: list[tuple[float, Array]] = field(default_factory=list)

    def add(self, point: _Point, step: float) -> None:
        if self.travelled < self.spacing:
            self.points.pop()
            self.travelled += step
        else:
            self.travelled = step if self.points else math.inf
        self.points.append((point.factor, np.abs(point.voltage)))
        if len(self.points) > _MOST_POINTS:
            self.points, self.spacing = self.points[::2], max(2 * self.spacing, 2)


def trace(grid: Grid, growth: Growth, starts: Sequence[Array] = (), *, q_limits: bool = False) -> Curve:
    """The upper branch from factor 1 or, if the flow has no stable solution there, from a lower one that has.

    As in MATPOWER, a source that reaches a reactive limit stays there.
    """
    point = _first_point(grid, growth, starts, q_limits)
    if point is None:
        size = len(grid.nodes)
        return Curve("unsolvable", np.empty(0), np.empty((0, size)), np.full(size, np.nan), np.zeros(size, dtype=bool))
    record = _Record()
    record.add(point, 0)
    point, end = _follow(point, growth, record, q_limits)
    limiting, limit_factor = end.node, point.factor if end.ending == "limit" else math.nan
    if end.beyond is not None:
        point, end = _follow(end.beyond, growth, record, q_limits=False)
    factors, magnitudes = (np.array(column) for column in zip(*record.points, strict=True))
    held = grid.regulated & ~point.grid.regulated
    return Curve(end.ending, factors, magnitudes, _participation(point), held, limiting, limit_factor)


def _follow(point: _Point, growth: Growth, record: _Record, q_limits: bool) -> tuple[_Point, _Refusal]:
    step, regrowth = 1.0, 2.0
    for _ in range(_MOST_STEPS):
        if point.factor >= FACTOR_CAP:
            return point, _Refusal("cap")
        outcome = _advance(point, growth, step, q_limits)
        if isinstance(outcome, _Point):
            point = outcome
            record.add(point, step)
            report(f"Following the curve: load factor {point.factor:.4f}")
            step, regrowth = min(regrowth * step, 1.0), 2.0
        elif step > _SHORTEST_STEP:
            step, regrowth = max(step * outcome.share, _SHORTEST_STEP), 1.0
        else:
            return point, outcome if outcome.ending != "limit" else _past_the_limit(point, growth, outcome)
    return point, _Refusal("stalled")


def _past_the_limit(point: _Point, growth: Growth, end: _Refusal) -> _Refusal:
    """A limit can leave the grid on the lower branch of a curve whose nose is at a higher load.

    MATPOWER follows that branch up to the nose if the voltages then retrace their path, and stops if they do not.
    The same rule keeps our figures comparable with its. The result also gives the load at the limit.
    """
    output = (mismatch(point.grid, point.voltage) - (point.factor - 1) * growth.injection).imag[end.node]
    low, high = (limit[end.node] for limit in reactive_limits(point.grid))
    side = (np.arange(len(point.voltage)) == end.node) * (1 if high - output < output - low else -1)
    grid = held_at_limits(point.grid, side)
    voltage = newton(growth.applied(grid, point.factor - 1), point.voltage)
    beyond = None if voltage is None else _point(grid, growth, point.factor, voltage)
    if beyond is None or _tangent(point) @ _tangent(beyond) >= 0:
        return end
    return replace(end, beyond=beyond)


def _tangent(point: _Point) -> Array:
    """Over every node's angle and magnitude, and the factor."""
    moves = np.concatenate([~point.grid.reference, ~point.grid.regulated, [True]])
    tangent = np.zeros(len(moves))
    tangent[moves] = point.slope
    return tangent


def _first_point(grid: Grid, growth: Growth, starts: Sequence[Array], q_limits: bool) -> _Point | None:
    # From the top down: at a light load sources reach their lower limits, and would stay there.
    for factor in _START_FACTORS:
        flow, stable = stable_flow(growth.applied(grid, factor - 1), starts, q_limits=q_limits)
        if flow is not None and stable:
            return _point(replace(grid, generators=flow.grid.generators), growth, factor, flow.voltage)
    return None


def _equations(grid: Grid, power: Array) -> Array:
    return np.concatenate([power.real[~grid.reference], power.imag[~grid.regulated]])


def _point(grid: Grid, growth: Growth, factor: float, voltage: Array) -> _Point | None:
    try:
        factors = factorise(jacobian(grid, voltage))
    except RuntimeError:  # exactly at the nose
        return None
    return _Point(grid, factor, voltage, factors, np.append(factors.solve(_equations(grid, growth.injection)), 1))


def _moved(grid: Grid, voltage: Array, change: Array) -> Array:
    angle, magnitude, angles = np.angle(voltage), np.abs(voltage), (~grid.reference).sum()
    angle[~grid.reference] += change[:angles]
    magnitude[~grid.regulated] += change[angles:-1]
    return magnitude * np.exp(1j * angle)


def _advance(point: _Point, growth: Growth, step: float, q_limits: bool) -> _Point | _Refusal:
    held = point.fastest
    reached = _corrected(point, growth, step, held)
    if reached is None:
        return _Refusal("stalled")
    # The factor's derivative by the held unknown passes through zero at the nose, almost linearly.
    turn = reached.slope[held] / point.slope[held]
    if turn <= 0:
        return _Refusal("nose", min(max(0.99 * turn / (turn - 1), 0.01), 0.9))
    if reached.factor <= point.factor or _sign(reached.factors) != _sign(point.factors):
        return _Refusal("nose")  # another part of the grid turned, unseen by the held unknown
    return _within_limits(point, reached, growth) if q_limits else reached


def _corrected(point: _Point, growth: Growth, step: float, held: int) -> _Point | None:
    """The solution a step along the tangent. The Jacobian is renewed only when the old one converges slowly."""
    grid, scale, linear = point.grid, point.scale, point
    predicted = point.slope * step * scale[held] / abs(point.slope[held])
    change, last = predicted, math.inf
    tolerance = mismatch_tolerance(grid)
    for _ in range(_CORRECTIONS):
        voltage, factor = _moved(grid, point.voltage, change), point.factor + change[-1]
        residual = _equations(grid, mismatch(grid, voltage) - (factor - 1) * growth.injection)
        error = np.abs(residual).max(initial=0)
        if error < tolerance:
            return _point(grid, growth, factor, voltage)
        if error > 0.2 * last:
            if (renewed := _point(grid, growth, factor, voltage)) is None:
                return None
            linear = renewed
        correction = np.append(-linear.factors.solve(residual), 0)
        with np.errstate(all="ignore"):
            change, last = change + correction - linear.slope * correction[held] / linear.slope[held], error
        # A solution far from the prediction may lie on another branch.
        if not np.abs((change - predicted) / scale).max() <= max(step, 1e-3):
            return None
    return None


def _sign(factors: SuperLU) -> int:
    """Of the determinant."""
    order, swaps = np.argsort(factors.perm_c)[factors.perm_r], 0
    for place in np.flatnonzero(order != np.arange(len(order))):
        while (other := order[place]) != place:
            order[place], order[other], swaps = order[other], other, swaps + 1
    return -1 if (swaps + (factors.U.diagonal() < 0).sum()) % 2 else 1


def _within_limits(last: _Point, reached: _Point, growth: Growth) -> _Point | _Refusal:
    """Hold the sources that passed a limit during the step, all at once.

    A large grid has hundreds of such events, and where each one falls matters only if the grid does not survive it.
    """
    flow = Flow(growth.applied(reached.grid, reached.factor - 1), reached.voltage)
    excess = beyond_limits(flow)
    if not excess.any():
        return reached
    side, refusal = np.zeros(len(excess)), _Refusal("limit", node=_first_to_limit(last, flow, growth, excess))
    while excess.any():
        side += np.sign(excess)
        grid = held_at_limits(flow.grid, excess)
        if (voltage := newton(grid, flow.voltage)) is None:
            return refusal
        flow = Flow(grid, voltage)
        excess = beyond_limits(flow)
    # A source that runs out lets its voltage sag. If it rises, the switch was out of turn or onto the lower branch.
    shift = np.abs(flow.voltage) - np.abs(reached.voltage)
    if (side * shift).max() > _WRONG_SIDE or np.abs(shift).max() > _VOLTAGE_STEP:
        return refusal
    point = _point(replace(reached.grid, generators=flow.grid.generators), growth, reached.factor, flow.voltage)
    if point is None:
        return refusal
    # One switch can turn only one eigenvalue, so a determinant that keeps its sign proves that none has turned.
    unturned = np.count_nonzero(side) == 1 and _sign(point.factors) == _sign(reached.factors)
    return point if unturned or is_stable(flow) else refusal


def _first_to_limit(last: _Point, flow: Flow, growth: Growth, excess: Array) -> int:
    nodes = np.flatnonzero(excess)
    before = (mismatch(last.grid, last.voltage) - (last.factor - 1) * growth.injection).imag[nodes]
    low, high = (limit[nodes] for limit in reactive_limits(flow.grid))
    room = np.abs(np.where(excess[nodes] > 0, high, low) - before)
    return int(nodes[(room / (room + np.abs(excess[nodes]))).argmin()])


def _participation(point: _Point) -> Array:
    grid, speed = point.grid, np.abs(point.slope[:-1])
    angles, moving = (~grid.reference).sum(), np.zeros(len(grid.nodes))
    moving[~grid.regulated] = speed[angles:]
    if not moving.any():  # every voltage is held, so it is an angle that runs away
        moving[~grid.reference] = speed[:angles]
    return moving / (moving.max() or 1)
