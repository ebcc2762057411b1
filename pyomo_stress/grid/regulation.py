"""A power flow with what a Grid cannot hold: sources that regulate another bus, and injections that follow the voltage.

A reader solves it once, to find the operating point at which to hold such equipment.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_stress.grid.model import Array, Columns, Grid

_STEPS, _SWITCHING_ROUNDS, _MISMATCH = 40, 25, 1e-10
_LONGEST_STEP = 0.2  # per unit of voltage


@dataclass(frozen=True, eq=False)
class Plants(Columns):
    """The regulating sources of each node together, but for a reference's. Those of one target share its set point."""

    node: Array
    target: Array
    v_set: Array
    share: Array  # of the reactive power that the plants of one target give
    q_min: Array
    q_max: Array
    limits_current: Array  # the limits are at 1 p.u., and go with the voltage

    def limits(self, voltage: Array) -> tuple[Array, Array]:
        scale = np.where(self.limits_current, np.abs(voltage[self.node]), 1)
        return self.q_min * scale, self.q_max * scale


def regulated_flow(
    grid: Grid, plants: Plants, responding: Callable[[Array], Array], start: Array, limited: bool
) -> tuple[Array, Array] | None:
    """The voltages, and for each plant +1 at its upper limit, -1 at its lower one, or 0. None without a solution."""
    side, voltage = np.zeros(len(plants), dtype=int), start
    for turn in range(_SWITCHING_ROUNDS):
        solved = _newton(grid, plants, side, responding, voltage)
        if solved is None:
            return None
        voltage, output = solved
        low, high = plants.limits(voltage)
        wanted = np.select([output > high + 1e-8, output < low - 1e-8], [1, -1], 0)
        # Where no plant of a target is free, its voltage tells whether one would leave its limit.
        wanted = np.where(np.isnan(output), side * (side * (np.abs(voltage[plants.target]) - plants.v_set) < 0), wanted)
        if turn > _SWITCHING_ROUNDS // 2:  # they are going back and forth
            wanted = np.where(side != 0, side, wanted)
        if not limited or (wanted == side).all():
            return voltage, side
        side = wanted
    return None


def _newton(
    grid: Grid, plants: Plants, side: Array, responding: Callable[[Array], Array], start: Array
) -> tuple[Array, Array] | None:
    """The voltages, and what each plant's share would be without limits. ``responding`` lags by one step."""
    size, free = len(start), side == 0
    targets, first, group = np.unique(plants.target[free], return_index=True, return_inverse=True)
    sharing = sp.csr_matrix((plants.share[free], (plants.node[free], group)), shape=(size, len(targets)))
    balanced = np.flatnonzero(grid.energised() & ~grid.reference)
    floating = np.setdiff1d(balanced, targets)
    angle, magnitude, total = np.angle(start), np.abs(start), np.zeros(size)
    magnitude[targets] = plants.v_set[free][first]
    magnitude[grid.reference] = grid.v_set[grid.reference]
    for _ in range(_STEPS):
        voltage = magnitude * np.exp(1j * angle)
        low, high = plants.limits(voltage)
        output = sharing @ total[targets] + np.bincount(plants.node, np.select([side > 0, side < 0], [high, low]), size)
        own = voltage * np.conj(grid.ybus @ voltage)
        error = (own - grid.injection - responding(voltage) - 1j * output)[balanced]
        if not np.isfinite(error).all() or magnitude[balanced].min(initial=1) < 0.1:
            return None
        if (np.abs(error) < _MISMATCH + 1e-14 * np.abs(grid.ybus.diagonal()[balanced])).all():
            return voltage, np.where(np.isin(plants.target, targets), plants.share * total[plants.target], np.nan)
        mutual = sp.diags(voltage) @ (grid.ybus @ sp.diags(voltage)).conj()
        by_angle, by_magnitude = 1j * (sp.diags(own) - mutual), (sp.diags(own) + mutual) @ sp.diags(1 / magnitude)
        columns = by_angle.tocsc()[:, balanced], by_magnitude.tocsc()[:, floating], -1j * sharing
        jacobian = sp.hstack(columns, format="csr")[balanced]
        try:
            step = -splu(sp.vstack([jacobian.real, jacobian.imag], format="csc")).solve(np.r_[error.real, error.imag])
        except RuntimeError:  # a plant that has no effect on its target
            return None
        parts = np.split(step, [len(balanced), len(balanced) + len(floating)])
        damping = _LONGEST_STEP / max(_LONGEST_STEP, np.abs(parts[1]).max(initial=0))
        for values, rows, part in zip((angle, magnitude, total), (balanced, floating, targets), parts, strict=True):
            values[rows] += damping * part
    return None
