"""Figures of a sparse matrix's inverse, which is itself too large to form."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.progress import report

_BLOCK = 32  # columns of the inverse held at a time
_SPOT_CHECKS = 8


def inverse_diagonal(matrix: sp.csc_matrix, wanted: Array) -> Array:
    """The entries ``wanted`` of the inverse's diagonal."""
    pivoted = factorise(matrix)
    factors = splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    if np.array_equal(factors.perm_r, factors.perm_c):
        diagonal = _selected_inverse(factors)[factors.perm_c[wanted]]
        # The recurrence allows no pivoting, so a tiny pivot could have spoilt it.
        sample = np.arange(0, len(wanted), max(len(wanted) // _SPOT_CHECKS, 1))
        if np.allclose(diagonal[sample], _by_columns(pivoted, wanted[sample]), rtol=1e-6, atol=0):
            return diagonal
    return _by_columns(pivoted, wanted)


def _by_columns(factors: SuperLU, wanted: Array) -> Array:
    diagonal = np.empty(len(wanted))
    for start in range(0, len(wanted), _BLOCK):
        rows = wanted[start : start + _BLOCK]
        ones, units = (rows, np.arange(len(rows))), np.zeros((factors.shape[0], len(rows)), order="F")
        units[ones] = 1
        diagonal[start : start + _BLOCK] = factors.solve(units)[ones]
    return diagonal


def _selected_inverse(factors: SuperLU) -> Array:
    """Takahashi's recurrence: the inverse on the pattern of the factors needs none of its other entries.

    From the last pivot back, each one borders a small dense piece of the inverse that it takes from its parent in the
    elimination tree. That costs about one factorisation, where a solve for each column would cost the square.
    """
    pivots = factors.U.diagonal()
    lower, upper = sp.tril(factors.L, -1, format="csc"), sp.triu(factors.U, 1, format="csr")
    patterns, children = _closed_patterns(sp.csc_matrix(abs(lower) + abs(upper).T))
    diagonal = np.empty(len(pivots))
    pieces: dict[int, Array] = {}
    for j in reversed(range(len(pivots))):
        later = patterns[j][1:]
        piece = np.empty((len(later) + 1, len(later) + 1))
        piece[0, 0] = 1 / pivots[j]
        if len(later):
            parent = later[0]
            at = patterns[parent].searchsorted(later)
            known = piece[1:, 1:] = pieces[parent][at[:, None], at]
            column, row = _entries(lower, j, later), _entries(upper, j, later) / pivots[j]
            piece[1:, 0], piece[0, 1:] = -known @ column, -row @ known
            piece[0, 0] -= row @ piece[1:, 0]
            children[parent] -= 1
            if not children[parent]:
                del pieces[parent]
        diagonal[j] = piece[0, 0]
        if children[j]:
            pieces[j] = piece
    return diagonal


def _closed_patterns(below: sp.csc_matrix) -> tuple[list[Array], list[int]]:
    """Each pivot with the later ones that it touches, even by an entry that cancelled, and its number of children."""
    size = below.shape[0]
    inherited: dict[int, set[int]] = {}
    patterns, children = [], [0] * size
    for j in range(size):
        touched = sorted(inherited.pop(j, {j}).union(below.indices[below.indptr[j] : below.indptr[j + 1]].tolist()))
        patterns.append(np.array(touched))
        if len(touched) > 1:
            inherited.setdefault(touched[1], set()).update(touched[1:])
            children[touched[1]] += 1
    return patterns, children


def _entries(compressed: sp.csc_matrix | sp.csr_matrix, j: int, pattern: Array) -> Array:
    stored, values = slice(compressed.indptr[j], compressed.indptr[j + 1]), np.zeros(len(pattern))
    kept = compressed.data[stored] != 0
    values[pattern.searchsorted(compressed.indices[stored][kept])] = compressed.data[stored][kept]
    return values


def is_m_matrix(matrix: sp.spmatrix) -> bool:
    """No positive entry off the diagonal, and a positive vector with a positive image. The inverse is then ≥ 0."""
    return not _positive_couplings(matrix).any() and bool((factorise(matrix).solve(np.ones(matrix.shape[0])) > 0).all())


def _positive_couplings(matrix: sp.spmatrix) -> Array:
    """The rows that have a positive entry off the diagonal."""
    entries = sp.coo_matrix(matrix)
    return np.bincount(entries.row[(entries.data > 0) & (entries.row != entries.col)], minlength=matrix.shape[0]) > 0


def scaled_inverse_norm(matrix: sp.csr_matrix, scale: Array) -> float:
    """‖matrix⁻¹ diag(scale)‖∞, exactly: one solve where the inverse has one sign, and column by column elsewhere."""
    _, part = connected_components(matrix, directed=False)
    sums, probe = factorise(matrix).solve(np.column_stack([np.abs(scale), np.ones(len(scale))])).T
    for mixed in np.unique(part[_positive_couplings(matrix) | (probe <= 0)]):
        rows = np.flatnonzero(part == mixed)
        sums[rows] = _absolute_sums(factorise(matrix[rows][:, rows]), scale[rows])
    return float(sums.max(initial=0))


def _absolute_sums(factors: SuperLU, scale: Array) -> Array:
    sums, loaded = np.zeros(len(scale)), np.flatnonzero(scale)
    for start in range(0, len(loaded), _BLOCK):
        report(f"Summing the matrix norm: column {start + 1} of {len(loaded)}")
        rows = loaded[start : start + _BLOCK]
        columns = np.zeros((len(scale), len(rows)), order="F")
        columns[rows, np.arange(len(rows))] = scale[rows]
        sums += np.abs(factors.solve(columns)).sum(axis=1)
    return sums
