"""Continuation power flow: follow the AC solution as the load grows, to the greatest load that has one."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.jacobian import to_polar
from pyomo_stress.physics.path import Path, Point
from pyomo_stress.physics.regulators import Responders, regulators_of
from pyomo_stress.physics.screening import Solution, solution_of
from pyomo_stress.physics.stepping import SHORTEST, Step, advance, tangent_of
from pyomo_stress.progress import report

FACTOR_CAP = 1e6
COLLAPSES = ("nose", "limit")
_START_FACTORS = (1.0, 0.95, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1, 0.03, 0.01, 1e-3, 0.0)
# The longest step where only the end of the curve matters, by the generator rule. Where limits latch, the end depends
# on the way there, so no step may pass over one.
_STRIDE: dict[QLimits, float] = {False: 4.0, True: 2.0, "matpower": 1.0}
_MOST_STEPS = 2000
_MOST_POINTS = 100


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
class Climb:
    """A curve to follow. It holds all that another process needs."""

    grid: Grid
    growth: Growth
    starts: Sequence[Array] = ()
    q_limits: QLimits = False
    # These hold the voltages that they have at factor 1. Without a solution there they keep their settings.
    devices: Responders | None = None
    flow: Solution | None = None  # at factor 1, if that has been tried already
    seconds: float = math.inf  # that it may take


@dataclass(frozen=True)
class End:
    ending: str
    factor: float
    critical: int = -1  # the node whose voltage moves fastest there


@dataclass(frozen=True, eq=False)
class Curve:
    """The arrays from ``voltage`` on are per node, at the last point."""

    ending: str  # "nose", "limit", "cap", "stalled", "unsolvable", or "late" if the deadline came first
    factors: Array
    magnitudes: Array  # points × nodes
    voltage: Array
    side: Array  # +1 where sources or responding devices are at their upper limit, −1 at their lower one, else 0
    output: Array  # reactive, of regulating sources and responding devices
    participation: Array  # how fast the voltage moves, 1 at the fastest
    sensitivity: Array  # of the greatest factor to a constant reactive injection; zero if there is no collapse
    limiting: int = -1  # the node whose limit puts the grid on the unstable branch
    limit_factor: float = math.nan  # where it does

    @property
    def max_factor(self) -> float:
        return float(self.factors[-1]) if len(self.factors) else math.nan

    @property
    def end(self) -> End:
        return End(self.ending, self.max_factor, int(self.participation.argmax()) if self.ending in COLLAPSES else -1)


@dataclass
class _Record:
    """The points of a curve, thinned as they come so that memory stays bounded."""

    spacing: float = 0.2
    travelled: float = math.inf
    points: list[tuple[float, Array]] = field(default_factory=list)

    def add(self, point: Point, step: float) -> None:
        if self.travelled < self.spacing:
            self.points.pop()
            self.travelled += step
        else:
            self.travelled = step if self.points else math.inf
        self.points.append((point.factor, point.magnitude.copy()))
        if len(self.points) > _MOST_POINTS:
            self.points, self.spacing = self.points[::2], max(2 * self.spacing, 2)


def end_of(climb: Climb) -> End:
    return trace(climb, fine=False).end


def trace(climb: Climb, *, fine: bool = True) -> Curve:
    """The upper branch from factor 1 or, if the flow has no stable solution there, from a lower one that has.

    Unless the curve is to be ``fine`` enough to draw, its end is reached in a few long steps.
    """
    grid, q_limits, deadline = climb.grid, climb.q_limits, time.perf_counter() + climb.seconds
    first = _first_point(climb, deadline)
    if first is None:
        unknown, zero = np.full(len(grid.nodes), np.nan), np.zeros(len(grid.nodes))
        ending, no_points = "late" if time.perf_counter() > deadline else "unsolvable", np.empty((0, len(zero)))
        return Curve(ending, np.empty(0), no_points, unknown + 0j, zero.astype(int), unknown, unknown, zero)
    record = _Record()
    record.add(first, 0)
    end = limit = _follow(first, record, 1.0 if fine else _STRIDE[q_limits], deadline, shown=fine)
    if q_limits == "matpower" and (beyond := _past_the_limit(limit)) is not None:
        end = _follow(beyond, record, 1.0, deadline, shown=fine)
    point, (factors, magnitudes) = end.point, (np.array(column) for column in zip(*record.points, strict=True))
    responding = ~np.isnan(point.path.regulators.v_set)
    return Curve(
        end.ending,
        factors,
        magnitudes,
        point.voltage,
        point.path.regulators.named(point.piece.side, point.magnitude),
        point.output + (0 if climb.devices is None else climb.devices.setting * responding),
        _participation(end.before or point),
        _sensitivity(end),
        *((limit.switched, limit.point.factor) if limit.ending == "limit" else ()),
    )


def _first_point(climb: Climb, deadline: float) -> Point | None:
    # From the top down: at a light load, sources that latch would reach their lower limits and stay there.
    for factor in _START_FACTORS:
        if time.perf_counter() > deadline:
            break
        flow = climb.flow if factor == 1 and climb.flow else _flow_at(climb, factor)
        if flow.voltage is not None and flow.stable:
            regulators = regulators_of(climb.grid, climb.q_limits)
            if climb.devices is not None and factor == 1:
                regulators = regulators.joined_by(climb.devices, np.abs(flow.voltage), flow.side)
            path = Path(climb.grid, climb.growth.injection, regulators)
            point = Point(path, path.piece(flow.side), np.append(to_polar(flow.voltage), factor))
            if point.tangent is not None:
                return point
    return None


def _flow_at(climb: Climb, factor: float) -> Solution:
    grid = climb.grid if factor == 1 else climb.growth.applied(climb.grid, factor - 1)
    return solution_of(grid, climb.starts, climb.q_limits)


def _follow(first: Point, record: _Record, longest: float, deadline: float, *, shown: bool) -> Step:
    last, length, regrowth = Step(first), longest, 2.0
    for _ in range(_MOST_STEPS):
        if last.point.factor >= FACTOR_CAP:
            return Step(last.point, "cap")
        if time.perf_counter() > deadline:
            return Step(last.point, "late")
        if (step := advance(last, length)) is not None:
            record.add(step.point, length)
            if step.ending:
                return step
            if shown:
                report(f"Following the curve: load factor {step.point.factor:.4f}")
            last, length, regrowth = step, min(regrowth * length, longest), 2.0
        elif length > SHORTEST:
            length, regrowth = length / 2, 1.0
        else:
            break
    return Step(last.point, "stalled")


def _past_the_limit(end: Step) -> Point | None:
    """A limit can leave the grid on the lower branch of a curve whose nose is at a higher load.

    MATPOWER follows that branch up to the nose if the voltages then retrace their path, and stops if they do not.
    """
    point, path = end.point, end.point.path
    if end.before is None or not path.regulators.latching[end.switched]:
        return None
    if tangent_of(end.before).slope @ tangent_of(point).slope >= 0:
        return None
    side, limits = point.piece.side, path.regulators
    low, high = np.where(side != 0, [limits.low, limits.high], [[-np.inf], [np.inf]])
    frozen = Path(path.grid, path.growth, replace(limits, low=low, high=high, latching=side != 0))
    return Point(frozen, point.piece, point.position)


def _participation(point: Point) -> Array:
    angles, magnitudes = np.abs(tangent_of(point).slope[:-1]).reshape(-1, 2).T
    moving = magnitudes if magnitudes.any() else angles  # where every voltage is held, it is an angle that runs away
    return moving / (moving.max() or 1)


def _sensitivity(end: Step) -> Array:
    """How the load factor moves with each injection while one entry of the position stays as it is.

    At a nose that is the fastest entry, and the weights are the Jacobian's left null vector. At a limit it is the
    voltage of the source that sits both there and at its set point.
    """
    point = end.point
    if end.ending not in COLLAPSES:
        return np.zeros(len(point.voltage))
    if end.before is not None and point.piece.holding[end.switched]:
        point = end.before
    entry = np.zeros(2 * len(point.voltage))
    entry[2 * end.switched + 1 if end.ending == "limit" else np.abs(tangent_of(point).slope[:-1]).argmax()] = 1
    weights = tangent_of(point).factors.solve(entry, "T")
    return -weights[1::2] / (weights @ point.path.growth.view(float))
