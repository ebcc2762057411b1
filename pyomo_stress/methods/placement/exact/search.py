"""Exact placement without a big-M.

For a target level, the question is only whether some affordable sites reach it. The master problem proposes sites
that meet all known cuts. If they reach the level on the grid they are the new incumbent, and if not, the reason is a
new cut. If the master problem has no solution, the target is the new bound.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.exact.bracket import Bracket
from pyomo_stress.methods.placement.exact.master import Master
from pyomo_stress.methods.placement.exact.subproblem import Subproblem
from pyomo_stress.methods.placement.goal import Choice, Goal
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_MOST_STALLS = 8


def search(grid: Subproblem, goal: Goal, run: Run, known: Choice | None) -> Bracket:
    """Close incumbent and bound on each other, until the gap is met, the time is up or rounding stalls the search.

    ``known`` offers sites to start from, and a bound that holds for this system and goal.
    """
    new, prices, grace = ~grid.existing, goal.prices(grid.system.sites), run.with_grace()
    sites = grid.existing if known is None else grid.existing | (known.sizes > 0)
    bracket = _first_bracket(grid, goal, prices, sites, 0.0 if known is None else np.nan_to_num(known.bound), run)
    masters: dict[float | None, Master] = {}
    stalls, z = 0, np.ones(len(new))
    while not bracket.closed and stalls < _MOST_STALLS:
        # A first plan with a device in it is worth a second beyond any time limit.
        clock = run if bracket.incumbent is not None and bracket.incumbent[new].any() else grace
        if not clock.remaining:
            break
        report(f"Placing: {_words(bracket, goal)}")
        target, effort = bracket.target()
        level, allowance = (math.inf, target) if goal.cheapest else (target, float(goal.budget or goal.devices or 0))
        # The levels that would close the gap only fall, so one master problem serves them all.
        key = None if target == bracket.closing and not goal.cheapest else target
        if key not in masters:
            masters = {old: masters[old] for old in masters if old in (None, bracket.closing)}
            masters[key] = Master(prices[new], allowance)
        master = masters[key]

        if (proposal := master.propose(grid.shares(level), level, sites[new], clock)) is None:
            bracket.refuted(target)
            continue
        z[new] = proposal
        if not master.is_cover(proposal):
            if master.wants_cuts:
                grid.add_bus_cuts(z, level)
        elif (verdict := grid.check(sites := z > 0, level, clock)) != "cut off":
            if verdict == "reached" and bracket.offer(*_valued(grid, goal, prices, sites, level, bracket.bound, run)):
                continue
            stalls, effort = stalls + 1, 0
        if master.effort >= effort:
            bracket.undecided(target)
    return bracket


def _first_bracket(grid: Subproblem, goal: Goal, prices: Array, sites: Array, bound: float, run: Run) -> Bracket:
    if grid.least == math.inf:
        return Bracket(math.inf, run)
    if not goal.cheapest:
        bracket = Bracket(max(bound, grid.least), run)
        if goal.allows(grid.system.sites, sites * 1.0):
            bracket.offer(grid.level_of(sites, bracket.bound, run.unlimited()), sites)
        return bracket
    whole = (prices == prices.round()).all() and 0 < prices.max(initial=0) < 2**53
    bracket = Bracket(bound, run, float(np.gcd.reduce(prices.astype(np.int64))) if whole else 0.0)
    if grid.check(everywhere := np.ones(len(prices), dtype=bool), math.inf, run.unlimited()) == "reached":
        bracket.offer(*_valued(grid, goal, prices, everywhere, math.inf, bound, run))
    return bracket


def _valued(
    grid: Subproblem, goal: Goal, prices: Array, sites: Array, level: float, bound: float, run: Run
) -> tuple[float, Array]:
    """The cost or the level of sites that have just reached ``level``."""
    if goal.cheapest:
        return float(prices @ (used := grid.in_use())), used
    return min(grid.level_of(sites, bound, run.unlimited()), level), sites


def _words(bracket: Bracket, goal: Goal) -> str:
    what, unit = ("cost", 1) if goal.cheapest else ("stress", 4)
    plan = "no plan yet" if bracket.incumbent is None else f"{what} {bracket.value / unit:.6g}"
    return f"{plan}, bound {bracket.bound / unit:.6g}"
