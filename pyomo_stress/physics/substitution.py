"""Solving with one sparse factorisation for hundreds of right-hand sides at once.

SuperLU takes them nearly one by one. Here the rows that do not depend on each other form a *level*, and each level is
one product of a sparse block with all the columns, which is several times faster. The last levels hold only a row or
two each, so they are solved together by a dense inverse.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from pyomo_stress.grid.model import Array

_DENSE = 240  # rows, at most


class Substitution:
    def __init__(self, lu: SuperLU, unknowns: Array) -> None:
        """Row and column i of the factorised matrix are entry ``unknowns[i]`` of the vectors, which have no others."""
        lower, upper, pivots = sp.tril(lu.L, -1).tocsr(), sp.triu(lu.U, 1).tocsr(), lu.U.diagonal()
        level = _levels((abs(lower) + abs(upper).T).tocsr())
        order = np.argsort(level, kind="stable")
        ends = np.searchsorted(level[order], np.arange(level.max() + 2)).tolist()
        ends = ends[: np.searchsorted(ends, len(level) - min(_DENSE, len(level) // 5)) + 1]
        lower, upper = (matrix[order][:, order] for matrix in (lower, sp.diags(1 / pivots) @ upper))
        self.forward = [(slice(a, b), _rows(lower, a, b)) for a, b in pairwise(ends)][1:]
        self.backward = [(slice(a, b), _rows(upper, a, b)) for a, b in pairwise(ends)][::-1]
        self.top = top = ends[-1]
        self.into_top, identity = lower[top:, :top], np.eye(len(level) - top)
        product = (
            (identity + lower[top:, top:].toarray()) * pivots[order[top:]] @ (identity + upper[top:, top:].toarray())
        )
        self.top_inverse = np.linalg.inv(product)
        self.scale = 1 / pivots[order[:top], None]
        self.gather = unknowns[np.argsort(lu.perm_r)[order]]
        self.scatter = np.argsort(unknowns[np.argsort(lu.perm_c)[order]])

    def solve(self, right: Array) -> Array:
        x = right.take(self.gather, axis=0)
        for rows, block in self.forward:
            x[rows] -= block @ x
        x[self.top :] = self.top_inverse @ (x[self.top :] - self.into_top @ x[: self.top])
        x[: self.top] *= self.scale
        for rows, block in self.backward:
            x[rows] -= block @ x
        return x.take(self.scatter, axis=0)


def _levels(needs: sp.csr_matrix) -> Array:
    level, columns = [0] * needs.shape[0], needs.indices.tolist()
    for row, (first, last) in enumerate(pairwise(needs.indptr.tolist())):
        if last > first:
            level[row] = 1 + max(map(level.__getitem__, columns[first:last]))
    return np.array(level)


def _rows(matrix: sp.csr_matrix, first: int, last: int) -> sp.csr_matrix:
    own = slice(matrix.indptr[first], matrix.indptr[last])
    pointers = matrix.indptr[first : last + 1] - own.start
    return sp.csr_matrix((matrix.data[own], matrix.indices[own], pointers), shape=(last - first, matrix.shape[1]))
