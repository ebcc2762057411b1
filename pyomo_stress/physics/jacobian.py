"""The Jacobian of the AC flow, laid out once and then filled and factorised for many voltages.

Vectors over the nodes are interleaved: entry 2h is node h's angle or active power, and 2h + 1 its voltage magnitude
or reactive power. That is how a complex array of P + jQ lies in memory, so ``view(float)`` converts it.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pyomo_stress.grid.model import Array

_PIVOT_THRESHOLD = 1e-4  # low, so that pivots stay on the diagonal, where their signs tell of stability


class Jacobian:
    """The rows and columns ``unknowns`` of the interleaved Jacobian, in that order."""

    def __init__(self, ybus: sp.csc_matrix, unknowns: Array) -> None:
        self.ybus, self.unknowns, size = ybus, unknowns, ybus.shape[0]
        self.row, self.column = ybus.indices.astype(np.intp), np.repeat(np.arange(size), np.diff(ybus.indptr))
        self.diagonal = np.flatnonzero(self.row == self.column)
        place = np.full((size, 2), -1, dtype=np.int32)
        place.ravel()[unknowns] = np.arange(len(unknowns))
        rows = np.tile(place.take(self.row, axis=0).ravel(), 2)
        columns = np.repeat(place.T.take(self.column, axis=1).ravel(), 2)
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.layout = sp.csc_matrix((kept, (rows[kept], columns[kept])), shape=(len(unknowns),) * 2)

    def at(self, voltage: Array) -> sp.csc_matrix:
        own = voltage * np.conj(self.ybus @ voltage)
        mutual = voltage[self.row] * np.conj(self.ybus.data * voltage[self.column])
        by_angle, by_magnitude = derivatives = np.stack([-1j * mutual, mutual])
        by_angle[self.diagonal] += 1j * own
        by_magnitude[self.diagonal] += own
        by_magnitude *= (1 / np.abs(voltage))[self.column]
        matrix = copy(self.layout)  # the constructor's checks would cost more than the values
        matrix.data = derivatives.view(float).take(self.layout.data)
        return matrix

    def factorised(self, voltage: Array) -> Factors | None:
        """For unknowns in an order of elimination. None if the matrix is singular."""
        try:
            return Factors(factorise_in_order(self.at(voltage)), self.unknowns)
        except RuntimeError:
            return None


@dataclass(frozen=True, eq=False)
class Factors:
    lu: SuperLU
    unknowns: Array

    def solve(self, right: Array, trans: str = "N") -> Array:
        """Interleaved on both sides, and zero at what is no unknown."""
        solution = np.zeros(right.shape)
        solution[self.unknowns] = self.lu.solve(right[self.unknowns], trans)
        return solution

    @cached_property
    def negative_pivots(self) -> int:
        return int((self.lu.U.diagonal() < 0).sum())

    @cached_property
    def row_swaps(self) -> int:
        order, swaps = self.lu.perm_r.copy(), 0
        order[self.lu.perm_c] = self.lu.perm_r
        for place in np.flatnonzero(order != np.arange(len(order))):
            while (other := order[place]) != place:
                order[place], order[other], swaps = order[other], other, swaps + 1
        return swaps

    @property
    def sign(self) -> int:
        """Of the determinant."""
        return -1 if (self.row_swaps + self.negative_pivots) % 2 else 1


def elimination_order(ybus: sp.csc_matrix) -> Array:
    """The nodes in an order that keeps the factors sparse, whichever of them hold their voltage."""
    counts = np.diff(ybus.indptr)
    column = np.repeat(np.arange(len(counts)), counts)
    dominant = np.where(ybus.indices == column, counts[column], -1.0)
    return np.argsort(factorise_in_order(sp.csc_matrix((dominant, ybus.indices, ybus.indptr)), "MMD_AT_PLUS_A").perm_c)


def unknowns_in(order: Array, reference: Array, holding: Array) -> Array:
    """The angle of each node but the references, and the magnitude of each that is not ``holding`` its voltage."""
    entries = 2 * order[:, None] + np.arange(2)
    return entries[~np.column_stack([reference, holding])[order]]


def from_polar(polar: Array) -> Array:
    return polar[1::2] * np.exp(1j * polar[::2])


def to_polar(voltage: Array) -> Array:
    return np.column_stack([np.angle(voltage), np.abs(voltage)]).ravel()


def factorise_in_order(matrix: sp.csc_matrix, ordering: str = "NATURAL") -> SuperLU:
    return splu(matrix, ordering, _PIVOT_THRESHOLD, relax=1, panel_size=1, options={"SymmetricMode": True})
