"""What an outage takes out of a grid: its equipment, and the nodes that this cuts off."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from pyomo_stress.grid.model import Array, Grid


@dataclass(frozen=True, eq=False)
class Removal:
    branches: Array  # rows of the intact grid's tables
    generators: Array
    dead: Array  # the nodes that lose their path to a reference

    def live(self, grid: Grid) -> Array:
        return _all_but(self.dead, len(grid.nodes))

    def regulated(self, grid: Grid) -> Array:
        """Per node of the intact grid."""
        return self.without_generators(grid).regulated

    def without_generators(self, grid: Grid) -> Grid:
        if not len(self.generators):
            return grid
        return replace(grid, generators=grid.generators.take(_all_but(self.generators, len(grid.generators))))

    def without_equipment(self, grid: Grid) -> Grid:
        branches = grid.branches.take(_all_but(self.branches, len(grid.branches)))
        return replace(self.without_generators(grid), branches=branches, source=None)

    def applied(self, grid: Grid) -> Grid:
        cut = self.without_equipment(grid)
        return cut.restricted(self.live(grid)) if len(self.dead) else cut


def removals(grid: Grid, equipment: Iterable[Sequence[Array]]) -> Iterator[Removal]:
    """For each pair of rows of branches and of generators that fail together."""
    beyond, nothing = _beyond_bridges(grid), np.empty(0, dtype=int)
    for branches, generators in equipment:
        removal = Removal(branches, generators, nothing)
        if len(branches) > 1 or grid.generators.reference[generators].any():
            yield replace(removal, dead=np.flatnonzero(~removal.without_equipment(grid).energised()))
        elif len(branches) and branches[0] in beyond:
            yield replace(removal, dead=beyond[branches[0]])
        else:
            yield removal


def _beyond_bridges(grid: Grid) -> dict[int, Array]:
    """For each branch that is the only way to some nodes, those nodes. One search from the references finds them all.

    In a depth-first tree every branch joins a node to one of its ancestors. So the branches that leave a subtree are
    those whose lower end is in it, less those whose upper end is too.
    """
    root, references = len(grid.nodes), np.flatnonzero(grid.reference)
    near = np.concatenate([grid.branches.from_node, np.full(len(references), root)])
    far = np.concatenate([grid.branches.to_node, references])
    links = sp.csr_matrix((np.ones(2 * len(near)), (np.append(near, far), np.append(far, near))), (root + 1,) * 2)
    order, parent = depth_first_order(links, root)
    place = np.argsort(order)
    lower, upper = np.where(place[near] > place[far], [near, far], [far, near])
    leaving = (np.bincount(lower, minlength=root + 1) - np.bincount(upper, minlength=root + 1)).tolist()
    size, parents = [1] * (root + 1), parent.tolist()
    for node in order[:0:-1].tolist():
        leaving[parents[node]] += leaving[node]
        size[parents[node]] += size[node]
    bridges = np.flatnonzero((parent[lower] == upper) & (np.array(leaving)[lower] == 1) & (upper != root))
    return {row: order[place[lower[row]] :][: size[lower[row]]] for row in bridges.tolist()}


def _all_but(rows: Array, size: int) -> Array:
    kept = np.ones(size, dtype=bool)
    kept[rows] = False
    return kept
