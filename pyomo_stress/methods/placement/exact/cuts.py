"""Covering cuts: Σ min(supply_j, need) z_j ≥ need. Each holds at every level, with the need of that level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.proof import Demand, Proof
from pyomo_stress.methods.placement.exact.presolve import with_cuts
from pyomo_stress.methods.placement.slack import NO_NEED
from pyomo_stress.problem.system import System


@dataclass(frozen=True, eq=False)
class Cut:
    demand: Demand
    sites: Array
    supply: Array  # the most that a device at each of the sites can do for the demand
    granted: float = 0.0  # what is taken as supplied by sites that the cut leaves out
    limit: Callable[[float], Array] | None = None  # a lower supply that holds at one level, NaN where there is none

    @classmethod
    def of(cls, proof: Proof, system: System, granted: Array) -> Cut:
        """A proof's cut if the ``granted`` sites had devices for nothing, which leaves a smaller need to the others."""
        i = system.injections
        sites, supply = i.site[proof.injections], proof.supplies(i.q_min, i.q_max)
        useful = ~granted[sites] & (supply > 0)
        return cls(proof.demand, sites[useful], supply[useful], float(supply[granted[sites]].sum()))

    def supplies(self, level: float) -> Array:
        return self.supply if self.limit is None else np.fmin(self.supply, self.limit(level))

    def shares(self, level: float, existing: Array) -> Array | None:
        """The part of the need that a new device at each site meets. None if nothing is needed."""
        if not (need := self.demand.each(level).sum() - self.granted) > NO_NEED:
            return None
        supply = np.bincount(self.sites, self.supplies(level), len(existing))
        need -= supply[existing].sum()
        return np.minimum(supply[~existing] / need, 1) if need > NO_NEED else None


class Pool:
    """Every cut found so far."""

    def __init__(self) -> None:
        self.cuts: list[Cut] = []
        self._level, self._seen, self._shares = np.nan, 0, np.empty((0, 0))

    def shares(self, level: float, existing: Array) -> Array:
        """Cuts × new sites, without the cuts that need nothing or follow from others."""
        if level != self._level:
            self._level, self._seen, self._shares = level, 0, np.empty((0, np.count_nonzero(~existing)))
        new = [share for cut in self.cuts[self._seen :] if (share := cut.shares(level, existing)) is not None]
        self._seen = len(self.cuts)
        if new:
            self._shares = with_cuts(self._shares, new)
        return self._shares
