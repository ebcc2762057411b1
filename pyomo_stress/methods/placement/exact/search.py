"""Exact placement without a big-M.

For a target level the question is only whether some affordable sites reach it. Sites that meet all known cuts are
tried on the LP; if they fail, its proof is a new cut. Bisection on the target closes plan and bound on each other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.level_program import LevelProgram, Stalled
from pyomo_stress.methods.dispatch.lp.proof import Proof
from pyomo_stress.methods.placement.exact import cover
from pyomo_stress.methods.placement.exact.bracket import Bracket
from pyomo_stress.methods.placement.exact.branching import Branching
from pyomo_stress.methods.placement.exact.cuts import Pool, cut_from
from pyomo_stress.methods.placement.exact.swaps import by_swaps
from pyomo_stress.methods.placement.goal import Choice, Goal, NoPlacement, sized
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

_ROUNDS, _NODES = 40, 1000  # per unit of effort
_SWAPS = 10  # for a first try, and then per device, growing with the effort as the nodes do
_MANY_SITES = 100  # from here on a first pass without branching pays
_REPAIRS = 4
_SHRINKS = 3
_MOST_STALLS = 8


class Search:
    """Keeps its cuts from one goal to the next, and when states are added."""

    def __init__(self) -> None:
        self.pool = Pool()
        self.system: System | None = None

    def attach(self, system: System, run: Run) -> None:
        if system is self.system:
            return
        self.system, self.existing = system, system.sites.existing
        self.program = LevelProgram(system, run)
        self.pool.attach(system)
        self.least = self.program.lowest(run.unlimited()).bound  # with a device at every site

    def choose(self, system: System, goal: Goal, run: Run, known: Choice | None) -> Choice:
        """``known`` offers sites to start from, and a bound that holds for this system and goal.

        If rounding stalls the search, it returns what it has with the gap open, or raises Stalled if it has nothing.
        """
        self.attach(system, run)
        if self.least == math.inf:
            raise NoPlacement
        self.prices = goal.prices(system.sites)
        self._branching: Branching | None = None
        self._last = self.existing if known is None else (known.sizes > 0) | self.existing
        bound = 0.0 if known is None else float(np.nan_to_num(known.bound))
        if goal.cheapest:
            return self._cheapest(run, bound)
        return self._least_level(float(goal.budget or goal.devices or 0), run, bound)

    def _least_level(self, allowance: float, run: Run, bound: float) -> Choice:
        bracket = Bracket(max(self.least, bound), run.gap, effort=int(len(self.prices) < _MANY_SITES))
        start = self._last if self.prices @ self._last <= allowance else self.existing

        def probe(level: float, effort: int) -> None:
            if (chosen := self._reach(level, allowance, run, effort)) is not None:
                bracket.offer(self._level_of(chosen, bracket.lower, run.unlimited())[0], chosen)

        with suppress(OutOfTime):
            with suppress(Stalled):
                self._greedy(start, allowance, bracket, run.with_grace())
            self._close(bracket, probe, lambda upper, lower: f"stress {upper / 4:.6g}, bound {lower / 4:.6g}")
        if bracket.best is None:
            if bracket.closed:
                raise NoPlacement
            run.check_clock()
            raise Stalled
        return Choice(sized(bracket.best), bracket.upper, bracket.lower)

    def _cheapest(self, run: Run, bound: float) -> Choice:
        bracket = Bracket(bound, run.gap, int(len(self.prices) < _MANY_SITES), _common_unit(self.prices))
        everywhere = np.ones(len(self.prices), dtype=bool)

        def offer(chosen: Array) -> None:
            """With the sites that the LP's solution leaves idle taken out."""
            used = self.existing.copy()
            used[self.program.system.injections.site[self.program.q != 0]] = True
            bracket.offer(float(self.prices @ (chosen & used)), chosen & used)

        def probe(allowance: float, effort: int) -> None:
            if (chosen := self._reach(math.inf, allowance, run, effort)) is not None:
                offer(chosen)

        self.program.allow(everywhere)
        self.program.refute(math.inf, run.unlimited())
        offer(everywhere)
        with suppress(OutOfTime):
            self._close(bracket, probe, lambda upper, lower: f"cost {upper:.6g}, bound {lower:.6g}")
        assert bracket.best is not None
        return Choice(sized(bracket.best), math.inf, bracket.lower)

    def _close(self, bracket: Bracket, probe: Callable[[float, int], None], words: Callable[..., str]) -> None:
        stalls = 0
        while not bracket.closed and stalls < _MOST_STALLS:
            report(f"Placing: {words(bracket.upper, bracket.lower) if bracket.best is not None else 'no plan yet'}")
            target, upper = bracket.target(), bracket.upper
            try:
                probe(target, bracket.effort)
            except NoPlacement:
                bracket.refuted(target)
            except Stalled:
                stalls += 1
                bracket.undecided(target)
            else:
                if bracket.upper == upper:
                    bracket.undecided(target)

    def _level_of(self, chosen: Array, at_least: float, run: Run) -> tuple[float, Proof | None]:
        self.program.allow(chosen)
        lowest = self.program.lowest(run, at_least)
        if not lowest.proofs:
            return lowest.level, None
        self.pool.cuts.append(cut_from(lowest.proofs[-1], self.program.system, chosen))
        return lowest.level, lowest.proofs[-1]

    def _greedy(self, chosen: Array, allowance: float, bracket: Bracket, run: Run) -> None:
        """A first plan: keep adding the site that does most for whatever sets the level."""
        chosen, clock = chosen | (self.prices == 0), run.unlimited()  # there is always time for one try
        while True:
            level, proof = self._level_of(chosen, bracket.lower, clock)
            bracket.offer(level, chosen)
            affordable = self.prices <= allowance - self.prices @ chosen
            if proof is None or (site := self._best_site(proof, chosen | ~affordable)) is None:
                return
            chosen, clock = chosen | (np.arange(len(chosen)) == site), run

    def _best_site(self, proof: Proof, barred: Array) -> int | None:
        cut = cut_from(proof, self.program.system, barred)
        sites = self.program.system.injections.site[cut.injections]
        return int(sites[cut.supply.argmax()]) if len(sites) else None

    def _reach(self, level: float, allowance: float, run: Run, effort: int) -> Array | None:
        """Affordable sites that reach the level, or None if undecided. Raises NoPlacement if there are none."""
        new, failed = ~self.existing, set()
        for _ in range(_ROUNDS * max(effort, 1)):
            run.check_clock()
            shares, prices = self.pool.shares(level)[:, new], self.prices[new]
            if cover.plainly_impossible(shares, prices, allowance):
                raise NoPlacement
            found = by_swaps(shares, prices, allowance, self._last[new], _SWAPS)
            if found is None and (len(prices) >= _MANY_SITES or effort > 1):  # among few sites branching is quicker
                steps = _SWAPS * int(self._last[new].sum() + 1) * max(effort, 1) ** 2
                found = by_swaps(shares, prices, allowance, self._last[new], steps)
            if found is None and (found := self._decide(shares, level, allowance, run, effort)) is None:
                return None
            chosen = self._last = self.existing.copy()
            chosen[new] = found
            if self.pool.add_bus_cuts(chosen, level, most=max(10, 2 * int(chosen.sum()))):
                continue
            if chosen.tobytes() in failed:  # its cut is within rounding of being met
                raise Stalled
            if not self._add_proof_cuts(chosen, level, run):
                return chosen
            failed.add(chosen.tobytes())
        return None

    def _decide(self, shares: Array, level: float, allowance: float, run: Run, effort: int) -> Array | None:
        """By the relaxation alone at no effort, then by branching, and by a MILP solver where rounding stalls that."""
        prices = self.prices[~self.existing]
        if effort:
            if self._branching is None or self._branching.allowance != allowance:
                self._branching = Branching(shares, prices, allowance)
            with suppress(Stalled):
                return self._branching.search(shares, level, run, _NODES * effort**2)
        return cover.by_milp(shares, prices, allowance, run, _NODES * effort**2)

    def _add_proof_cuts(self, chosen: Array, level: float, run: Run) -> bool:
        """False if the sites reach the level. Else mend one failure after another, and keep a cut for each."""
        system = self.program.system
        for repair in range(_REPAIRS):
            self.program.allow(chosen)
            if (proof := self.program.refute(level, run)) is None:
                return repair > 0
            self.pool.cuts.append(cut_from(proof, system, chosen))
            self._add_narrow_cut(proof, chosen, level, run)
            if (site := self._best_site(proof, chosen)) is None:
                break
            chosen = chosen | (np.arange(len(chosen)) == site)
        return True

    def _add_narrow_cut(self, proof: Proof, chosen: Array, level: float, run: Run) -> None:
        """Look for a few sites without which the level is out of reach even with a device everywhere else."""
        system = self.program.system
        cut = cut_from(proof, system, chosen)
        sites = system.injections.site[cut.injections[np.argsort(-cut.supply, kind="stable")]]
        too_few, enough, narrow = 0, len(sites), None
        for _ in range(_SHRINKS):
            if enough - too_few < 2:
                break
            tried = max(round(math.sqrt(max(too_few, 1) * enough)), too_few + 1)
            granted = ~np.isin(np.arange(len(chosen)), sites[:tried])
            self.program.allow(granted)
            if (found := self.program.refute(level, run)) is None:
                too_few = tried
            else:
                enough, narrow = tried, cut_from(found, system, granted)
        if narrow is not None:
            self.pool.cuts.append(narrow)


def _common_unit(prices: Array) -> float:
    """What every total is a multiple of, or zero if the prices are not whole numbers."""
    whole = (prices == prices.round()).all() and prices.max(initial=0) < 2**53
    return float(np.gcd.reduce(prices.astype(np.int64))) if whole and len(prices) else 0.0
