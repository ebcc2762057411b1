"""Newton's method on the AC equations: lightsim2grid's where it is installed, and else the same on SciPy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.jacobian import Jacobian, elimination_order, from_polar, to_polar, unknowns_in

try:
    # NR_KLU would share the slack among several references; its single-slack twin holds each one fixed.
    from lightsim2grid.algorithm import NRSing_KLU
except ImportError:  # it has no wheel for some platforms
    NRSing_KLU = None

_MISMATCH = 1e-10
_STEPS = 25


class Newton:
    """Newton's method on one network, set up once for many injections."""

    def __init__(self, grid: Grid, holding: Array | None = None) -> None:
        """``holding`` marks the nodes whose voltage is held, by default the grid's regulated ones."""
        self.ybus, self.tolerance = grid.ybus, mismatch_tolerance(grid)
        self.reference, self.holding = grid.reference, grid.regulated if holding is None else holding
        self.solver = None if NRSing_KLU is None else NRSing_KLU()

    def run(self, start: Array, injection: Array) -> Array | None:
        """``start`` must be at the set points."""
        if self.reference.all():
            return start
        solved = (self._on_scipy if self.solver is None else self._on_klu)(start, np.array(injection, dtype=complex))
        # A node with no injection also balances at zero voltage, which is a short circuit and no solution.
        return solved if solved is not None and np.isfinite(solved).all() and np.abs(solved).min() > 1e-3 else None

    def _on_klu(self, start: Array, injection: Array) -> Array | None:
        assert self.solver is not None
        if self.solver.compute_pf(self.ybus, start, injection, *self._buses, _STEPS, self.tolerance):
            return np.array(self.solver.get_V())
        self.solver = NRSing_KLU()  # a failed one keeps its error
        return None

    def _on_scipy(self, start: Array, injection: Array) -> Array | None:
        voltage = start
        with np.errstate(all="ignore"):
            for _ in range(_STEPS + 1):
                residual = (voltage * np.conj(self.ybus @ voltage) - injection).view(float)
                error = np.abs(residual[self._jacobian.unknowns]).max()
                if error < self.tolerance:
                    return voltage
                if not np.isfinite(error) or (factors := self._jacobian.factorised(voltage)) is None:
                    break
                voltage = from_polar(to_polar(voltage) - factors.solve(residual))
        return None

    @cached_property
    def _buses(self) -> tuple[Array, ...]:
        kinds = self.reference, self.holding & ~self.reference, ~self.holding
        reference, pv, pq = (np.flatnonzero(kind).astype(np.int32) for kind in kinds)
        return reference, self.reference / len(reference), pv, pq

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.ybus, unknowns_in(elimination_order(self.ybus), self.reference, self.holding))


def mismatch_tolerance(grid: Grid) -> float:
    """Rounding alone leaves a mismatch in proportion to the largest admittance."""
    return max(_MISMATCH, 1e-14 * float(np.abs(grid.ybus.data).max(initial=0)))
