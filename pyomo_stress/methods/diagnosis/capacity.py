"""How much more capacity at each candidate would hold the band, in words."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac import Point, Settler, Shape
from pyomo_stress.methods.dispatch.tangent import Coupling
from pyomo_stress.models.decoupled.elastic import least_capacity
from pyomo_stress.models.decoupled.instances import by_key, instance_of
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import start_at
from pyomo_stress.solvers.run import Run

_TRIALS = 5
_SECONDS = 2, 30  # the least and the most
_PADDING = 0.005  # of the capacity, and four times as much after each trial that falls short
_NONE_ENOUGH = "  or candidates at or near those buses: no capacity at the present ones is enough."


def more_capacity(problem: Problem, systems: Iterable[System], run: Run, *, nonlinear: bool) -> str:
    return _in_words(problem, _least_extra(systems, run, nonlinear=nonlinear))


def more_capacity_on_ac(problem: Problem, points: dict[int, Point], shape: Shape, run: Run) -> str:
    """A tangent tends to ask for too little, so its figure is tried on the AC equations, and raised until it holds."""
    seconds, run = np.clip(run.remaining, *_SECONDS), run.unlimited()
    clock, now, extra = run.within(seconds), problem.sites.largest_capacity, 0.0
    for trial in range(_TRIALS):
        short = [point.tangent(Coupling(point.small)) for point in points.values() if point.solved and not point.secure]
        more = _least_extra(short, run.auditing())
        if trial == 0 and (more == math.inf or problem.sites.step.any()):
            return _in_words(problem, more)
        extra += more if more < math.inf else 0
        extra += _PADDING * 4**trial * (now + extra)
        with suppress(SolverError):
            points = {index: _settled(problem, index, shape, extra, clock) for index in points}
            if all(point.secure for point in points.values()):
                return _in_words(problem, extra)
        if not clock.remaining:
            return _in_words(problem, extra, "about ")
    return f"  more capacity may not: {extra * problem.grid.base_mva:.3g} MVAr more at each candidate did not."


def _settled(problem: Problem, index: int, shape: Shape, extra: float, run: Run) -> Point:
    def larger(system: System) -> System:
        system = shape(system)
        absorbs, supplies = _ways(system)
        return system.with_ranges(system.injections.q_min - absorbs * extra, system.injections.q_max + supplies * extra)

    settler = Settler(problem, index, larger, run)
    return settler.settle(settler.start())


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
