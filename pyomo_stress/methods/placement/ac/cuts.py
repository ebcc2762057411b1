"""What the duals of one solve say about other sites, and which exchange of sites to try next.

As in Benders' decomposition, each solve gives a cut: a linear estimate of the merit of any sites. The model is not
convex, so a cut proves nothing. It ranks the exchanges, and passes over those that even a hopeful estimate rules out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from pyomo_stress.grid.model import Array

_MOST_HOPE = 0.15
_COMPARED = 20  # of the latest solves
_NOISE = 1e-5
_CANDIDATES = {1: None, 2: 40, 3: 32}  # by how many sites are exchanged at once
_MOST_EXCHANGES = 300_000


class Cuts:
    """merit(z) ≈ the greatest of constant + slope · z."""

    def __init__(self, least_hope: float) -> None:
        """Gains count more than the duals say, and losses less, by the share that is called hope."""
        self.hope = least_hope
        self._solves: list[tuple[float, Array, Array, Array]] = []

    def __len__(self) -> int:
        return len(self._solves)

    def add(self, merit: float, z: Array, gain: Array, price: Array) -> None:
        """From a solve at ``z``. A whole device lowers the merit by its ``gain``, and raises it by its ``price``.

        Where two solves show that a cut was too gloomy, the hope rises.
        """
        new = merit, z, np.nan_to_num(gain), price
        for old in self._solves[-_COMPARED:]:
            self.hope = max(self.hope, min(2 * max(_gloom(old, new), _gloom(new, old)), _MOST_HOPE))
        self._solves.append(new)

    def since(self, first: int) -> Iterator[tuple[float, Array]]:
        """The constant and the slope of each cut from the ``first`` on."""
        for merit, z, gain, price in self._solves[first:]:
            added, removed = -(gain + self.hope * np.abs(gain)) * (1 - z), (gain - self.hope * np.abs(gain)) * z
            yield merit + removed.sum() - price @ z, added - removed + price


def _gloom(cut: tuple[float, Array, Array, Array], other: tuple[float, Array, Array, Array]) -> float:
    """By what share of the gains in play the cut lies above another solve's merit."""
    (merit, _, gain, price), change = cut, other[1] - cut[1]
    return float((merit + (price - gain) @ change - other[0] - _NOISE) / (np.abs(gain) @ np.abs(change) + _NOISE))


class Exchanges:
    """The sites that differ from the ``incumbent`` by up to ``depth`` taken out and as many put in."""

    def __init__(
        self, cuts: Cuts, incumbent: Array, free: Array, depth: int, allowed: Callable[[Array, Array], Array]
    ) -> None:
        """``free`` marks the sites that may change. ``allowed`` takes the rows of sites out and of sites in."""
        self.cuts, self.incumbent, self._seen = cuts, incumbent, 0
        inside, outside = np.flatnonzero(incumbent & free), np.flatnonzero(~incumbent & free)
        if len(cuts):  # the sites that stand highest in some cut
            places = np.argsort(np.argsort(np.array([slope[outside] for _, slope in cuts.since(0)]), axis=1), axis=1)
            outside = outside[np.lexsort((places.mean(axis=0), places.min(axis=0)))[: _CANDIDATES[depth]]]
        self.out, self.into = _subsets(inside, depth), _subsets(outside, depth)
        if depth > 1 and len(self.out) * len(self.into) > _MOST_EXCHANGES:
            self.into = self.into[:1]
        self.estimates = np.where(allowed(self.out, self.into), -np.inf, np.inf)

    def best(self, below: float) -> Array | None:
        """The most promising sites not yet given out, if their estimate is ``below`` this."""
        for constant, slope in self.cuts.since(self._seen):
            change = summed(slope, self.into) - summed(slope, self.out)[:, None]
            np.maximum(self.estimates, constant + slope @ self.incumbent + change, out=self.estimates)
        self._seen = len(self.cuts)
        row, column = np.unravel_index(self.estimates.argmin(), self.estimates.shape)
        if not self.estimates[row, column] < below:
            return None
        self.estimates[row, column] = np.inf
        sites = np.append(self.incumbent, False)
        sites[self.out[row]], sites[self.into[column]] = False, True
        return sites[:-1]


def summed(per_site: Array, subsets: Array) -> Array:
    return np.append(per_site, 0)[subsets].sum(axis=1)


def _subsets(sites: Array, most: int) -> Array:
    """One to a row, filled up with −1. The first is the empty one."""
    rows = [some + (-1,) * (most - size) for size in range(most + 1) for some in combinations(sites.tolist(), size)]
    return np.array(rows, dtype=int)
