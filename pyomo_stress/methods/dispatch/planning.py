"""A Plan for all of a problem's states, on the decoupled flow or its linearisation, with a hard band or a soft one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear, holds_band
from pyomo_stress.methods.dispatch.nonconvex import dispatch_nonconvex
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import Schedule, schedule
from pyomo_stress.methods.dispatch.violation import ROOM, admitting, least_violation
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import OutOfTime, Run


def plan_of(problem: Problem, found: Schedule) -> Plan:
    voltages = [state.predicted(x) for state, x in zip(problem.states, found.x, strict=True)]
    return Plan(found.q, voltages, found.bound / 4, found.binding)


def plan_dispatch(problem: Problem, systems: Sequence[System], run: Run, *, nonlinear: bool, soft: bool) -> Plan:
    """Raises NoDispatch if the band is hard and cannot be held."""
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
