"""How the public functions end: with a warning where a plan is not secure, and in a sweep without raising."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, SolverError, warn
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan, describe
from pyomo_stress.results.security import security, sound
from pyomo_stress.results.sweep import Missing
from pyomo_stress.solvers.run import Run

_GRACE = 1.0  # seconds beyond a time limit, for the load factors
_CHEAP_CURVES = 6000  # nodes, over all states


def result_of(
    problem: Problem, plan: Plan, settings: Mapping[str, Any], run: Run, *, load_factor: bool | None = None
) -> xr.Dataset:
    """A plan on the AC model gets its load factors unasked where they cost next to nothing."""
    if load_factor is None:
        cheap = len(problem.states) * len(problem.grid.nodes) <= _CHEAP_CURVES
        load_factor = plan.on_ac and cheap and "polish" in settings and has_growth(problem)
    return describe(problem, plan, settings, run.started, load_factor=load_factor, deadline=run.deadline + _GRACE)


def has_growth(problem: Problem) -> bool:
    return problem.direction is not None or all(state.scenario.nodes.load.any() for state in problem.states)


def concluded(result: xr.Dataset) -> xr.Dataset:
    if not sound(result):
        warn(security(result))
    return result


def attempted(work: Callable[..., xr.Dataset], *arguments: Any) -> xr.Dataset | Missing:
    started = time.perf_counter()
    try:
        return work(*arguments)
    except (InfeasibleError, SolverError) as error:
        return Missing(error, time.perf_counter() - started)


def blank_plan(problem: Problem, points: Sequence[xr.Dataset | Missing]) -> xr.Dataset:
    """A plan to give a sweep its shapes: one of its own, or else the grid with no device."""
    for point in points:
        if isinstance(point, xr.Dataset):
            return point
    nothing = np.zeros((len(problem.states), len(problem.sites)))
    voltages = [state.start for state in problem.states]
    return describe(problem, Plan(nothing, voltages, math.nan, 0), {"gap": 0.0}, time.perf_counter())


def warn_of_sweep(result: xr.Dataset) -> xr.Dataset:
    plans = result.status.isin(["optimal", "feasible"])
    if insecure := int((plans & ~result.secure_ac).sum()):
        warn(
            f"{insecure} of {int(plans.sum())} plans are NOT SECURE on the full AC flow: see `secure_ac` and "
            f"`message`. {Advice('method', 'ac')} plans on the AC equations."
        )
    return result
