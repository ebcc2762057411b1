"""Which route exact placement takes."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.placement.exact.search import search
from pyomo_stress.methods.placement.exact.subproblem import Subproblem
from pyomo_stress.methods.placement.goal import Choice, Goal, NoPlacement, sized
from pyomo_stress.methods.placement.milp import choose_by_milp
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.run import OutOfTime, Run

_TINY, _FEW_INJECTIONS = 30, 60  # up to the first, the MILP is as quick as the cuts
_LEAST_SECONDS = 0.5  # worth giving to a MILP


class Exact:
    """Covering cuts where a device is only present or absent, and the MILP for the rest."""

    def __init__(self) -> None:
        self.grid = Subproblem()
        self._relaxed: tuple[System, System] | None = None

    def choose(self, system: System, goal: Goal, run: Run, known: Choice | None = None) -> Choice:
        first = self._by_cuts(system, goal, run, known)
        if first is None:
            return choose_by_milp(system, goal, run, known)

        def merit(choice: Choice) -> float:
            return goal.spent(system.sites, choice.sizes) if goal.cheapest else choice.level

        if merit(first) - first.bound <= max(run.gap * merit(first), 1e-8) or run.remaining < _LEAST_SECONDS:
            return first
        try:
            second = choose_by_milp(system, goal, run, first)
        except OutOfTime:
            return first
        return replace(min(first, second, key=merit), bound=max(first.bound, second.bound))

    def _by_cuts(self, system: System, goal: Goal, run: Run, known: Choice | None) -> Choice | None:
        sites = system.sites
        two_limits = goal.devices is not None and goal.budget is not None
        if not run.plugin.gives_rays or two_limits or (goal.by_cost(sites) and sites.unit_cost.any()):
            return None
        if len(system.rows) <= _TINY and run.remaining > _LEAST_SECONDS:  # in less, the search's first plan is surer
            return None
        forced = (~sites.existing & ((sites.q_min > 0) | (sites.q_max < 0))).any()
        if not forced and not sites.step.any():
            return self._searched(system, goal, run, known)
        return self._from_relaxation(system, goal, run, known) if len(system.injections) > _FEW_INJECTIONS else None

    def _searched(self, system: System, goal: Goal, run: Run, known: Choice | None) -> Choice | None:
        self.grid.attach(system, run)
        found = search(self.grid, goal, run, known)
        if found.bound == math.inf:
            raise NoPlacement
        if found.incumbent is None:
            run.check_clock()
            return None
        return Choice(sized(found.incumbent), math.inf if goal.cheapest else found.value, found.bound)

    def _from_relaxation(self, system: System, goal: Goal, run: Run, known: Choice | None) -> Choice | None:
        """Continuous devices give a bound, and their sites are often as good as any for the real ones."""
        if self._relaxed is None or self._relaxed[0] is not system:
            self._relaxed = system, system.relaxed()
        try:
            loose = self._searched(self._relaxed[1], goal, run.within(run.remaining / 2), None)
            clock = run.within(run.remaining / 3)
            return loose and replace(loose, level=dispatch_anyway(system.on_sites(loose.sizes), clock).level)
        except (NoDispatch, OutOfTime):
            return None
