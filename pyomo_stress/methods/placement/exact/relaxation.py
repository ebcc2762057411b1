"""The master problem's LP, held by the solver from one node to the next."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.exact.presolve import demanding, most_devices, thinned
from pyomo_stress.methods.placement.slack import COVERED
from pyomo_stress.models.components import Data, built
from pyomo_stress.models.placement.covering import covering
from pyomo_stress.solvers.plugin import Settings
from pyomo_stress.solvers.run import Run

CUTOFF = 1.1 * (1 - COVERED)  # no cover within the allowance has a larger objective
TIGHTENED = 6  # shares of each cut


class Relaxation:
    """Limits and counts have an entry for each site, and then one for each group."""

    def __init__(self, shares: Array, prices: Array, groups: list[list[int]], run: Run) -> None:
        self.shares, self.sites = shares, len(prices)
        rows = [(np.flatnonzero(share), share) for share in shares]
        data = {
            "PLACES": {None: range(self.sites)},
            "CUTS": {None: range(len(shares))},
            "GROUPS": {None: range(len(groups))},
            "price": dict(enumerate(prices.tolist())),
            "share": {c: dict(zip(at.tolist(), row[at].tolist(), strict=True)) for c, (at, row) in enumerate(rows)},
            **_nested(groups, self.sites),
            "covered": {None: COVERED},
        }
        self.model = built(covering).create_instance({None: data})
        self.session = run.auditing().plugin.open(self.model)
        self.settings = Settings(branching=True, cutoff=CUTOFF)
        self.solves = 0

    def value(self, least: Array, most: Array) -> float:
        """The objective within these limits: infinite if they hold no cover, and NaN if the solver fails."""
        self.session.bound(self.model.z, least[: self.sites], most[: self.sites])
        self.session.bound(self.model.count, least[self.sites :], most[self.sites :])
        self.solves += 1
        outcome = self.session.solve(self.settings)
        return math.inf if outcome.status == "infeasible" else outcome.bound

    def counts(self) -> Array:
        return np.concatenate([self.session.values(self.model.z), self.session.values(self.model.count)])

    def reduced_costs(self) -> Array:
        return np.concatenate([self.session.reduced_costs(self.model.z), self.session.reduced_costs(self.model.count)])

    def tightened(self, most: Array, run: Run) -> Array:
        """Shares that admit the same covers and fewer fractional ones. This uses up the relaxation.

        If a device at some site leaves a cut more than met whatever the other sites do, the surplus comes off that
        site's share. An LP for each of a cut's largest shares finds the surplus.
        """
        shares, none, most = self.shares.copy(), np.zeros(len(most)), most.copy()
        self.settings = Settings(branching=True)
        for share in shares:
            for site in np.argsort(-share)[:TIGHTENED].tolist():
                if not run.remaining or not share[site]:
                    break
                self.session.minimise((self.model.z, share))
                surplus = self.value(none + (np.arange(len(most)) == site), most) - 1
                if surplus == math.inf:
                    shares[:, site] = most[site] = 0
                elif surplus > 0:
                    share[site] = max(share[site] - surplus, 0)
        return shares


def at_root(shares: Array, prices: Array, run: Run) -> tuple[Array, Array] | None:
    """The LP's point and what each cut is worth there, or None if it has no solution. Prices are parts of 1."""
    shares, most = shares * (prices <= 1), most_devices(prices)
    cuts = thinned(shares[rows := demanding(shares, most)], most)
    sites = np.flatnonzero(cuts.any(axis=0))
    lp, z, worth = Relaxation(cuts[:, sites], prices[sites], [], run), np.zeros(len(prices)), np.zeros(len(shares))
    if (value := lp.value(np.zeros(len(sites)), np.ones(len(sites)))) > CUTOFF:
        return None
    if not math.isnan(value):
        z[sites] = lp.counts()
        worth[rows] = np.abs(lp.session.duals(lp.model.cover)) / (1 + np.abs(lp.session.duals(lp.model.allowance)))
    return z, worth


def _nested(groups: list[list[int]], sites: int) -> Data:
    """Any two groups are apart or one within the other, so each can be counted from the next smaller ones."""
    members, subgroups, owner = {}, {}, np.full(sites, -1)
    for g in sorted(range(len(groups)), key=lambda g: len(groups[g])):
        members[g] = [site for site in groups[g] if owner[site] < 0]
        subgroups[g] = sorted(set(owner[groups[g]].tolist()) - {-1})
        owner[groups[g]] = g
    return {"members": members, "subgroups": subgroups}
