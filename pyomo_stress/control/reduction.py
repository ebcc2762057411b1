"""The network as agents at only some of its buses see it: reduced to those buses (Kron), and thinned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.system import System

_COLUMNS_AT_ONCE = 256


def reduced(system: System, kept: Array, neighbours: int) -> System:
    """The equations of the rows that are ``kept``, which must include every device's.

    Their loads are those that give the whole network's deviations while the devices are idle.
    """
    matrix = thinned(kron(system.q_crit, kept), neighbours)
    idle = np.clip(0, system.injections.q_min, system.injections.q_max)
    q_load = -matrix @ system.deviation(idle)[kept] - system.spread(idle)[kept]
    injections = replace(system.injections, row=(np.cumsum(kept) - 1)[system.injections.row])
    return System(matrix, replace(system.rows.take(kept), q_load=q_load), injections, system.sites)


def kron(matrix: sp.csr_matrix, kept: Array) -> sp.csr_matrix:
    """The Schur complement: it gives the same x at the kept rows for any injections there."""
    if kept.all():
        return matrix
    upper, lower = matrix[kept], matrix[~kept]
    factors, outward, inward = factorise(lower[:, ~kept]), lower[:, kept].tocsc(), upper[:, ~kept]
    through_the_rest = [
        sp.csc_matrix(inward @ factors.solve(outward[:, first : first + _COLUMNS_AT_ONCE].toarray()))
        for first in range(0, outward.shape[1], _COLUMNS_AT_ONCE)
    ]
    return (upper[:, kept] - sp.hstack(through_the_rest)).tocsr()


def thinned(matrix: sp.csr_matrix, neighbours: int) -> sp.csr_matrix:
    """Only the strongest links, at most ``neighbours`` at a row unless more are needed to keep its part connected.

    A link goes as a branch would, with its share of the diagonal. That leaves the model weaker than the grid, so the
    agents ask for too little rather than too much.
    """
    links = sp.triu(abs(matrix) + abs(matrix.T), 1).tocoo()
    order = np.argsort(-links.data, kind="stable")
    pairs = list(zip(links.row[order].tolist(), links.col[order].tolist(), strict=True))
    parts, count, chosen = DisjointSet(range(matrix.shape[0])), [0] * matrix.shape[0], set()
    # First a tree within the limit, then what else the tree needs, then the strongest of the rest.
    for most, loops in ((neighbours, False), (len(count), False), (neighbours, True)):
        for one, other in pairs:
            if count[one] >= most or count[other] >= most or (one, other) in chosen:
                continue
            if parts.merge(one, other) or loops:
                chosen.add((one, other))
                count[one] += 1
                count[other] += 1
    ends = np.array(sorted(chosen), dtype=int).reshape(-1, 2).T
    pattern = sp.csr_matrix((np.ones(len(chosen)), tuple(ends)), shape=matrix.shape)
    between = sp.csr_matrix(matrix.multiply(pattern + pattern.T))
    return (between + sp.diags((matrix - between) @ np.ones(len(count)))).tocsr()
