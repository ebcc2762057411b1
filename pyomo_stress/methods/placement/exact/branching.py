"""Branch and bound for a cover.

A MILP solver branches on one site, and the relaxation answers with the site next door. This search branches on how
many devices a group of similar sites gets, which does move the bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.exact.presolve import demanding, most_devices, thinned, undominated_sites
from pyomo_stress.methods.placement.exact.relaxation import CUTOFF, TIGHTENED, Relaxation, at_root
from pyomo_stress.methods.placement.slack import COVERED
from pyomo_stress.solvers.run import Run

_GROUPS = 60
_MOST_CLUSTERED = 2000  # sites; the memory goes with the square
_MANY_SITES = 300  # from here on, dropping the dominated ones is worth starting afresh whenever the cuts change
_WHOLE = 1e-7
_PROBED, _RELIABLE = 8, 2  # so many candidates are probed by LPs, each until it has been seen so often
_IDLE = 400  # LPs, after which a cut that was slack in all of them leaves the LP
_TIGHTEN_AFTER = (0.5, 1.5)  # LPs, in units of those that tightening takes for the cuts, or for 70
_OUTGROWN = 1.25  # a tree starts again when its cuts have grown in number by this factor
_YOUNG = 1500  # LPs, up to which a tree starts again once its cuts are tightened


@dataclass(frozen=True, eq=False)
class Node:
    """Limits on the devices at each site, and then in each group."""

    least: Array
    most: Array
    origin: tuple[int, int, float, float] | None = None  # the way, what was counted, its move, the parent's value

    def child(self, up: int, counted: int, count: float, value: float | None = None) -> Node:
        limits = self.most.copy(), self.least.copy()
        limits[up][counted] = math.floor(count) + up
        origin = None if value is None else (up, counted, abs(limits[up][counted] - count), value)
        return Node(limits[1], limits[0], origin)


class Tree:
    """Once no node is ``open``, it is proven that there is no cover.

    A closed node stays closed under more cuts and at a lower level, but a dominated site may cease to be so. Only a
    ``complete`` tree, which has dropped no site, can therefore ``take`` new cuts.
    """

    def __init__(self, shares: Array, prices: Array, run: Run) -> None:
        self.sites, self.devices = np.flatnonzero(prices <= 1), most_devices(prices)
        self.complete = len(self.sites) <= _MANY_SITES
        if not self.complete and (root := at_root(shares, prices, run)) is not None:
            self.sites = self.sites[undominated_sites(shares[:, self.sites], prices[self.sites], root[1])]
        self.prices, self.run = prices[self.sites], run
        self.shares, cuts = shares, shares[demanding(shares, self.devices)][:, self.sites]
        self._plant(cuts)
        self.point, self.at_cover = np.zeros(len(prices)), False  # where the search last stood
        self.solves = 0
        self._to_tighten: list[float] = []  # after how many LPs
        self._start(thinned(cuts, self.devices))

    def take(self, shares: Array) -> None:
        """Add the new cuts, or start with them afresh if most are new."""
        known, self.shares = {share.tobytes() for share in self.shares}, shares
        cuts = shares[demanding(shares, self.devices)]
        if not (new := np.array([share.tobytes() not in known for share in cuts])).any():
            return
        cuts = thinned(cuts[:, self.sites], self.devices)
        if len(cuts) > _OUTGROWN * self._planted_on:
            self._plant(cuts)
            self._start(cuts)
        elif new.mean() > 0.5:
            self._start(cuts)
        else:
            self._load(cuts[new])
            # While cuts keep coming they gain more than tightening would.
            self._to_tighten = [max(due, self.solves + _IDLE) for due in self._to_tighten]

    def explore(self, solves: int, run: Run) -> int:
        """Go on, depth first, until a cover or for about so many LPs. Returns how many it took."""
        before, self.at_cover = self.solves, False
        if (tight := self._tight_at > self.solves - _IDLE)[~self._loaded].any() or (self._loaded & ~tight).sum() > 30:
            self._load()
        while self.open and self.solves < before + solves and run.remaining and not self.at_cover:
            if self._to_tighten and self.solves >= self._to_tighten[0]:
                self._tighten(run)
            node = self.open.pop()
            if (value := self._value(node)) == math.inf:
                continue
            counts = node.least if math.isnan(value) else self.lp.counts()
            whole = np.abs(counts - counts.round()) < _WHOLE
            self.point[self.sites] = z = np.where(whole, counts.round(), counts)[: len(self.sites)]
            self._tight_at[self.cuts @ z < np.where(self._loaded, 1.05, 0.97)] = self.solves
            if whole.all():
                self.open += self._settled(node, solved=not math.isnan(value))
            else:
                node = _narrowed(node, value, self.lp.reduced_costs())
                self.open += self._children(node, counts, np.flatnonzero(~whole), value)
        return self.solves - before

    def _plant(self, cuts: Array) -> None:
        """Begin at the root, with groups that suit these cuts. They decide how large the tree grows."""
        self.groups, self._planted_on = _similar_sites(cuts), len(cuts)
        self.most = np.array([1] * len(self.sites) + [len(group) for group in self.groups], dtype=float)
        self.open = [Node(np.zeros(len(self.most)), self.most)]
        self.rise, self.seen = np.zeros((2, 2, len(self.most)))  # pseudo-costs, down and up

    def _start(self, cuts: Array) -> None:
        self.cuts, self._tight_at = cuts[:0], np.empty(0)
        self._to_tighten = [self.solves + after * TIGHTENED * max(len(cuts), 70) for after in _TIGHTEN_AFTER]
        self._load(cuts)

    def _load(self, new: Array | None = None) -> None:
        """The LP gets the new cuts, and those that have been tight of late."""
        if new is not None:
            self.cuts, self._tight_at = np.vstack([self.cuts, new]), np.append(self._tight_at, [self.solves] * len(new))
        self._loaded = self._tight_at > min(self.solves, self._tight_at.max()) - _IDLE
        self.lp = Relaxation(self.cuts[self._loaded], self.prices, self.groups, self.run)

    def _tighten(self, run: Run) -> None:
        del self._to_tighten[0]
        self.cuts[self._loaded] = self.lp.tightened(self.most, run)
        if self.solves < _YOUNG:
            self._plant(self.cuts)
        self._load()

    def _settled(self, node: Node, *, solved: bool) -> list[Node]:
        """What stays open of a node whose point is whole."""
        chosen, met = self.point[self.sites], self.shares @ self.point
        self.at_cover = bool(met.min() >= COVERED and self.prices @ chosen <= 1)
        if self.at_cover:
            return [node]  # the sites may yet fail on the grid
        if solved and met.min() < min(COVERED, (self.lp.shares @ chosen).min() - 1e-12):
            self._load(self.shares[met < COVERED][:, self.sites])
            return [node]  # the LP lacked these cuts, or had them thinned
        # The point passed by rounding, or the solver failed. Any split makes progress.
        free = (node.least < node.most)[: len(chosen)] * (1 + chosen)
        return [node.child(up, int(free.argmax()), 0.5) for up in (0, 1)] if free.any() else []

    def _value(self, node: Node) -> float:
        self.solves += 1
        value = self.lp.value(node.least, node.most)
        if node.origin is not None and not math.isnan(value):
            up, counted, moved, before = node.origin
            self.rise[up, counted] += max(min(value, CUTOFF + (CUTOFF - before) / 2) - before, 0) / moved
            self.seen[up, counted] += 1
        return math.inf if value > CUTOFF else value

    def _children(self, node: Node, counts: Array, split: Array, value: float) -> list[Node]:
        """Split where the objective rises most on both sides. The side that rises less is tried first."""
        moved, seen = np.array([counts[split] % 1, -counts[split] % 1]), self.seen[:, split]
        usual = self.rise.sum(axis=1, keepdims=True) / self.seen.sum(axis=1, keepdims=True).clip(1) + 1e-9
        guess = usual * np.where(split < len(self.sites), 0.3, 2)
        rise = moved * np.where(seen > 0, self.rise[:, split] / seen.clip(1), guess)
        little = 1e-3 * (CUTOFF - value) + 1e-12
        best = np.argsort(-(rise + little).prod(axis=0))[:_PROBED]
        for one in best[seen[:, best].min(axis=0) < _RELIABLE].tolist():
            for up in np.argsort(-rise[:, one]).tolist():
                probed = self._value(node.child(up, split[one], counts[split[one]], value))
                if probed == math.inf:
                    return [node.child(1 - up, split[one], counts[split[one]])]
                rise[up, one] = np.fmax(probed - value, 0)
        one = best[(rise[:, best] + little).prod(axis=0).argmax()]
        return [node.child(up, split[one], counts[split[one]], value) for up in np.argsort(-rise[:, one]).tolist()]


def _narrowed(node: Node, value: float, reduced_costs: Array) -> Node:
    """No count can move so far from its limit that its reduced cost takes the objective past the cutoff."""
    room = np.floor((CUTOFF - value + 1e-7) / np.abs(reduced_costs).clip(1e-12))
    least = np.where(reduced_costs < 0, np.maximum(node.least, node.most - room), node.least)
    return Node(least, np.where(reduced_costs > 0, np.minimum(node.most, node.least + room), node.most))


def _similar_sites(shares: Array) -> list[list[int]]:
    """The most distinct groups in a hierarchical clustering of the sites by their shares."""
    size = np.linalg.norm(shares, axis=0)
    sites = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _MOST_CLUSTERED)]
    members, sums = [[site] for site in sites.tolist()], list(shares[:, sites].T)
    apart = np.zeros(2 * len(sites))
    merges = (
        linkage(pdist((shares[:, sites] / size[sites]).T), "average")[:, :2] if len(sites) > 1 else np.empty((0, 2))
    )
    for one, other in merges.astype(int).tolist():
        apart[[one, other]] = np.linalg.norm(sums[one] / len(members[one]) - sums[other] / len(members[other]))
        members.append(members[one] + members[other])
        sums.append(sums[one] + sums[other])
    return [members[len(sites) + g] for g in np.argsort(-apart[len(sites) : len(members)], kind="stable")[:_GROUPS]]
