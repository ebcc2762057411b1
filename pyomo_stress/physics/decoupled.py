"""The decoupled reactive power flow: the paper's equations, with the angles held.

    Q_L + q = −4 diag(v) Q_crit (v − 1),   v = V / V*

Everything here is written in the deviation x = 4 (v − 1), over the load nodes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.model import Array, Grid

_NEWTON_STEPS = 40
_LAST_STEP = 1e-8  # the one after it would be about its square


@dataclass(frozen=True, eq=False)
class Decoupled:
    nodes: Array  # the load nodes, in the order of the rows
    q_crit: sp.csr_matrix
    q_load: Array
    v_open: Array

    def voltage(self, x: Array) -> Array:
        return self.v_open * (1 + x / 4)

    def deviation_at(self, voltage: Array) -> Array:
        return 4 * (voltage / self.v_open - 1)

    def linear(self, q: Array | float = 0.0) -> Array:
        """The linear model's deviation, −Q_crit⁻¹ (Q_L + q)."""
        return -factorise(self.q_crit).solve(self.q_load + q)

    def nonlinear(self, q: Array | float = 0.0) -> Array | None:
        return high_voltage_solution(self.q_crit, self.q_load + q)


def factorise(matrix: sp.spmatrix) -> SuperLU:
    # A grid's matrix has a symmetric pattern and almost no fill, so supernodes only cost time.
    return splu(sp.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1)


def high_voltage_solution(q_crit: sp.spmatrix, injection: Array, start: Array | None = None) -> Array | None:
    """Newton's method on Q_crit x + injection / v = 0. From the open circuit it reaches the high-voltage branch."""
    x = np.zeros(len(injection)) if start is None else start
    for _ in range(_NEWTON_STEPS):
        v = 1 + x / 4
        try:
            step = factorise(q_crit - sp.diags(injection / (4 * v**2))).solve(q_crit @ x + injection / v)
        except RuntimeError:  # exactly at the nose
            return None
        x = x - step
        if not (x > -4).all():
            return None
        if np.abs(step).max(initial=0) < _LAST_STEP:
            return x
    return None


def turned_admittance(grid: Grid, angle: Array | None) -> sp.csr_matrix:
    """Y_hk exp(−jθ_hk), or Ybus without angles.

    Its imaginary part is B cos θ − G sin θ, which makes the decoupled equations exact at those angles.
    """
    y = grid.ybus.tocoo()
    turned = y.data if angle is None else y.data * np.exp(-1j * (angle[y.row] - angle[y.col]))
    return sp.csr_matrix((turned, (y.row, y.col)), shape=y.shape)


def decouple(grid: Grid, angle: Array | None) -> Decoupled:
    nodes = np.flatnonzero(~grid.regulated)
    if not len(nodes):
        raise InputError(f"{grid.name} has no load bus: a source regulates every voltage, so there is nothing to plan.")
    b = turned_admittance(grid, angle).imag[nodes]
    b_load = b[:, nodes]
    try:
        v_open = -factorise(b_load).solve(b @ np.nan_to_num(grid.v_set))
    except RuntimeError:
        lone = _labels(grid, nodes[b_load.diagonal() == 0])
        raise InputError(
            f"{grid.name} has no open-circuit voltage: the susceptance matrix of its load buses is singular"
            f"{f' (see buses {lone})' if lone else ''}. A branch without reactance or a shunt at resonance does that."
        ) from None
    if not (usable := np.isfinite(v_open) & (v_open > 1e-6)).all():
        cause = (
            "Shunts beyond resonance do that, as do large phase shifts in the lossless network model."
            if angle is None
            else "Shunts beyond resonance do that, as do angles near 90° on a grid loaded far past its nose."
        )
        raise InputError(
            f"The open-circuit voltage of {grid.name} is not positive at buses {_labels(grid, nodes[~usable])}, "
            f"so stress has no meaning there. {cause}"
        )
    rows = np.repeat(np.arange(len(nodes)), np.diff(b_load.indptr))
    b_load.data *= v_open[rows] * v_open[b_load.indices] / 4
    b_load.eliminate_zeros()
    return Decoupled(nodes, b_load, grid.injection.imag[nodes], v_open)


def _labels(grid: Grid, nodes: Array) -> str:
    return listing(grid.buses.label[np.isin(grid.buses.node, nodes)])
