"""Covering cuts: Σ min(supply_j, need) z_j ≥ need. Each holds at every level, with the need of that level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.proof import Demand, Proof
from pyomo_stress.methods.placement.exact.monotone import monotone
from pyomo_stress.problem.system import System

COVERED = 1 - 1e-6
_NO_NEED = 1e-9


@dataclass(frozen=True, eq=False)
class Cut:
    demand: Demand
    granted: float  # what is taken as supplied by sites that the cut leaves out
    injections: Array
    supply: Array
    # For one bus of an M-matrix: how much of a rise at each injection's own bus can arrive, signed by the way it helps.
    reach: Array | None = None


def cut_from(proof: Proof, system: System, granted: Array) -> Cut:
    """The proof's cut if the ``granted`` sites had devices for nothing, which leaves a smaller need to the others."""
    i = system.injections
    supply = proof.supplies(i.q_min, i.q_max)
    free = granted[i.site[proof.injections]]
    useful = ~free & (supply > 0)
    return Cut(proof.demand, float(supply[free].sum()), proof.injections[useful], supply[useful])


class Pool:
    def __init__(self) -> None:
        self.cuts: list[Cut] = []
        self._shares: list[Array] = []
        self._buses: set[tuple[int, int]] = set()

    def attach(self, system: System) -> None:
        """Work on this system from now on. It must begin with the rows and injections of the one before."""
        self.system = system
        self._monotone = monotone(system)
        self._level, self._shares = np.nan, []

    def shares(self, level: float) -> Array:
        """Cuts × sites: the part of each need that each new device meets. Cuts with no need are left out."""
        if level != self._level:
            self._level, self._shares, self._seen = level, [], 0
        system, room = self.system, self._room(level)
        existing, site = system.sites.existing, system.injections.site
        for cut in self.cuts[self._seen :]:
            need = cut.demand.each(level).sum() - cut.granted
            supply = cut.supply if cut.reach is None else _limited(cut.supply, cut.reach, room[:, cut.injections])
            there = existing[site[cut.injections]]
            if (need := need - supply[there].sum()) > _NO_NEED:
                share = np.zeros(len(existing))
                share[site[cut.injections[~there]]] = np.minimum(supply[~there] / need, 1)
                self._shares.append(share)
        self._seen = len(self.cuts)
        return np.array(self._shares).reshape(-1, len(existing))

    def _room(self, level: float) -> Array:
        """How far each injection's own bus may fall and rise."""
        (low, high), x, row = self.system.box(level), self.system.x_open, self.system.injections.row
        return np.maximum([(x - low)[row], (high - x)[row]], 0)

    def add_bus_cuts(self, chosen: Array, level: float, most: int) -> bool:
        """Add the cuts of single buses that these sites cannot bring to the level even if each did all it could.

        After each cut its best site is assumed, so that the next comes from somewhere else.
        """
        system, room, before = self.system, self._room(level), len(self.cuts)
        low, high = system.box(level)
        sign = np.where(system.x_open < low, 1, -1)
        need = np.maximum(low - system.x_open, system.x_open - high)
        short = need - sum(self._help(site, sign, room) for site in np.flatnonzero(chosen).tolist())
        assumed = chosen.copy()
        for _ in range(most):
            row = int(np.where(short > np.maximum((1 - COVERED) * need, _NO_NEED), short, -np.inf).argmax())
            if not short[row] > max((1 - COVERED) * need[row], _NO_NEED):
                break
            short[row] = 0
            if (row, sign[row]) in self._buses:
                continue
            self._buses.add((row, int(sign[row])))
            self.cuts.append(cut := self._bus_cut(row, int(sign[row])))
            sites = system.injections.site[cut.injections]
            supply = cut.supply if cut.reach is None else _limited(cut.supply, cut.reach, room[:, cut.injections])
            if len(sites) and not assumed[best := sites[np.where(assumed[sites], -np.inf, supply).argmax()]]:
                assumed[best] = True
                short -= self._help(best, sign, room)
        return len(self.cuts) > before

    def _help(self, site: int, sign: Array, room: Array) -> Array:
        """The most that a device at one site can do for each row."""
        system, i = self.system, self.system.injections
        own = np.flatnonzero(i.site == site)
        if not len(own):
            return np.zeros(len(sign))
        effect = -sign * system.factors.solve(system.spread(i.site == site))
        acting = np.zeros(system.part.max() + 1, dtype=int) + own[0]  # in other parts the effect is zero
        acting[system.part[i.row[own]]] = own
        at = acting[system.part]
        supply = np.maximum(effect * i.q_min[at], effect * i.q_max[at])
        return _limited(supply, effect / self._monotone.own_effect[i.row[at]], room[:, at])

    def _bus_cut(self, row: int, sign: int) -> Cut:
        system, i, principle = self.system, self.system.injections, self._monotone
        y = sign * (np.arange(len(system.rows)) == row).astype(float)
        proof = Proof.from_weights(system, y)
        supply = proof.supplies(i.q_min, i.q_max)
        if np.isnan(principle.own_effect[row]):
            return Cut(proof.demand, 0.0, proof.injections, supply)
        effect, supplies = np.zeros(len(i)), np.zeros(len(i))
        effect[proof.injections], supplies[proof.injections] = proof.effect, supply
        if len(principle.eliminated):
            # Other devices may absorb the part of an eliminated bus's injection that hinders, so all of it counts.
            spilt = np.zeros(len(y))
            spilt[principle.eliminated] = principle.spill @ np.abs(system.factors.solve(y, trans="T"))
            there = np.isin(i.row, principle.eliminated)
            supplies[there] = (spilt[i.row] * np.maximum(-i.q_min, i.q_max))[there]
        some = np.flatnonzero(supplies)
        return Cut(proof.demand, 0.0, some, supplies[some], (effect / principle.own_effect[i.row])[some])


def _limited(supply: Array, reach: Array, room: Array) -> Array:
    """A device moves its own bus no further than that bus's limit, and another by at most ``reach`` of that."""
    with np.errstate(invalid="ignore"):  # no reach times endless room, which fmin passes over as it does NaN reach
        return np.fmin(supply, np.abs(reach) * np.where(reach > 0, room[1], room[0]))
