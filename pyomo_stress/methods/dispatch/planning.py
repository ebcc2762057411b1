"""From Systems to a Plan, by any of the three methods."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_stress.errors import InfeasibleError, InputError
from pyomo_stress.methods.dispatch.linear import dispatch_linear
from pyomo_stress.methods.dispatch.nonconvex import dispatch_nonconvex
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run


def model_kind(problem: Problem, method: str) -> str:
    banks = problem.sites.step.any()
    if method == "nonconvex" and banks:
        raise InputError('"nonconvex" cannot take switched banks (step_mvar). Use "linear" or "ac", which can.')
    return "NLP" if method == "nonconvex" else "MILP" if banks else "LP"


def plan_dispatch(problem: Problem, systems: Sequence[System], method: str, run: Run) -> Plan:
    try:
        found = schedule(systems, run, dispatch_nonconvex if method == "nonconvex" else dispatch_linear)
    except NoDispatch:
        raise InfeasibleError("No plan holds the band.") from None
    return Plan(problem.states, found.q, found.x, found.level, found.bound, found.binding)
