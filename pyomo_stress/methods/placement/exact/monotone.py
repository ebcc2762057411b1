"""Whether a part of the grid obeys a maximum principle, which makes the cuts of single buses much stronger.

If −Q_crit is an M-matrix, a device that raises its own bus j by d raises bus i by at most d R_ij / R_jj, with
R = −Q_crit⁻¹, and these amounts add up to a bound for any set of devices. A negative reactance spoils that. Mostly it
is a series capacitor or a leg of a transformer's star, and eliminating the bus at one end restores the property.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.physics.inverse import inverse_diagonal
from pyomo_stress.problem.system import System

_MOST_ELIMINATED = 2000
_DENSE = 300  # rows, up to which the whole inverse is the quickest way to its diagonal


@dataclass(frozen=True, eq=False)
class Monotone:
    own_effect: Array  # R_jj where the principle holds, NaN elsewhere
    eliminated: Array  # rows
    spill: sp.csr_matrix  # eliminated × rows: how much of an injection at one lands on each row, without its sign


def monotone(part: System) -> Monotone:
    matrix, size = -part.q_crit, len(part.rows)
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    wrong = (entries.row != entries.col) & (entries.data > 0)
    one, other = entries.row[wrong], entries.col[wrong]
    out = np.unique(np.where(diagonal[one] < diagonal[other], one, other))
    kept, spill = np.ones(size, dtype=bool), sp.csr_matrix((0, size))
    if 0 < len(out) <= _MOST_ELIMINATED:
        with suppress(RuntimeError):  # singular
            inverse = sp.csr_matrix(factorise(matrix[out][:, out]).solve(np.identity(len(out))))
            kept[out] = False
            landing = sp.csr_matrix(-(sp.diags(kept * 1.0) @ matrix[:, out] @ inverse).T)
            entries, spill = (sp.diags(kept * 1.0) @ matrix + landing.T @ matrix[out]).tocoo(), abs(landing)
    wrong = (entries.row != entries.col) & (entries.data > 0) & kept[entries.row] & kept[entries.col]
    own_effect = np.full(size, np.nan)
    # With no positive entry off the diagonal, it is an M-matrix if and only if a uniform injection raises every bus.
    if not wrong.any() and (part.factors.solve(kept * 1.0)[kept] < 0).all():
        if size <= _DENSE:
            own_effect[kept] = -part.factors.solve(np.identity(size)).diagonal()[kept]
        else:
            own_effect[kept] = inverse_diagonal(matrix.tocsc(), np.flatnonzero(kept))
    return Monotone(own_effect, np.flatnonzero(~kept), spill)
