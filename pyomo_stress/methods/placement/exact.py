"""Which route exact placement takes."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stress.methods.dispatch.level_program import Stalled
from pyomo_stress.methods.dispatch.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.placement.goal import Choice, Goal
from pyomo_stress.methods.placement.milp import choose_by_milp
from pyomo_stress.methods.placement.search import Search
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.run import OutOfTime, Run

_FEW_INJECTIONS = 60


class Exact:
    """Covering cuts where a device is only present or absent, and the MILP for the rest."""

    def __init__(self) -> None:
        self.search = Search()
        self._relaxed: tuple[System, System] | None = None

    def choose(self, system: System, goal: Goal, run: Run, known: Choice | None = None) -> Choice:
        sites = system.sites
        if not run.plugin.gives_rays or (goal.devices is not None and goal.budget is not None):
            return choose_by_milp(system, goal, run, known)
        forced = (~sites.existing & ((sites.q_min > 0) | (sites.q_max < 0))).any()
        with suppress(Stalled):
            if not (forced or sites.step.any() or (goal.by_cost(sites) and sites.unit_cost.any())):
                return self.search.choose(system, goal, run, known)
            if len(system.injections) > _FEW_INJECTIONS and not (goal.by_cost(sites) and sites.unit_cost.any()):
                return self._from_relaxation(system, goal, run, known)
        return choose_by_milp(system, goal, run, known)

    def _from_relaxation(self, system: System, goal: Goal, run: Run, known: Choice | None) -> Choice:
        """Continuous devices give a bound, and their sites are often as good as any for the real ones."""
        if self._relaxed is None or self._relaxed[0] is not system:
            self._relaxed = system, system.relaxed()
        try:
            loose = self.search.choose(self._relaxed[1], goal, run.within(run.remaining / 2), known)
            first = replace(loose, level=dispatch_linear(system.on_sites(loose.sizes), run.unlimited()).level)
        except (NoDispatch, OutOfTime):
            return choose_by_milp(system, goal, run, known)

        def merit(choice: Choice) -> float:
            return goal.spent(system.sites, choice.sizes) if goal.cheapest else choice.level

        if merit(first) - first.bound <= run.gap * merit(first):
            return first
        try:
            second = choose_by_milp(system, goal, run, first)
        except OutOfTime:
            return first
        bound = float(np.fmax(first.bound, second.bound))
        return replace(min(first, second, key=merit), bound=bound if bound < math.inf else first.bound)
