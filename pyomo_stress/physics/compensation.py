"""The Jacobians of many outages, all from one factorisation of the intact grid's: the compensation method.

An outage changes only the rows of the nodes at its branches' ends, and one row for each source that starts or stops
holding its voltage. Woodbury's identity turns those few rows into a small dense correction.

Arrays have a column for each outage. The unknowns are every node's angle and the logarithm of its magnitude,
interleaved. One that is held has a row of the identity in place of its balance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.jacobian import Jacobian, elimination_order, factorise_in_order
from pyomo_stress.physics.substitution import Substitution

_MOST_ROWS = 24  # beyond these a factorisation of its own is cheaper


@dataclass(frozen=True, eq=False)
class Ends:
    """Both ends of each branch that is out. It took the current ``own`` V[near] + ``mutual`` V[far] from ``near``."""

    outage: Array
    near: Array
    far: Array
    own: Array
    mutual: Array

    def of(self, outages: Array) -> Ends:
        """Those of the marked outages, numbered anew."""
        kept = outages[self.outage]
        number = (np.cumsum(outages) - 1)[self.outage[kept]]
        return Ends(number, self.near[kept], self.far[kept], self.own[kept], self.mutual[kept])


class Intact:
    """The Jacobian of the intact grid, factorised with the voltage held at the nodes that are ``holding``."""

    def __init__(self, grid: Grid, voltage: Array, holding: Array) -> None:
        """Raises RuntimeError if it is singular."""
        size = 2 * len(voltage)
        self.voltage, self.holding, self.reference = voltage, holding, grid.reference
        relative = sp.diags(np.column_stack([np.ones(len(voltage)), np.abs(voltage)]).ravel())
        balances = (Jacobian(grid.ybus, np.arange(size)).at(voltage) @ relative).tocsr()
        held = np.column_stack([grid.reference, holding]).ravel().astype(float)
        unknowns = (2 * elimination_order(grid.ybus)[:, None] + np.arange(2)).ravel()
        matrix = (sp.diags(1 - held) @ balances + sp.diags(held)).tocsr()[unknowns][:, unknowns]
        self.substitution = Substitution(factorise_in_order(matrix.tocsc()), unknowns)
        self.release = (balances - sp.identity(size)).tocsr()  # what turns a held row into a balance

    def changes(self, ends: Ends, holding: Array) -> tuple[Array, Array, Array, Array]:
        """What each outage adds to the Jacobian: the outage, row, column and value of each entry."""
        near, far = self.voltage[ends.near], self.voltage[ends.far]
        mutual = near * np.conj(ends.mutual * far)
        values = -np.concatenate([1j * mutual, -1j * mutual, mutual + 2 * np.abs(near) ** 2 * ends.own.conj(), mutual])
        columns = np.concatenate([2 * ends.near, 2 * ends.far, 2 * ends.near + 1, 2 * ends.far + 1])
        outage, node = np.tile(ends.outage, 4), np.tile(ends.near, 4)
        active, reactive = ~self.reference[node], ~holding[node, outage]
        switched, where = np.nonzero(holding != self.holding[:, None])
        rows = self.release[2 * switched + 1].tocoo()
        signs = np.where(self.holding[switched], 1, -1)[rows.row]
        parts = (
            (outage[active], 2 * node[active], columns[active], values.real[active]),
            (outage[reactive], 2 * node[reactive] + 1, columns[reactive], values.imag[reactive]),
            (where[rows.row], 2 * switched[rows.row] + 1, rows.col, signs * rows.data),
        )
        outage, row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        return outage, row, column, value


class Compensated:
    """Solves with each outage's own Jacobian, taken at the intact grid's voltages."""

    def __init__(self, intact: Intact, ends: Ends, holding: Array) -> None:
        size, count = 2 * len(holding), holding.shape[1]
        outage, row, column, value = intact.changes(ends, holding)
        changed, entry = np.unique(outage * size + row, return_inverse=True)
        owner, changed_row = np.divmod(changed, size)
        slot = np.arange(len(owner)) - np.searchsorted(owner, owner)
        few = np.bincount(owner, minlength=count) <= _MOST_ROWS
        self.substitution, self.slots = intact.substitution, int(slot[few[owner]].max(initial=0)) + 1
        self.outage, self.slot, self.column, self.value = (a[few[outage]] for a in (outage, slot[entry], column, value))
        # Neighbouring outages change the same rows, so the response to each row is found once.
        rows, which = np.unique(changed_row[few[owner]], return_inverse=True)
        units = np.zeros((size, len(rows) + 1))
        units[rows, np.arange(len(rows))] = 1
        picks = np.full((self.slots, count), len(rows))
        picks[slot[few[owner]], owner[few[owner]]] = which
        responses = self.substitution.solve(units)
        self.responses = np.stack([responses.take(pick, axis=1) for pick in picks])
        small = np.stack([self._changed_rows(response) for response in self.responses], axis=2) + np.eye(self.slots)
        # An eigenvalue that has crossed zero is a nose or a limit between the intact grid and the outage.
        self.sound = few & (np.linalg.eigvals(small).real > 1e-9).all(axis=1)
        self.inverse = np.linalg.inv(np.where(self.sound[:, None, None], small, np.eye(self.slots)))

    def solve(self, right: Array) -> Array:
        x = self.substitution.solve(right)
        x -= np.einsum(
            "snb,sb->nb", self.responses, np.einsum("bst,bt->sb", self.inverse, self._changed_rows(x), order="C")
        )
        return x

    def keep(self, outages: Array) -> None:
        kept = outages[self.outage]
        self.outage = (np.cumsum(outages) - 1)[self.outage[kept]]
        self.slot, self.column, self.value = self.slot[kept], self.column[kept], self.value[kept]
        self.responses, self.inverse = self.responses.compress(outages, axis=2), self.inverse[outages]

    def _changed_rows(self, x: Array) -> Array:
        products = self.value * x[self.column, self.outage]
        return np.bincount(self.outage * self.slots + self.slot, products, x.shape[1] * self.slots).reshape(
            -1, self.slots
        )
