"""Whether any sites meet every cut within an allowance: by counting, by the LP relaxation or by a MILP."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.exact.cuts import COVERED
from pyomo_stress.methods.placement.goal import NoPlacement
from pyomo_stress.models.decoupled.instances import Data, built
from pyomo_stress.models.placement.covering import covering
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import Run

_NEGLIGIBLE = (2e-3, 1e-7)  # of a need, for all of a cut's dropped shares: a first try, and the one that counts


def plainly_impossible(shares: Array, prices: Array, allowance: float) -> bool:
    """Whether cuts that share no site already cost more than the allowance. It saves most of the small searches."""
    most = _most_devices(prices, allowance)
    if (shares.sum(axis=1) < COVERED).any():
        return True
    if prices.min(initial=1) <= 0:
        return False
    best = -np.sort(-shares, axis=1)[:, : most + 1]
    fewest = (np.cumsum(best, axis=1) < COVERED).sum(axis=1) + 1
    taken, total = np.zeros(len(prices), dtype=bool), 0.0
    for cut in np.argsort((shares > 0).sum(axis=1) / fewest, kind="stable").tolist():
        if not (taken & (helps := shares[cut] > 0)).any():
            taken |= helps
            total += fewest[cut] * prices[helps].min()
    return total > allowance * (1 + 1e-9)


def by_milp(shares: Array, prices: Array, allowance: float, run: Run, nodes: int) -> Array | None:
    """None if the solver stops undecided. Raises NoPlacement if it proves that there are no such sites.

    With no ``nodes`` it solves the LP relaxation alone.
    """
    for negligible in _NEGLIGIBLE:
        chosen = _solved(thinned(shares, prices, allowance, negligible), prices, allowance, run, nodes)
        if chosen is None or (shares[:, chosen].sum(axis=1) >= COVERED).all():
            break
    return chosen


def _solved(shares: Array, prices: Array, allowance: float, run: Run, nodes: int) -> Array | None:
    sites = _undominated(shares, prices, _most_devices(prices, allowance))
    if not shares[:, sites].any(axis=1).all():
        raise NoPlacement
    instance = built(covering).create_instance({None: cover_data(shares[:, sites], prices[sites], allowance)})
    if not nodes:
        instance.z.domain = pyo.UnitInterval
    outcome = run.solve(instance, good_enough=allowance * (1 + 1e-9) + 1e-6, node_limit=nodes, searched=True)
    if outcome.status == "infeasible":
        raise NoPlacement
    if not outcome.has_point or not nodes:
        return None
    chosen = prices == 0
    chosen[sites[values_of(instance.z) > 0.5]] = True
    return chosen


def cover_data(shares: Array, prices: Array, allowance: float) -> Data:
    rows = [(np.flatnonzero(share), share) for share in shares]
    return {
        "PLACES": {None: list(range(len(prices)))},
        "CUTS": {None: list(range(len(rows)))},
        "price": dict(enumerate(prices.tolist())),
        "share": {c: dict(zip(at.tolist(), share[at].tolist(), strict=True)) for c, (at, share) in enumerate(rows)},
        "allowance": {None: allowance},
    }


def _most_devices(prices: Array, allowance: float) -> int:
    return int((np.cumsum(np.sort(prices)) <= allowance * (1 + 1e-9)).sum())


def thinned(shares: Array, prices: Array, allowance: float, negligible: float) -> Array:
    """A sparser relaxation: the smallest shares go, and the need falls by the most that they could have met."""
    shares, most = shares * (prices <= allowance), _most_devices(prices, allowance)
    small = shares < negligible / max(most, 1)
    forgiven = -np.sort(-np.where(small, shares, 0), axis=1)[:, :most].sum(axis=1)
    return np.minimum(np.where(small, 0, shares) / (COVERED - forgiven)[:, None], 1)


def _undominated(shares: Array, prices: Array, most: int) -> Array:
    """A site is needed only after all that are as cheap and meet as much of every cut. So it is never needed if those
    are too many to afford, or already meet its cuts.
    """
    kept: Array = np.empty(shares.shape[::-1])
    sites: list[int] = []
    for site in np.lexsort((prices, -shares.sum(axis=0))).tolist():
        share = shares[:, site]
        if not share.any():
            break
        top = share.argmax()
        rivals = np.flatnonzero((kept[: len(sites), top] >= share[top]) & (prices[sites] <= prices[site]))
        better = kept[rivals][(kept[rivals] >= share - 1e-12).all(axis=1)]
        if len(better) < most and (better.sum(axis=0)[share > 0] < 1).any():
            kept[len(sites)] = share
            sites.append(site)
    return np.array(sites, dtype=int)
