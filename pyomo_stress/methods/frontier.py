"""``frontier``: stress against the number of devices, exact beside reweighted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.methods.conclusion import attempted, blank_plan, warn_of_sweep
from pyomo_stress.methods.place import placed, placement_kind
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.methods.placement.planner import Planner
from pyomo_stress.methods.solve import distinct_methods
from pyomo_stress.options import DISPATCH_METHODS, GAP, PLACEMENT_METHODS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.progress import report
from pyomo_stress.results.plan_variables import MEANINGS
from pyomo_stress.results.schema import described
from pyomo_stress.results.sweep import Missing, sweep
from pyomo_stress.solvers.run import Run


def frontier(
    problem: Problem,
    devices: Iterable[int] = range(1, 13),
    methods: Iterable[str] = ("exact", "reweighted"),
    solver: Any = None,
    *,
    polish: str = DISPATCH_METHODS[0],
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """``place`` for each number of devices by each method, along the dimensions ``method`` and ``devices``.

    A point with no plan records its status. ``heuristic_excess`` is how far the reweighted plan lies above the exact
    one. ``time_limit`` is for the whole sweep, and is shared out among the points that are left.
    """
    methods = distinct_methods(methods, PLACEMENT_METHODS)
    listed = devices if isinstance(devices, Iterable) and not isinstance(devices, str) else [devices]
    counts = list(dict.fromkeys(arguments.count("devices", count) for count in listed))
    if not counts:
        raise InputError("devices is empty: give at least one number of devices.")
    kinds = {placement_kind(as_problem(problem), method, polish) for method in methods}
    run = Run.start("MILP" if "MILP" in kinds else "LP", solver, time_limit, gap, solver_options, verbose)
    planners = {method: Planner(problem, method, polish) for method in methods}
    # The heuristic is quick and so goes first. Each plan is a start for the next count.
    left = sorted(product(methods, counts), key=lambda point: (point[0] != "reweighted", point))
    found: dict[tuple[str, int], xr.Dataset | Missing] = {}
    with run.catching_interrupt():
        for _ in range(2):  # the time that quick points leave over goes to those that ran out of theirs
            hurried = []
            for done, (method, count) in enumerate(left):
                report(f"Placing {count} by {method}")
                share = run.share(len(left) - done)
                point = attempted(placed, planners[method], Goal(devices=count), share)
                found[method, count] = min(point, found.get((method, count), point), key=lambda p: _value(p, problem))
                if share.remaining < 0.05 and not (isinstance(point, xr.Dataset) and point.status == "optimal"):
                    hurried.append((method, count))
            left = hurried if run.remaining > 0.1 * (run.time_limit or 0) else []
    points = [found[method, count] for method in methods for count in counts]
    axes = {"method": methods, "devices": counts}
    result = sweep("frontier", axes, points, blank_plan(problem, points), {"polish": polish, **run.record()})  # type: ignore[arg-type]
    if "reweighted" in methods and len(methods) > 1:
        value = result[problem.objective]
        heuristic = value.sel({"method": "reweighted"}).values
        exact = value.sel({"method": "exact" if "exact" in methods else "milp"}).values
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(np.abs(heuristic - exact) < 1e-8, 0.0, heuristic / exact - 1)
        result["heuristic_excess"] = ("devices", excess)
    return warn_of_sweep(described(result, MEANINGS))


def _value(point: xr.Dataset | Missing, problem: Problem) -> float:
    return round(point[problem.objective].item(), 9) if isinstance(point, xr.Dataset) else np.inf
