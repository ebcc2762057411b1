"""Branch and bound for sites that meet every cut, where many small devices must add up.

A MILP solver branches on one site, and the relaxation answers with the site next door. This search branches on how
many devices a group of similar sites gets, which does move the bound. It also keeps its open branches: what is ruled
out stays so when cuts are added and at every lower level.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.level_program import Stalled
from pyomo_stress.methods.placement.exact.cover import cover_data, thinned
from pyomo_stress.methods.placement.exact.cuts import COVERED
from pyomo_stress.methods.placement.goal import NoPlacement
from pyomo_stress.models.decoupled.instances import built
from pyomo_stress.models.placement.covering import best_cover
from pyomo_stress.solvers.run import Run

_GROUPS = 60
_MOST_CLUSTERED = 2000  # sites; the memory goes with the square
_WHOLE = 1e-6
_NEGLIGIBLE = 3e-4  # of a need, for all of a cut's dropped shares
_GUESS = 0.3  # of the distance to the most similar group: the loss expected of a branch never taken, and its weight


@dataclass(frozen=True, eq=False)
class Branch:
    """A limit on the count of one site or group, within those of the branch before."""

    before: Branch | None
    counted: int
    up: int  # 1 if the limit is the least count, 0 if it is the most
    limit: float
    moved: float  # how far that is from the count in the relaxation before
    met: float  # by the relaxation before


class Branching:
    """For one allowance, on cuts that only grow in number."""

    def __init__(self, shares: Array, prices: Array, allowance: float) -> None:
        self.prices, self.allowance = prices, allowance
        self.members, apart = _similar_sites(shares)
        self.most = np.array([*(prices <= allowance), *map(len, self.members)], dtype=float)
        self.lost, self.taken = np.tile(_GUESS**2 * apart, (2, 1)), np.full((2, len(apart)), _GUESS)
        self.open: dict[float, list[Branch | None]] = {math.inf: [None]}

    def search(self, shares: Array, level: float, run: Run, nodes: int) -> Array | None:
        """Sites that meet the cuts, or None if the nodes run out. Raises NoPlacement if there are none."""
        stack = self.open[level] = self.open[min(known for known in self.open if known >= level)].copy()
        data = cover_data(thinned(shares, self.prices, self.allowance, _NEGLIGIBLE), self.prices, self.allowance)
        data |= {"GROUPS": {None: list(range(len(self.members)))}, "members": dict(enumerate(self.members))}
        m, sites = built(best_cover).create_instance({None: data}), len(self.prices)
        session = run.plugin.open(m)
        for _ in range(nodes):
            if not stack:
                break
            run.check_clock()
            least, most = self._limits(branch := stack[-1])
            session.bound(m.z, least[:sites], most[:sites])
            session.bound(m.count, least[sites:], most[sites:])
            if (status := session.solve(run.settings(branching=True)).status) not in ("optimal", "infeasible"):
                run.check_clock()
                raise Stalled
            met = session.values(m.met)[0] if status == "optimal" else 0.0
            if branch is not None and status == "optimal":
                self.lost[branch.up, branch.counted] += max(branch.met - met, 0) / branch.moved
                self.taken[branch.up, branch.counted] += 1
            children = []
            if met >= COVERED:
                counts = np.concatenate([session.values(m.z), session.values(m.count)])
                if not (children := self._children(branch, counts, met)):
                    chosen = counts[:sites] > 0.5
                    unmet = shares[:, chosen].sum(axis=1) < COVERED
                    if not unmet.any() and self.prices @ chosen <= self.allowance * (1 + 1e-9):
                        return chosen  # the branch stays open, since the sites may yet fail
                    children = self._near_miss(branch, chosen, shares[unmet].sum(axis=0), met)
            stack[-1:] = children
        if not stack:
            raise NoPlacement
        return None

    def _near_miss(self, branch: Branch | None, chosen: Array, use: Array, met: float) -> list[Branch | None]:
        """Whole sites passed only by thinning or by a tolerance. Settle those, and then others that are of use."""
        least, most = (limit[: len(self.prices)] for limit in self._limits(branch))
        affordable = self.prices <= self.allowance * (1 + 1e-9) - self.prices @ least
        rank = (least < most) * np.where(chosen, use.max() + 1, use * affordable)
        return [Branch(branch, int(rank.argmax()), up, up, 1.0, met) for up in (0, 1)] if rank.any() else []

    def _limits(self, branch: Branch | None) -> tuple[Array, Array]:
        least, most = np.zeros(len(self.most)), self.most.copy()
        while branch is not None:
            if branch.up:
                least[branch.counted] = max(least[branch.counted], branch.limit)
            else:
                most[branch.counted] = min(most[branch.counted], branch.limit)
            branch = branch.before
        return least, most

    def _children(self, branch: Branch | None, counts: Array, met: float) -> list[Branch | None]:
        """Split where both sides are expected to lose most. The side that loses less comes last, and is tried first."""
        split = np.flatnonzero(np.abs(counts - counts.round()) > _WHOLE)
        if not len(split):
            return []
        moved = np.array([counts[split] % 1, 1 - counts[split] % 1])
        loss = moved * self.lost[:, split] / self.taken[:, split] + 1e-6
        best = loss.prod(axis=0).argmax()
        counted, below = int(split[best]), math.floor(counts[split[best]])
        return [Branch(branch, counted, up, below + up, moved[up, best], met) for up in (-loss[:, best]).argsort()]


def _similar_sites(shares: Array) -> tuple[list[list[int]], Array]:
    """The most distinct groups of a clustering, and how far each site and then each group is from its nearest."""
    size = np.linalg.norm(shares, axis=0)
    sites = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _MOST_CLUSTERED)]
    members, sums = [[site] for site in sites.tolist()], list(shares[:, sites].T)
    apart, alone = np.zeros(2 * len(sites)), size.copy()
    merges = linkage((shares[:, sites] / size[sites]).T, "average")[:, :2] if len(sites) > 1 else np.empty((0, 2))
    for one, other in merges.astype(int).tolist():
        apart[[one, other]] = np.linalg.norm(sums[one] / len(members[one]) - sums[other] / len(members[other]))
        members.append(members[one] + members[other])
        sums.append(sums[one] + sums[other])
    alone[sites] = apart[: len(sites)]
    kept = len(sites) + np.argsort(-apart[len(sites) : len(members)], kind="stable")[:_GROUPS]
    return [members[group] for group in kept], np.concatenate([alone, apart[kept]])
