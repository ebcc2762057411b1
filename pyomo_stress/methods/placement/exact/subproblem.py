"""The grid's side of exact placement: whether given sites reach a level, and cuts if they do not."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.level_program import LevelProgram
from pyomo_stress.methods.dispatch.lp.proof import Proof
from pyomo_stress.methods.placement.exact.bus_cuts import Part
from pyomo_stress.methods.placement.exact.cuts import Cut, Pool
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.run import Run

_REPAIRS = 4
_SHRINKS = 3


class Subproblem:
    """Keeps its cuts from one goal to the next, and when states are added."""

    system: System

    def __init__(self) -> None:
        self.pool = Pool()
        self._parts: dict[int, Part] = {}  # by their first row

    def attach(self, system: System, run: Run) -> None:
        """Work on this system from now on. It must begin with the rows and injections of the one before."""
        if system is not getattr(self, "system", None):
            self.system, self.existing = system, system.sites.existing
            self._first_rows = np.unique(system.part, return_index=True)[1]
            self._program, self._failed = LevelProgram(system, run), set[tuple[float, bytes]]()
            lowest = self._program.lowest(run.within(run.remaining / 3).with_grace())
            self.least = system.floor if lowest is None else lowest.bound  # with a device at every site
            self._program.start_idle()

    def shares(self, level: float) -> Array:
        return self.pool.shares(level, self.existing)

    def level_of(self, sites: Array, at_least: float, run: Run) -> float:
        """Infinite if the sites cannot hold the band, or rounding hides how well they do."""
        self._program.allow(sites)
        if (lowest := self._program.lowest(run, at_least)) is None:
            return math.inf
        self.pool.cuts += [Cut.of(proof, self.system, sites) for proof in lowest.proofs[-1:]]
        return lowest.level

    def in_use(self) -> Array:
        """The sites that last reached a level, without those left idle."""
        return self.existing | np.isin(np.arange(len(self.existing)), self.system.injections.site[self._program.q != 0])

    def check(self, sites: Array, level: float, run: Run) -> Literal["reached", "cut off", "stalled"]:
        if self.add_bus_cuts(sites * 1.0, level):
            return "cut off"
        if (key := (level, sites.tobytes())) in self._failed:  # their cut is within rounding of being met
            return "stalled"
        self._program.allow(sites)
        reached, proof = self._program.reach(level, run)
        if proof is None:
            return "reached" if reached else "stalled"
        self._failed.add(key)
        self._add_proof_cuts(proof, sites, level, run)
        return "cut off"

    def add_bus_cuts(self, z: Array, level: float) -> bool:
        """Whether any were found that z breaks. It has an entry for each site, which may be fractional."""
        system, cuts = self.system, list[Cut]()
        low, high = system.box(level)
        for sign, outside in ((1, system.x_open < low), (-1, system.x_open > high)):
            for part in np.unique(system.part[outside]).tolist():
                if (first := self._first_rows[part]) not in self._parts:
                    self._parts[first] = Part(system.on_rows(system.part == part))
                cuts += self._parts[first].cuts(z, level, sign)
        self.pool.cuts += cuts
        return bool(cuts)

    def _add_proof_cuts(self, proof: Proof | None, sites: Array, level: float, run: Run) -> None:
        """Mend one failure after another with its best site, and keep a cut for each."""
        for _ in range(_REPAIRS):
            if proof is None:
                return
            self.pool.cuts.append(cut := Cut.of(proof, self.system, sites))
            if not len(cut.sites):
                return
            ranked = cut.sites[np.argsort(-cut.supply, kind="stable")]
            self._add_narrow_cut(ranked, level, run)
            sites = sites | (np.arange(len(sites)) == ranked[0])
            self._program.allow(sites)
            proof = self._program.reach(level, run).proof

    def _add_narrow_cut(self, ranked: Array, level: float, run: Run) -> None:
        """Look for a few sites without which the level is out of reach even with a device everywhere else."""
        too_few, enough, narrow = 0, len(ranked), []
        for _ in range(_SHRINKS):
            if enough - too_few < 2:
                break
            tried = max(round(math.sqrt(max(too_few, 1) * enough)), too_few + 1)
            granted = ~np.isin(np.arange(len(self.existing)), ranked[:tried])
            self._program.allow(granted)
            if (proof := self._program.reach(level, run).proof) is None:
                too_few = tried
            else:
                enough, narrow = tried, [Cut.of(proof, self.system, granted)]
        self.pool.cuts += narrow
