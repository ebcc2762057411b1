"""Why there is no plan: which buses stay outside the band, by how much, and what would cure it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import InfeasibleError, SolverError, counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.capacity import more_capacity, rounded_up
from pyomo_stress.methods.dispatch.lp.linear import holds_band
from pyomo_stress.methods.dispatch.violation import least_violation
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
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
    cures = [_wider_band(found), more_capacity(problem, [one.system for one in found], run, nonlinear=nonlinear)]
    return InfeasibleError("\n".join([*lines, buses_left(problem, found), "What would cure it:", *cures, SOFT_BAND]))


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
    return f"  a band wider by {rounded_up(by + margin):g} p.u. at those buses, or band=({pair}) for all;"
