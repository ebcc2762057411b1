"""The master problem: are there sites within the allowance that meet every cut? Such sites are called a cover."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.exact.branching import Tree
from pyomo_stress.methods.placement.exact.presolve import plainly_impossible
from pyomo_stress.methods.placement.exact.relaxation import at_root
from pyomo_stress.methods.placement.exact.swaps import by_swaps
from pyomo_stress.methods.placement.slack import COVERED, spendable
from pyomo_stress.solvers.run import Run

_PROPOSAL = 10  # the effort, in LPs, that any proposal counts for
_FEW_SWAPS, _MANY_SWAPS = 20, 200
_MANY_SITES = 100  # among fewer, branching is quicker than many swaps
_RELAXED_ROUNDS = 6
_PAUSE = 200  # LPs, after which the branch and bound offers its point for cuts


class Master:
    """For one allowance. From call to call the cuts may grow in number and the level may fall, but not rise."""

    def __init__(self, prices: Array, allowance: float) -> None:
        self.prices = prices / max(spendable(allowance), 1e-30)  # as parts of the allowance
        self.effort = 0  # in LPs
        self._shares, self._level = np.empty(0), math.nan
        self._tree: Tree | None = None
        self._rounds = self._swapped = 0

    def propose(self, shares: Array, level: float, start: Array, run: Run) -> Array | None:
        """A cover, or a fractional point at which more cuts are wanted. None if it is proven that there is no cover.

        The cheapest way comes first: a few swaps from ``start``, the LP, many swaps, and then branch and bound.
        """
        changed, lower = not np.array_equal(shares, self._shares), level != self._level
        self._shares, self._level, self.effort = shares, level, self.effort + _PROPOSAL
        # A tree that cannot take new cuts may still prove the old ones unmet, so it goes on until it finds a cover.
        if (tree := self._tree) and not tree.complete and (lower or tree.at_cover) and shares is not tree.shares:
            self._tree = None
        if lower:
            self._rounds = self._swapped = 0
        if changed and plainly_impossible(shares, self.prices):
            return None
        if (cover := by_swaps(shares, self.prices, start, _FEW_SWAPS, run)) is not None:
            return cover * 1.0
        if (changed or lower) and self._tree is None and self._rounds < _RELAXED_ROUNDS:
            self._rounds += 1
            return None if (root := at_root(shares, self.prices, run)) is None else root[0]
        due = self.effort >= max(9 * self._swapped, 2 * _MANY_SWAPS)  # the swaps keep pace with the branching
        if due or (self._tree is None and len(start) >= _MANY_SITES):
            steps = max(_MANY_SWAPS, due * self.effort // 3)
            self._swapped = max(steps, self._swapped)
            if (cover := by_swaps(shares, self.prices, start, steps, run)) is not None:
                return cover * 1.0
        self._tree = tree = self._tree or Tree(shares, self.prices, run)
        if tree.complete:
            tree.take(shares)
        self.effort += tree.explore(_PAUSE, run)
        return tree.point if tree.open else None

    @property
    def wants_cuts(self) -> bool:
        """Whether cuts at its fractional points would be of use."""
        return self._tree is None or self._tree.complete

    def is_cover(self, z: Array) -> bool:
        whole = np.array_equal(z, z.round())
        return bool(whole and (self._shares @ z >= COVERED).all() and self.prices @ z <= 1)
