"""A Plan for all of a problem's states, by any of the three methods, with a hard band or a soft one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import InputError, SolverError
from pyomo_stress.methods.dispatch.ac import Point, Settler, Shape
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear, holds_band
from pyomo_stress.methods.dispatch.nonconvex import dispatch_nonconvex
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import Schedule, schedule
from pyomo_stress.methods.dispatch.violation import ROOM, admitting, least_violation
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import OutOfTime, Run

_MOST_FAILURES = 10  # states; an explanation needs no more


class NotSecured(Exception):
    """The AC method found no secure point for some states. It holds the best points that it did find."""

    def __init__(self, points: dict[int, Point]) -> None:
        super().__init__(list(points))
        self.points = points


def as_it_is(system: System) -> System:
    return system


def model_kind(problem: Problem, method: str) -> str:
    banks = problem.sites.step.any()
    if method == "nonconvex" and banks:
        raise InputError('"nonconvex" cannot take switched banks (step_mvar). Use "linear" or "ac", which can.')
    return "NLP" if method == "nonconvex" else "MILP" if banks else "LP"


def plan_of(problem: Problem, found: Schedule) -> Plan:
    voltages = [state.predicted(x) for state, x in zip(problem.states, found.x, strict=True)]
    return Plan(found.q, voltages, found.bound / 4, found.binding)


def plan_dispatch(
    problem: Problem, method: str, run: Run, shape: Shape = as_it_is, first: int | None = None, *, soft: bool
) -> Plan:
    """Raises NoDispatch or NotSecured if the band is hard and cannot be held. ``first`` is a state likely to bind."""
    if method == "ac":
        return _on_ac(problem, run, shape, first, soft)
    systems, nonlinear = [shape(system) for system in problem.systems()], method == "nonconvex"
    dispatcher = dispatch_nonconvex if nonlinear else dispatch_linear
    try:
        return plan_of(problem, schedule(systems, run, dispatcher))
    except (NoDispatch, SolverError) as failure:
        if not soft or isinstance(failure, OutOfTime):
            raise
    found = schedule(softened(systems, run, nonlinear=nonlinear), run, dispatcher)
    outside = max(np.abs(system.outside(x)).max() for system, x in zip(systems, found.x, strict=True))
    return replace(plan_of(problem, found), violation=float(outside))


def softened(systems: Sequence[System], run: Run, *, nonlinear: bool = False) -> list[System]:
    """Each with its band widened where, and as far as, its least-violating plan needs."""

    def widened(system: System) -> System:
        if not nonlinear and holds_band(system, run):
            return system
        outside = system.outside(least_violation(system, run, nonlinear=nonlinear)[1])
        return admitting(system, np.where(np.abs(outside) > ROOM / 100, outside, 0))

    return [widened(system) for system in systems]


def _on_ac(problem: Problem, run: Run, shape: Shape, first: int | None, soft: bool) -> Plan:
    if first is None and len(problem.states) > 1:
        with suppress(NoDispatch):
            first = schedule([shape(system) for system in problem.systems()], run).binding
    kept = {}  # not the points themselves: thousands of states could not each keep their grid
    failed: dict[int, Point] = {}
    level, binding, violation = 0.0, first or 0, 0.0
    for index in dict.fromkeys([first or 0, *range(len(problem.states))]):
        if (state := problem.states[index]).left_out:
            kept[index] = np.zeros(len(problem.sites)), state.start * np.nan
            continue
        settler = Settler(problem, index, shape, run)
        point = settler.settle(settler.start(), level)
        if not point.secure and point.solved and soft:
            violation, point = max(violation, point.violation), _least_stress_beside(point, settler, level)
        elif not point.secure:
            failed[index] = point
            if len(failed) >= _MOST_FAILURES:
                break
            continue
        if point.level > level * (1 + 1e-3):
            binding = index
        kept[index], level = (point.q, point.flow.voltage), max(level, point.level)
    if failed:
        raise NotSecured(failed)
    q, voltages = zip(*(kept[index] for index in range(len(kept))), strict=True)
    given_up = [index for index, state in enumerate(problem.states) if state.left_out]
    return Plan(np.array(q), voltages, math.nan, binding, on_ac=True, violation=violation, given_up=given_up)


def _least_stress_beside(point: Point, settler: Settler, at_least: float) -> Point:
    """The least-violating point leaves the rest of the grid to chance. Settle again within what it needs."""
    by_bus = np.zeros(len(settler.problem.grid.buses) + 1)
    by_bus[point.system.rows.bus] = point.system.outside(point.x) * (1 + 1e-3)
    by_bus[-1] = 0

    def wider(system: System) -> System:
        return admitting(settler.shape(system), by_bus[system.rows.bus])

    again = Settler(settler.problem, settler.index, wider, settler.run)
    found = again.settle(replace(point, system=admitting(point.system, by_bus[point.system.rows.bus])), at_least)
    return found if found.secure else point
