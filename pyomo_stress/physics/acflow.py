"""The full AC power flow, with or without generator reactive limits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.jacobian import Jacobian
from pyomo_stress.physics.newton import Newton
from pyomo_stress.physics.regulators import TOLERANCE, Regulators, reactive_limits, regulators_of

_SWITCHING_ROUNDS = 60
_SAME = 1e-6  # p.u. within which two solutions are one


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved operating point."""

    grid: Grid  # as solved: a generator at a reactive limit is a fixed injection here
    voltage: Array
    side: Array = None  # type: ignore[assignment]  # per node: +1 at the upper reactive limit, −1 at the lower, else 0

    def __post_init__(self) -> None:
        if self.side is None:
            object.__setattr__(self, "side", np.zeros(len(self.voltage), dtype=int))


def compensated(grid: Grid, q: Array, susceptance: Array | None = None) -> Grid:
    """The grid with a constant injection ``q`` and a shunt ``susceptance`` added at each node."""
    shunt = grid.nodes.shunt if susceptance is None else grid.nodes.shunt + 1j * susceptance
    return replace(grid, nodes=replace(grid.nodes, fixed_injection=grid.nodes.fixed_injection + 1j * q, shunt=shunt))


def solve_flow(grid: Grid, starts: Sequence[Array] = (), *, q_limits: QLimits = False) -> Flow | None:
    """Newton's method from each start in turn, then from the grid's own guesses. None if none converges."""
    return next(flows_from(grid, first_guesses(grid, starts), q_limits), None)


def flows_from(grid: Grid, starts: Iterable[Array], q_limits: QLimits) -> Iterator[Flow]:
    """The solutions to which the starts lead, each as it is found."""
    regulators, unlimited = regulators_of(grid, q_limits), list[Array]()
    for start in starts:
        side = regulators.side_at(np.abs(start), mismatch(grid, start).imag)
        if side.any() and (solved := regulated_flow(grid, regulators, start, side)):
            yield Flow(held_at_limits(grid, solved[1]), *solved)
        voltage = newton(grid, start)
        if voltage is None or any(np.abs(voltage - known).max() < _SAME for known in unlimited):
            continue
        unlimited.append(voltage)
        if solved := regulated_flow(grid, regulators, voltage, 0 * side) if q_limits else (voltage, 0 * side):
            yield Flow(held_at_limits(grid, solved[1]), *solved)


def regulated_flow(grid: Grid, regulators: Regulators, start: Array, side: Array) -> tuple[Array, Array] | None:
    """The voltages and sides that keep the generator rule, from a guess at both.

    All sources that break the rule switch at once. That can overshoot or go round in circles, so a second try
    switches only the worst of them each time.
    """
    first = _flow_at_sides(grid, regulators, start, side)
    for share_of_worst in (0.0,) if regulators.latching.any() else (0.0, 0.5):
        voltage, sides, tried = first, side, {side.tobytes()}
        while voltage is not None and len(tried) <= _SWITCHING_ROUNDS:
            magnitude, output = np.abs(voltage), mismatch(grid, voltage).imag
            room = regulators.room(sides, magnitude, output, regulators.locked(sides))
            if room.min() >= -TOLERANCE:
                return voltage, regulators.named(sides, magnitude)
            sides = regulators.switched(sides, output, room < min(-TOLERANCE, share_of_worst * room.min()))
            if sides.tobytes() in tried:
                break
            tried.add(sides.tobytes())
            voltage = _flow_at_sides(grid, regulators, voltage, sides)
    return None


def _flow_at_sides(grid: Grid, regulators: Regulators, start: Array, side: Array) -> Array | None:
    holding = regulators.holding(side)
    start = _with_magnitudes(grid, start, np.where(holding, regulators.v_set, np.abs(start)))
    return Newton(grid, holding).run(start, grid.injection + 1j * regulators.fixed_output(side))


def newton(grid: Grid, start: Array, injection: Array | None = None) -> Array | None:
    """One run of Newton's method, for the grid's own injections unless others are given."""
    return Newton(grid).run(at_set_points(grid, start), grid.injection if injection is None else injection)


def angles_at(grid: Grid, magnitude: Array, start: Array) -> Array | None:
    """The angles that carry the active power if every voltage is held at ``magnitude``, whatever MVAr that takes."""
    every = np.ones(len(grid.nodes), dtype=bool)
    voltage = Newton(grid, every).run(_with_magnitudes(grid, np.exp(1j * start), magnitude), grid.injection)
    return None if voltage is None else np.angle(voltage)


def at_set_points(grid: Grid, voltage: Array) -> Array:
    return _with_magnitudes(grid, voltage, np.where(grid.regulated, grid.v_set, np.abs(voltage)))


def _with_magnitudes(grid: Grid, voltage: Array, magnitude: Array) -> Array:
    return magnitude * np.exp(1j * np.angle(np.where(grid.reference, grid.nodes.v_start, voltage)))


def first_guesses(grid: Grid, given: Sequence[Array]) -> Iterator[Array]:
    """Those given, the state saved with the case, the DC flow, and a flat start."""
    yield from given
    yield grid.nodes.v_start
    yield np.exp(1j * dc_angles(grid))
    yield np.exp(1j * dc_angles(grid, loaded=False))


def dc_angles(grid: Grid, *, loaded: bool = True) -> Array:
    """Angles by the DC flow, with the surplus that would cover losses spread over the loads.

    Unless it is ``loaded``, they are only the turns that transformers and references give.
    """
    b, size = grid.branches, len(grid.nodes)
    weight = np.abs(b.y_ft) * np.where((b.y_ft + b.y_tf).imag < 0, -1, 1)
    shift = np.angle(b.y_ft * b.y_tf.conj()) / 2
    # The halved angle is known only to 180 degrees. Resistance is not negative and reactance seldom is.
    turned = (np.abs(shift) > np.pi / 12) & ((b.y_ft * np.exp(-1j * shift) * b.y_tt.conj()).real > 0)
    shift = np.where(turned, shift - np.pi * np.sign(shift), shift)
    weight = np.where(np.abs(shift) > np.pi / 12, np.abs(weight), weight)
    rows = np.arange(len(b))
    incidence = sp.csr_matrix(
        (np.repeat([1.0, -1.0], len(b)), (np.tile(rows, 2), np.concatenate([b.from_node, b.to_node]))), (len(b), size)
    )
    laplacian = (incidence.T @ sp.diags(weight) @ incidence).tocsr()
    power = (grid.injection.real - grid.nodes.shunt.real) * loaded
    demand = np.maximum(grid.nodes.load.real, 0)
    if 0 < power.sum() < 0.1 * demand.sum():
        power = power - power.sum() * demand / demand.sum()
    angle = np.where(grid.reference, np.angle(grid.nodes.v_start), 0.0)
    free = ~grid.reference
    balance = power + incidence.T @ (weight * shift) - laplacian @ angle
    try:
        angle[free] = splu(laplacian[free][:, free].tocsc()).solve(balance[free])
    except RuntimeError:  # reactances that cancel exactly
        return np.angle(grid.nodes.v_start)
    return angle


def mismatch(grid: Grid, voltage: Array) -> Array:
    """What each node sends into the network beyond its set injection: at a solution, its regulating sources' share."""
    return voltage * np.conj(grid.ybus @ voltage) - grid.injection


def jacobian(grid: Grid, voltage: Array, holding: Array | None = None) -> sp.csc_matrix:
    """Rows: P at non-reference nodes, then Q at load nodes. Columns: their angles, then their magnitudes."""
    load = ~(grid.regulated if holding is None else holding)
    unknowns = np.concatenate([2 * np.flatnonzero(~grid.reference), 2 * np.flatnonzero(load) + 1])
    return Jacobian(grid.ybus, unknowns).at(voltage)


def beyond_limits(flow: Flow) -> Array:
    """How far each node's regulating sources are above (positive) or below (negative) their limits."""
    output = mismatch(flow.grid, flow.voltage).imag
    excess = output - np.clip(output, *reactive_limits(flow.grid))
    return np.where(np.abs(excess) > TOLERANCE, excess, 0.0)


def held_at_limits(grid: Grid, side: Array) -> Grid:
    """The grid with the sources of each node fixed at their upper (``side`` > 0) or lower (< 0) limit."""
    if not side.any():
        return grid
    g = grid.generators
    at = np.where(np.isnan(g.v_set), 0, side[g.node])
    q = np.select([at > 0, at < 0], [g.q_max, g.q_min], g.power.imag)
    return replace(grid, generators=replace(g, power=g.power.real + 1j * q, v_set=np.where(at != 0, np.nan, g.v_set)))
