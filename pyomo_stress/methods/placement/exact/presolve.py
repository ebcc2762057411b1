"""What makes a covering problem smaller. ``shares`` is cuts × sites: the part of each need that each site meets.

``prices`` are parts of the allowance, so those of a cover add up to 1 at most.
"""

from __future__ import annotations

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.slack import COVERED

_NEGLIGIBLE = 5e-3  # of a need, for all of a cut's dropped shares
_BY_CHANCE = 2.5


def most_devices(prices: Array) -> int:
    return int((np.cumsum(np.sort(prices)) <= 1).sum())


def plainly_impossible(shares: Array, prices: Array) -> bool:
    """Whether one cut, or some that have no site in common, already cost too much."""
    if (shares @ (prices <= 1) < COVERED).any():
        return True
    best = -np.sort(-shares, axis=1)[:, : most_devices(prices) + 1]
    fewest = (np.cumsum(best, axis=1) < COVERED).sum(axis=1) + 1
    taken, total = np.zeros(len(prices), dtype=bool), 0.0
    for cut in np.argsort((shares > 0).sum(axis=1) / fewest, kind="stable").tolist():
        if not (taken & (helps := shares[cut] > 0)).any():
            taken |= helps
            total += fewest[cut] * prices[helps].min()
    return total > 1


def with_cuts(shares: Array, new: list[Array]) -> Array:
    """Both together, without the cuts that follow from another in which no site has a larger share."""
    both = np.vstack([shares, *sorted(new, key=np.sum)])
    top, kept = both.argmax(axis=1), np.arange(len(both)) < len(shares)
    peak = both[np.arange(len(both)), top] - 1e-12
    for cut in range(len(shares), len(both)):
        # Most pairs are told apart by the largest share of one of them.
        if not (both[kept & (peak <= both[cut, top])] <= both[cut] + 1e-12).all(axis=1).any():
            rivals = np.flatnonzero(kept & (both[:, top[cut]] >= peak[cut]))
            kept[rivals], kept[cut] = (both[rivals] < both[cut] - 1e-12).any(axis=1), True
    return both[kept]


def demanding(shares: Array, most: int) -> Array:
    """Which cuts are worth a row of an LP: not those that ``most`` sites drawn at random meet many times over."""
    by_chance = shares.sum(axis=1) * most / max(np.count_nonzero(shares.any(axis=0)), 1)
    return by_chance <= max(_BY_CHANCE, by_chance.min())


def undominated_sites(shares: Array, prices: Array, worth: Array) -> Array:
    """A site is needed only after all that are as cheap and meet as much of every cut. So it is never needed if those
    already meet its cuts, or waste so much that the rest of the cuts cannot be paid for.

    ``worth`` prices the cuts: any will do, and the LP's duals do best.
    """
    spare = 1 + np.maximum(worth @ shares - prices, 0).sum()
    kept: Array = np.empty(shares.shape[::-1])
    sites, count = np.empty(len(prices), dtype=int), 0
    for site in np.lexsort((prices, -shares.sum(axis=0))).tolist():
        share = shares[:, site]
        if not share[top := share.argmax()]:
            break
        rivals = np.flatnonzero((kept[:count, top] >= share[top]) & (prices[sites[:count]] <= prices[site]))
        better = rivals[(kept[rivals] >= share - 1e-12).all(axis=1)]
        met, spent = kept[better].sum(axis=0), prices[sites[better]].sum() + prices[site]
        if (met[share > 0] < 1).any() and spent + worth @ np.maximum(COVERED - met - share, 0) <= spare:
            kept[count], sites[count], count = share, site, count + 1
    return sites[:count]


def thinned(shares: Array, most: int) -> Array:
    """A sparser relaxation: the smallest shares go, and the need falls by what ``most`` of them could have met."""
    small = shares < _NEGLIGIBLE / max(most, 1)
    forgiven = -np.sort(-np.where(small, shares, 0), axis=1)[:, :most].sum(axis=1)
    return np.minimum(np.where(small, 0, shares) / (1 - forgiven / COVERED)[:, None], 1)
