"""Why a decoupled model has no plan: which buses stay outside the band, by how much, and what would cure it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, SolverError, counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.capacity import least_extra, more_capacity, rounded_up
from pyomo_stress.methods.diagnosis.cures import Cure, joined, soft_band, with_cures
from pyomo_stress.methods.dispatch.lp.linear import holds_band
from pyomo_stress.methods.dispatch.planning import plan_dispatch
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.violation import least_violation
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.run import Run

_NOTICED = 1e-7  # p.u.
_SECONDS = 30  # for looking through many states
_ROOM = ((0, 1e-6), (0.5, 1e-3), (2, 1e-2))  # beyond the violation, from trial to trial: a share of it, plus p.u.


@dataclass(frozen=True, eq=False)
class Shortfall:
    """A state under its least-violating plan."""

    system: System
    x: Array

    @property
    def outside(self) -> Array:
        return self.system.outside(self.x)


def explain(
    problem: Problem, systems: Sequence[System], first: int, run: Run, *, nonlinear: bool, repeatable: bool = True
) -> InfeasibleError:
    """``first`` is a state that is proven to have no plan. A user's own instance is not ``repeatable``."""
    findings, kinds = diagnose(problem, systems, first, run, nonlinear=nonlinear)
    trial = partial(_dispatched, nonlinear=nonlinear) if repeatable else None
    return with_cures(findings, [*kinds, [soft_band(certain=not nonlinear)] * repeatable], problem, trial, run)


def _dispatched(problem: Problem, _: dict[str, Any], run: Run, *, nonlinear: bool) -> None:
    try:
        plan_dispatch(problem, problem.systems(), run, nonlinear=nonlinear, soft=problem.soft_band)
    except NoDispatch:
        raise InfeasibleError from None


def diagnose(
    problem: Problem, systems: Sequence[System], first: int, run: Run, *, nonlinear: bool
) -> tuple[list[str], list[Iterable[Cure]]]:
    """The findings, and the kinds of cure that they suggest for a device at every candidate."""
    run = run if nonlinear or systems[0].sites.step.any() else run.auditing()
    clock, found, seen = run.within(min(_SECONDS, run.remaining / 2)), [], 0
    for index in dict.fromkeys([first, *range(len(systems))]):
        if seen and not clock.remaining:
            break
        with suppress(SolverError):
            if index == first or nonlinear or not holds_band(systems[index], clock):
                x = least_violation(systems[index], clock.with_grace(), nonlinear=nonlinear)[1]
                found.append(Shortfall(systems[index], x))
        seen += 1
    found = [one for one in found if np.abs(one.outside).max() > _NOTICED] or found[:1]
    model = "nonconvex" if nonlinear else "linear"
    lines = [f"No plan holds the band of {problem.grid.name} within the capacities, in the {model} model."]
    if seen < len(systems):
        lines.append(f"What follows is from {seen} of the {len(systems)} states.")
    if found:
        lines.append(buses_left(problem, found))
    elif clock.remaining:
        lines.append("No setting of the devices was found under which its flow has a solution.")
    short = [one.system for one in found] or [systems[first]]
    extra = least_extra(short, run.within(_SECONDS).with_grace(), nonlinear=nonlinear)
    if extra == math.inf:
        lines.append("No capacity at the present candidates is enough. Other buses, or another kind of device, may be.")
    return lines, [_wider_bands(problem, found), more_capacity(problem, extra)]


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


def _wider_bands(problem: Problem, found: Sequence[Shortfall]) -> Iterator[Cure]:
    """One pair for every bus, so it takes in each bus's present band too. Outages may have a band of their own."""
    if not found:
        return
    apart = problem.settings["contingency_band"] != "as band"
    names = ["contingency_band" if state.outage and apart else "band" for state in problem.states]
    edges = dict.fromkeys(names, (math.inf, -math.inf))
    for name, state in zip(names, problem.states, strict=True):
        loads = state.by_bus(state.regulated) == 0
        edges[name] = (
            state.band.v_min[loads].min(initial=edges[name][0]),
            state.band.v_max[loads].max(initial=edges[name][1]),
        )
    by = max(np.abs(one.outside).max() for one in found)
    for share, plus in _ROOM:
        wider, room = dict[str, tuple[float, float]](), share * by + plus
        for one in found:
            rows, name = one.system.rows, names[one.system.rows.state[0]]
            v, (low, high) = rows.v_open * (1 + one.x / 4), wider.get(name, edges[name])
            wider[name] = (v - room)[one.outside < 0].min(initial=low), (v + room)[one.outside > 0].max(initial=high)
        advice = tuple(
            Advice(name, (max(math.floor(low * 1e4 + 1e-6) / 1e4, 0), math.ceil(high * 1e4 - 1e-6) / 1e4))
            for name, (low, high) in wider.items()
        )
        yield Cure(
            f"a band wider by {rounded_up(by + room):g} p.u. at those buses, or {joined(advice)} for all", advice
        )
