"""How the public functions end: with a warning where a plan is not secure, and in a sweep without raising."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InfeasibleError, SolverError, warn
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan, describe
from pyomo_stress.results.sweep import Missing
from pyomo_stress.results.verdict import security


def concluded(result: xr.Dataset) -> xr.Dataset:
    if not result.secure_ac.item():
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
            '`message`. method="ac", or polish="ac" for a placement, plans on the AC equations.'
        )
    return result
