"""The full AC power flow, with or without generator reactive limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from lightsim2grid.algorithm import NRSing_KLU
from scipy.sparse.linalg import splu

from pyomo_stress.grid.model import Array, Generators, Grid

_MISMATCH = 1e-10
_NEWTON_STEPS = 25
_LIMIT_TOLERANCE = 1e-8
_SWITCHING_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved operating point."""

    grid: Grid  # as solved: a generator at a reactive limit is a fixed injection here
    voltage: Array


def compensated(grid: Grid, q: Array, susceptance: Array | None = None) -> Grid:
    """The grid with a constant injection ``q`` and a shunt ``susceptance`` added at each node."""
    shunt = grid.nodes.shunt if susceptance is None else grid.nodes.shunt + 1j * susceptance
    return replace(grid, nodes=replace(grid.nodes, fixed_injection=grid.nodes.fixed_injection + 1j * q, shunt=shunt))


def solve_flow(grid: Grid, starts: Sequence[Array] = (), *, q_limits: bool = False) -> Flow | None:
    """Newton's method from each start in turn, then from the grid's own guesses. None if none converges."""
    for start in _starts(grid, starts):
        voltage = newton(grid, start)
        if voltage is not None:
            return _within_limits(grid, voltage) if q_limits else Flow(grid, voltage)
    return None


def newton(grid: Grid, start: Array, injection: Array | None = None) -> Array | None:
    """One run of Newton's method, for the grid's own injections unless others are given."""
    return Newton(grid).run(at_set_points(grid, start), grid.injection if injection is None else injection)


class Newton:
    """Newton's method on one network, set up once for many injections."""

    def __init__(self, grid: Grid) -> None:
        self.ybus, self.tolerance = grid.ybus, mismatch_tolerance(grid)
        self.reference = np.flatnonzero(grid.reference).astype(np.int32)
        self.pv = np.flatnonzero(grid.regulated & ~grid.reference).astype(np.int32)
        self.pq = np.flatnonzero(~grid.regulated).astype(np.int32)
        self.weights = grid.reference / len(self.reference)
        # NR_KLU would share the slack among several references; its single-slack twin holds each one fixed.
        self.solver = NRSing_KLU()

    def run(self, start: Array, injection: Array) -> Array | None:
        """``start`` must be at the set points."""
        if len(self.reference) == len(start):
            return start
        power, buses = np.array(injection, dtype=complex), (self.reference, self.weights, self.pv, self.pq)
        if not self.solver.compute_pf(self.ybus, start, power, *buses, _NEWTON_STEPS, self.tolerance):
            self.solver = NRSing_KLU()  # a failed one keeps its error
            return None
        solved = np.array(self.solver.get_V())
        # A node with no injection also balances at zero voltage, which is a short circuit and no solution.
        return solved if np.isfinite(solved).all() and np.abs(solved).min() > 1e-3 else None


def mismatch_tolerance(grid: Grid) -> float:
    """Rounding alone leaves a mismatch in proportion to the largest admittance."""
    return max(_MISMATCH, 1e-14 * float(np.abs(grid.ybus.data).max(initial=0)))


def angles_at(grid: Grid, magnitude: Array, start: Array) -> Array | None:
    """The angles that carry the active power if every voltage is held at ``magnitude``, whatever MVAr that takes."""
    every = np.arange(len(grid.nodes))
    nothing, unlimited = np.zeros(len(every), dtype=complex), np.full(len(every), np.inf)
    held = replace(
        grid,
        generators=Generators(
            np.full(len(every), ""), every, nothing, magnitude, -unlimited, unlimited, grid.reference
        ),
    )
    voltage = newton(held, np.exp(1j * start), grid.injection)
    return None if voltage is None else np.angle(voltage)


def at_set_points(grid: Grid, voltage: Array) -> Array:
    angle = np.angle(np.where(grid.reference, grid.nodes.v_start, voltage))
    return np.where(grid.regulated, grid.v_set, np.abs(voltage)) * np.exp(1j * angle)


def _starts(grid: Grid, given: Sequence[Array]) -> Iterator[Array]:
    yield from given
    yield grid.nodes.v_start
    yield np.exp(1j * dc_angles(grid))


def dc_angles(grid: Grid) -> Array:
    """Angles by the DC flow, with the surplus that would cover losses spread over the loads."""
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
    power = grid.injection.real - grid.nodes.shunt.real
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


def jacobian(grid: Grid, voltage: Array) -> sp.csc_matrix:
    """Rows: P at non-reference nodes, then Q at load nodes. Columns: their angles, then their magnitudes."""
    y, size = grid.ybus.tocoo(), len(voltage)
    free, load = ~grid.reference, ~grid.regulated
    angle_at = np.where(free, np.cumsum(free) - 1, -1)
    magnitude_at = np.where(load, np.cumsum(load) - 1 + free.sum(), -1)
    own = voltage * np.conj(grid.ybus @ voltage)
    mutual = voltage[y.row] * np.conj(y.data * voltage[y.col])
    row, column = np.concatenate([y.row, np.arange(size)]), np.concatenate([y.col, np.arange(size)])
    by_angle = 1j * np.concatenate([-mutual, own])
    by_magnitude = np.concatenate([mutual, own]) / np.abs(voltage)[column]
    rows = np.concatenate([angle_at[row], angle_at[row], magnitude_at[row], magnitude_at[row]])
    columns = np.concatenate([angle_at[column], magnitude_at[column]] * 2)
    values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    kept, order = (rows >= 0) & (columns >= 0), free.sum() + load.sum()
    return sp.csc_matrix((values[kept], (rows[kept], columns[kept])), shape=(order, order))


def reactive_limits(grid: Grid) -> tuple[Array, Array]:
    """The least and greatest output of each node's regulating sources together. A reference is unlimited."""
    g = grid.generators
    regulating, limited = ~np.isnan(g.v_set), grid.regulated & ~grid.reference
    return (
        np.where(limited, grid.sum_by_node(np.where(regulating, g.q_min, 0)), -np.inf),
        np.where(limited, grid.sum_by_node(np.where(regulating, g.q_max, 0)), np.inf),
    )


def beyond_limits(flow: Flow) -> Array:
    """How far each node's regulating sources are above (positive) or below (negative) their limits."""
    output = mismatch(flow.grid, flow.voltage).imag
    excess = output - np.clip(output, *reactive_limits(flow.grid))
    return np.where(np.abs(excess) > _LIMIT_TOLERANCE, excess, 0.0)


def held_at_limits(grid: Grid, side: Array) -> Grid:
    """The grid with the sources of each node fixed at their upper (``side`` > 0) or lower (< 0) limit."""
    g = grid.generators
    at = np.where(np.isnan(g.v_set), 0, side[g.node])
    q = np.select([at > 0, at < 0], [g.q_max, g.q_min], g.power.imag)
    return replace(grid, generators=replace(g, power=g.power.real + 1j * q, v_set=np.where(at != 0, np.nan, g.v_set)))


def _within_limits(grid: Grid, voltage: Array) -> Flow | None:
    """Fix every source that is beyond a limit and solve again, as MATPOWER and pandapower do; none is released."""
    flow = Flow(grid, voltage)
    for _ in range(_SWITCHING_ROUNDS):
        excess = beyond_limits(flow)
        if not excess.any():
            return flow
        held = held_at_limits(flow.grid, excess)
        solved = newton(held, flow.voltage)
        if solved is None:
            return None
        flow = Flow(held, solved)
    return None
