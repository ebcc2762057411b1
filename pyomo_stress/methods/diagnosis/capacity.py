"""How much more capacity at each candidate would hold the band, in words."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.models.decoupled.elastic import least_capacity
from pyomo_stress.models.decoupled.instances import by_key, instance_of
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import start_at
from pyomo_stress.solvers.run import Run

_NONE_ENOUGH = "  or candidates at or near those buses: no capacity at the present ones is enough."


def more_capacity(problem: Problem, systems: Iterable[System], run: Run, *, nonlinear: bool) -> str:
    return _in_words(problem, _least_extra(systems, run, nonlinear=nonlinear))


def _ways(system: System) -> tuple[Array, Array]:
    kind = system.sites.kind[system.injections.site]
    return 1 * (kind != "capacitor"), 1 * (kind != "reactor")


def _least_extra(systems: Iterable[System], run: Run, *, nonlinear: bool = False) -> float:
    extra = 0.0
    for system in systems:
        absorbs, supplies = _ways(system)
        ways = by_key(system.injections.row.tolist(), absorbs=absorbs, supplies=supplies)
        instance = instance_of(least_capacity, system, ways, nonlinear=nonlinear)
        start_at(instance.x, np.clip(0, system.rows.x_min, system.rows.x_max))
        if not run.solve(instance).has_point:
            return math.inf
        extra = max(extra, instance.extra.value or 0.0)
    return extra


def _in_words(problem: Problem, extra: float, roughly: str = "") -> str:
    sites, base = problem.sites, problem.grid.base_mva
    if extra == math.inf:
        return _NONE_ENOUGH
    if sites.step.any():
        smaller = "smaller steps in the banks"
        return f"  or {smaller}." if extra < 1e-9 else f"  or at least {extra * base:.3g} MVAr more at each candidate."
    if np.ptp(sites.q_max) == 0 and (sites.q_min == -sites.q_max).all() and not sites.shunt.any():
        now = sites.q_max[0] * base
        return f"  or {roughly}capacity_mvar={rounded_up(now + extra * base):g} in place of {now:.4g}."
    return f"  or {roughly}{rounded_up(extra * base):g} MVAr more at each candidate, each way that its device works."


def rounded_up(value: float, digits: int = 4) -> float:
    unit = 10.0 ** (math.floor(math.log10(max(value, 1e-12))) + 1 - digits)
    return math.ceil(value / unit * (1 + 1e-7)) * unit
