"""The AC flows after many outages of one grid.

Most outages move the voltages little. They are solved together by the chord method: Newton's, but on the Jacobian at
the intact grid's voltages. It is repelled by a solution beyond a nose, so converging also shows the solution to be
stable. What it does not settle gets Newton's method and the test of stability, one outage at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain
from threading import Lock

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import Flow, compensated, held_at_limits
from pyomo_stress.physics.compensation import Compensated, Ends, Intact
from pyomo_stress.physics.newton import mismatch_tolerance
from pyomo_stress.physics.parallel import threaded
from pyomo_stress.physics.regulators import TOLERANCE, Regulators, regulators_of
from pyomo_stress.physics.removal import Removal
from pyomo_stress.physics.stability import stable_flow

_FEWEST = 8  # outages that repay the shared factorisation
_BATCH_ENTRIES = 150_000  # nodes × outages at a time, so that the arrays stay in the processor's cache
_ITERATIONS = 30
_SLOW = 0.7  # the mismatch must fall to this share in each iteration, on average
_LARGEST_STEP = 0.5  # in radians, or relative
_SWITCHING_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Case:
    """One outage. The arrays are per node of the intact grid."""

    removal: Removal
    q: Array | None = None  # constant injections and
    susceptance: Array | None = None  # shunts that differ from the intact grid's, by how much
    starts: Sequence[Array] = ()  # per live node, for Newton's method


@dataclass(frozen=True, eq=False)
class Share:
    """Outages of one grid that are solved together."""

    grid: Grid
    start: Array  # near the intact grid's flow
    cases: Sequence[Case]
    q_limits: QLimits


@dataclass(frozen=True, eq=False)
class Solution:
    """Per live node. Without a solution there is no ``voltage``."""

    voltage: Array | None
    side: Array
    stable: bool

    def flow(self, grid: Grid) -> Flow | None:
        """``grid`` is the one that was solved."""
        return None if self.voltage is None else Flow(held_at_limits(grid, self.side), self.voltage, self.side)


def solve_share(share: Share) -> list[Solution]:
    grid, cases = share.grid, share.cases
    found: dict[int, Solution | None] = {}
    # An outage that takes a reference away changes which angles are unknown.
    usual = [at for at, case in enumerate(cases) if not grid.generators.reference[case.removal.generators].any()]
    intact, stable = (
        stable_flow(grid, [share.start], q_limits=share.q_limits) if len(usual) >= _FEWEST else (None, False)
    )
    if intact is not None and stable:
        screen = _Screen(grid, intact, share.q_limits)
        batches = np.array_split(usual, -(-len(usual) // max(_BATCH_ENTRIES // len(grid.nodes), 32)))
        solved = threaded(screen.solve, [[cases[at] for at in batch] for batch in batches])
        found = dict(zip(usual, chain.from_iterable(solved), strict=True))
    return [found.get(at) or _alone(share, case) for at, case in enumerate(cases)]


def _alone(share: Share, case: Case) -> Solution:
    grid, live = share.grid, case.removal.live(share.grid)
    cut = case.removal.applied(grid if case.q is None else compensated(grid, case.q, case.susceptance))
    return solution_of(cut, case.starts or [share.start[live]], share.q_limits)


def solution_of(grid: Grid, starts: Sequence[Array], q_limits: QLimits) -> Solution:
    flow, stable = stable_flow(grid, starts, q_limits=q_limits)
    if flow is None:
        return Solution(None, np.zeros(len(grid.nodes), dtype=np.int8), False)
    return Solution(flow.voltage, flow.side, stable)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Nodes × outages."""

    injection: Array
    susceptance: Array | None
    live: Array
    ends: Ends

    def of(self, outages: Array) -> _Batch:
        shunts = None if self.susceptance is None else _columns(self.susceptance, outages)
        return _Batch(_columns(self.injection, outages), shunts, _columns(self.live, outages), self.ends.of(outages))


class _Screen:
    def __init__(self, grid: Grid, intact: Flow, q_limits: QLimits) -> None:
        self.grid, self.voltage, self.side, self.q_limits = grid, intact.voltage, intact.side, q_limits
        self.ybus, self.tolerance = grid.ybus.tocsr(), 10 * mismatch_tolerance(grid)
        self.factorised: dict[bytes, Intact] = {}
        self.lock = Lock()

    def solve(self, cases: Sequence[Case]) -> list[Solution | None]:
        """Sources switch in rounds, as in ``regulated_flow``. Those that latch start from their set points."""
        batch, regulators = self._batch(cases)
        found: list[Solution | None] = [None] * len(cases)
        pending, voltage = np.arange(len(cases)), np.repeat(self.voltage[:, None], len(cases), axis=1)
        side = np.where(np.isnan(regulators.v_set) | regulators.latching, 0, self.side[:, None]).astype(np.int8)
        side *= np.isfinite(regulators.fixed_output(side))
        for _ in range(_SWITCHING_ROUNDS):
            solved = self._chord(batch, regulators, side, voltage)
            magnitude, broken = np.abs(voltage), np.zeros(voltage.shape, dtype=bool)
            if self.q_limits:
                output = self._surplus(batch, voltage).imag
                broken = batch.live & (regulators.room(side, magnitude, output, regulators.locked(side)) < -TOLERANCE)
                side = regulators.named(regulators.switched(side, output, broken), magnitude).astype(np.int8)
            for column in np.flatnonzero(solved & ~broken.any(axis=0)):
                live = batch.live[:, column]
                found[pending[column]] = Solution(voltage[:, column][live], side[:, column][live], True)
            if not (again := solved & broken.any(axis=0)).any():
                break
            batch, pending, voltage, side = (
                batch.of(again),
                pending[again],
                _columns(voltage, again),
                _columns(side, again),
            )
            regulators = Regulators(*(_columns(getattr(regulators, f.name), again) for f in fields(regulators)))
        return found

    def _batch(self, cases: Sequence[Case]) -> tuple[_Batch, Regulators]:
        grid, intact = self.grid, regulators_of(self.grid, self.q_limits)
        injection, live, v_set, low, high, latching = (
            np.repeat(values[:, None], len(cases), axis=1)
            for values in (
                grid.injection,
                np.ones(len(grid.nodes), dtype=bool),
                intact.v_set,
                intact.low,
                intact.high,
                intact.latching,
            )
        )
        susceptance = np.zeros(live.shape)
        for column, case in enumerate(cases):
            live[case.removal.dead, column] = False
            if len(case.removal.generators):
                own = regulators_of(left := case.removal.without_generators(grid), self.q_limits)
                injection[:, column] = left.injection
                v_set[:, column], low[:, column], high[:, column] = own.v_set, own.low, own.high
            if case.q is not None:
                injection[:, column] += 1j * case.q
            if case.susceptance is not None:
                susceptance[:, column] = case.susceptance
        b, rows = grid.branches, np.concatenate([case.removal.branches for case in cases])
        outage = np.tile(np.repeat(np.arange(len(cases)), [len(case.removal.branches) for case in cases]), 2)
        pairs = (b.from_node, b.to_node), (b.to_node, b.from_node), (b.y_ff, b.y_tt), (b.y_ft, b.y_tf)
        near, far, y_own, y_mutual = (np.append(one[rows], other[rows]) for one, other in pairs)
        # The equations of a dead island stay as they were. They are met by decree, and no live node looks at them.
        ends = Ends(*(values[live[near, outage]] for values in (outage, near, far, y_own, y_mutual)))
        batch = _Batch(injection, susceptance if susceptance.any() else None, live, ends)
        return batch, Regulators(v_set, low, high, latching)

    def _surplus(self, batch: _Batch, voltage: Array) -> Array:
        current, e = self.ybus @ voltage, batch.ends
        taken = e.own * voltage[e.near, e.outage] + e.mutual * voltage[e.far, e.outage]
        np.subtract.at(current, (e.near, e.outage), taken)
        if batch.susceptance is not None:
            current += 1j * batch.susceptance * voltage
        np.conjugate(current, out=current)
        current *= voltage
        current -= batch.injection
        return current

    def _intact(self, side: Array) -> Intact:
        """With those of the intact grid's sources at a limit that are there after most of these outages too."""
        holding = self.grid.regulated & ~((self.side != 0) & ((side != 0).mean(axis=1) > 0.5))
        with self.lock:
            if (key := holding.tobytes()) not in self.factorised:
                self.factorised[key] = Intact(self.grid, self.voltage, holding)
        return self.factorised[key]

    def _chord(self, batch: _Batch, regulators: Regulators, side: Array, result: Array) -> Array:
        """Which outages converge. ``result`` holds the first guesses, and then their solutions."""
        holding, solved = regulators.holding(side), np.zeros(side.shape[1], dtype=bool)
        try:
            jacobian = Compensated(self._intact(side), batch.ends, holding)
        except (RuntimeError, np.linalg.LinAlgError):  # singular
            return solved
        voltage = np.where(holding, regulators.v_set / np.abs(result), 1) * result
        if self.q_limits:
            batch = replace(batch, injection=batch.injection + 1j * regulators.fixed_output(side))
        balances = np.stack([batch.live & ~self.grid.reference[:, None], batch.live & ~holding], axis=1)
        columns, going, allowed = np.arange(len(solved)), jacobian.sound, np.zeros(len(solved))
        with np.errstate(all="ignore"):
            for iteration in range(_ITERATIONS):
                surplus, both = self._surplus(batch, voltage), np.empty(balances.shape)
                np.multiply(surplus.real, balances[:, 0], out=both[:, 0])
                np.multiply(surplus.imag, balances[:, 1], out=both[:, 1])
                residual = both.reshape(-1, len(columns))
                error = np.sqrt(np.einsum("nb,nb->b", residual, residual))
                done = going & (error < self.tolerance)
                result[:, columns[done]], solved[columns[done]] = voltage[:, done], True
                allowed = 10 * error if iteration == 0 else _SLOW * allowed
                going = going & ~done & (error < allowed)
                if not going.any():
                    break
                if going.mean() < 0.7:
                    jacobian.keep(going)
                    voltage, residual, balances = (_columns(a, going) for a in (voltage, residual, balances))
                    batch, columns, allowed, going = batch.of(going), columns[going], allowed[going], going[going]
                step = jacobian.solve(residual)
                if iteration < 2:
                    going &= np.abs(step).max(axis=0) < _LARGEST_STEP
                voltage *= _turned_back(step[::2], step[1::2])
        return solved


def _turned_back(angle: Array, growth: Array) -> Array:
    """exp(−growth − j angle) to first order at a fraction of its cost, and of magnitude 1 if there is no growth."""
    square = 0.25 * angle * angle
    scale, factor = (1 - growth) / (1 + square), np.empty(angle.shape, dtype=complex)
    np.multiply(scale, 1 - square, out=factor.real)
    np.multiply(scale, -angle, out=factor.imag)
    return factor


def _columns(values: Array, kept: Array) -> Array:
    return values.compress(kept, axis=-1)
