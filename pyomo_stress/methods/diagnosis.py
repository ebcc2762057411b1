"""Why there is no plan: which buses stay outside the band, by how much, and what would cure it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import InfeasibleError, SolverError, counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac import Point
from pyomo_stress.methods.dispatch.linear import holds_band
from pyomo_stress.methods.dispatch.tangent import Coupling
from pyomo_stress.methods.dispatch.violation import least_violation
from pyomo_stress.models.elastic import least_capacity
from pyomo_stress.models.instances import by_key, instance_of
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import start_at
from pyomo_stress.solvers.run import Run

_NOTICED = 1e-7  # p.u.
_SECONDS = 30  # for looking through many states
SOFT_BAND = "soft_band=True (--soft-band) returns the least-violating plan."


@dataclass(frozen=True, eq=False)
class Shortfall:
    """A state under its least-violating plan."""

    system: System
    x: Array

    @property
    def outside(self) -> Array:
        return self.system.outside(self.x)


def explain(problem: Problem, systems: Sequence[System], first: int, run: Run, *, nonlinear: bool) -> InfeasibleError:
    """``first`` is a state that is proven to have no plan."""
    run = run.unlimited() if nonlinear or systems[0].sites.step.any() else run.auditing().unlimited()
    clock, found, seen = run.within(_SECONDS), [], 0
    for index in dict.fromkeys([first, *range(len(systems))]):
        if seen and not clock.remaining:
            break
        seen += 1
        if index != first and not nonlinear and holds_band(systems[index], run):
            continue
        with suppress(SolverError):
            found.append(Shortfall(systems[index], least_violation(systems[index], run, nonlinear=nonlinear)[1]))
    found = [one for one in found if np.abs(one.outside).max() > _NOTICED] or found[:1]
    model = "nonconvex" if nonlinear else "linear"
    lines = [f"No plan holds the band of {problem.grid.name} within the capacities, in the {model} model."]
    if not found:
        return InfeasibleError(f"{lines[0]} No setting of the devices was found under which its flow has a solution.")
    if seen < len(systems):
        lines.append(f"What follows is from {seen} of the {len(systems)} states.")
    cures = [_wider_band(found), _more_capacity(problem, [one.system for one in found], run, nonlinear=nonlinear)]
    return InfeasibleError("\n".join([*lines, buses_left(problem, found), "What would cure it:", *cures, SOFT_BAND]))


def explain_ac(problem: Problem, points: dict[int, Point], run: Run) -> InfeasibleError:
    lines = [
        f"No plan was found that holds the band of {problem.grid.name} on the full AC equations. "
        "The search is local, so this is evidence and no proof."
    ]
    if unsolved := [problem.states[index].name for index, point in points.items() if not point.solved]:
        where = f" in {listing(unsolved)}" if problem.has_scenarios else ""
        lines.append(
            f"Under none of the plans tried has the AC flow a stable solution{where}. "
            "More capacity, more candidates or less load would be needed."
        )
    if solved := [point for point in points.values() if point.solved]:
        found, tangents = (
            [Shortfall(p.system, p.x) for p in solved],
            [p.tangent(Coupling(p.small)) for p in solved],
        )
        capacity = _more_capacity(problem, tangents, run.auditing().unlimited(), nonlinear=False, about=True)
        lines += [buses_left(problem, found), "What would cure it:", _wider_band(found, 1e-4), capacity, SOFT_BAND]
    return InfeasibleError("\n".join(lines))


def buses_left(problem: Problem, found: Sequence[Shortfall], plan: str = "The least-violating plan") -> str:
    worst: dict[int, tuple[float, int]] = {}
    for one in found:
        rows, outside = one.system.rows, one.outside
        for row in np.flatnonzero(np.abs(outside) >= min(_NOTICED, np.abs(outside).max())):
            if abs(outside[row]) > abs(worst.get(rows.bus[row], (0, 0))[0]):
                worst[rows.bus[row]] = outside[row], rows.state[row]
    names = [
        f"bus {problem.grid.buses.label[bus]} {abs(by):.3g} p.u. {'above' if by > 0 else 'below'}"
        + (f" in {problem.states[state].name}" if problem.has_scenarios else "")
        for bus, (by, state) in sorted(worst.items(), key=lambda item: -abs(item[1][0]))
    ]
    return f"{plan} leaves {counted(len(names), 'bus', 'buses')} outside: {listing(names, 10)}."


def _wider_band(found: Sequence[Shortfall], margin: float = 1e-6) -> str:
    low, high = math.inf, -math.inf
    for one in found:
        r = one.system.rows
        banded = np.isfinite(r.x_min)
        low = min(low, (r.v_open * (1 + np.minimum(r.x_min, one.x - 4 * margin) / 4))[banded].min())
        high = max(high, (r.v_open * (1 + np.maximum(r.x_max, one.x + 4 * margin) / 4))[banded].max())
    by = max(np.abs(one.outside).max() for one in found)
    pair = f"{math.floor(low * 1e4 + 1e-6) / 1e4:g}, {math.ceil(high * 1e4 - 1e-6) / 1e4:g}"
    return f"  a band wider by {_rounded_up(by + margin):g} p.u. at those buses, or band=({pair}) for all;"


def _more_capacity(problem: Problem, systems: list[System], run: Run, *, nonlinear: bool, about: bool = False) -> str:
    extra, sites, base = 0.0, problem.sites, problem.grid.base_mva
    for system in systems:
        kind = sites.kind[system.injections.site]
        ways = by_key(
            system.injections.row.tolist(), absorbs=1 * (kind != "capacitor"), supplies=1 * (kind != "reactor")
        )
        instance = instance_of(least_capacity, system, ways, nonlinear=nonlinear)
        start_at(instance.x, np.clip(0, system.rows.x_min, system.rows.x_max))
        if not run.solve(instance).has_point:
            return "  or candidates at or near those buses: no capacity at the present ones is enough."
        extra = max(extra, instance.extra.value or 0.0)
    if sites.step.any():
        smaller = "smaller steps in the banks"
        return f"  or {smaller}." if extra < 1e-9 else f"  or at least {extra * base:.3g} MVAr more at each candidate."
    if about and extra <= 1e-6 * sites.largest_capacity:
        return "  more capacity would not: the AC flow loses its stable solution before those buses are in."
    roughly = "about " if about else ""
    if np.ptp(sites.q_max) == 0 and (sites.q_min == -sites.q_max).all() and not sites.shunt.any():
        now = sites.q_max[0] * base
        return f"  or {roughly}capacity_mvar={_rounded_up(now + extra * base):g} in place of {now:.4g}."
    return f"  or {roughly}{_rounded_up(extra * base):g} MVAr more at each candidate, each way that its device works."


def _rounded_up(value: float, digits: int = 4) -> float:
    unit = 10.0 ** (math.floor(math.log10(max(value, 1e-12))) + 1 - digits)
    return math.ceil(value / unit * (1 + 1e-7)) * unit
