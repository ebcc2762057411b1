"""Where the grid obeys a maximum principle, which makes the cuts of single buses much stronger.

If −Q_crit is an M-matrix, a device that raises its own bus j by d raises bus i by at most d R_ij / R_jj, with
R = −Q_crit⁻¹, and these amounts add up to a bound for any set of devices. A negative reactance spoils that. Mostly it
is a series capacitor or a leg of a transformer's star, and eliminating the bus at one end restores the property.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.system import System

_MOST_WORK = 3e8  # rows times solves
_MOST_ELIMINATED = 2000
_SOLVES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Monotone:
    own_effect: Array  # R_jj where the principle holds, NaN elsewhere
    eliminated: Array  # rows
    spill: sp.csr_matrix  # eliminated × rows: how much of an injection at one lands on each row, without its sign


def monotone(system: System) -> Monotone:
    matrix, part, size = -system.q_crit, system.part, len(system.rows)
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    wrong = (entries.row != entries.col) & (entries.data > 0)
    one, other = entries.row[wrong], entries.col[wrong]
    out = np.unique(np.where(diagonal[one] < diagonal[other], one, other))
    spill = sp.csr_matrix((0, size))
    kept = ~np.isin(np.arange(size), out)
    if 0 < len(out) <= _MOST_ELIMINATED and (landing := _landing(matrix, out, kept)) is not None:
        entries, spill = (sp.diags(kept * 1.0) @ matrix + landing.T @ matrix[out]).tocoo(), abs(landing)
    else:
        out, kept = out[:0], np.ones(size, dtype=bool)
    wrong = (entries.row != entries.col) & (entries.data > 0) & kept[entries.row] & kept[entries.col]
    # With no positive entry off the diagonal, it is an M-matrix if and only if a uniform injection raises every bus.
    falling = kept & (-system.factors.solve(kept * 1.0) <= 0)
    spoilt = np.concatenate([part[entries.row[wrong]], part[falling]])
    holds = kept & ~np.isin(part, spoilt) & (np.bincount(part)[part] * size <= _MOST_WORK)
    return Monotone(_diagonal(system, np.flatnonzero(holds)), out, spill)


def _landing(matrix: sp.csr_matrix, out: Array, kept: Array) -> sp.csr_matrix | None:
    try:
        inverse = sp.csr_matrix(factorise(matrix[out][:, out]).solve(np.identity(len(out))))
    except RuntimeError:  # singular
        return None
    return sp.csr_matrix(-(sp.diags(kept * 1.0) @ matrix[:, out] @ inverse).T)


def _diagonal(system: System, rows: Array) -> Array:
    """Parts do not touch each other, so one solve gives an entry in each."""
    part, size = system.part, len(system.rows)
    rows = rows[np.argsort(part[rows], kind="stable")]
    rank = np.arange(len(rows)) - np.searchsorted(part[rows], part[rows])
    diagonal = np.full(size, np.nan)
    for start in range(0, rank.max(initial=-1) + 1, _SOLVES_AT_ONCE):
        now = (rank >= start) & (rank < start + _SOLVES_AT_ONCE)
        unit = np.zeros((size, rank[now].max() + 1 - start), order="F")
        unit[rows[now], rank[now] - start] = 1
        diagonal[rows[now]] = -system.factors.solve(unit)[rows[now], rank[now] - start]
    return diagonal
