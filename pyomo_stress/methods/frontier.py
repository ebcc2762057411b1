"""``frontier``: the objective against the number of devices, for several methods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError
from pyomo_stress.methods.conclusion import attempted, blank_plan, warn_of_sweep
from pyomo_stress.methods.formulations import check_placement, for_stress, planner_for, start_placement
from pyomo_stress.methods.place import placed
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.methods.solve import distinct_methods
from pyomo_stress.options import DISPATCH_METHODS, GAP, PLACEMENT_METHODS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.progress import report
from pyomo_stress.results.plan_variables import MEANINGS, MEASURES
from pyomo_stress.results.schema import described
from pyomo_stress.results.sweep import Missing, sweep


def frontier(
    problem: Problem,
    devices: Iterable[int] = range(1, 13),
    methods: Iterable[str] | None = None,
    solver: Any = None,
    *,
    polish: str = DISPATCH_METHODS[0],
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    load_factor: bool = False,
) -> xr.Dataset:
    """``place`` for each number of devices by each method, along the dimensions ``method`` and ``devices``.

    A point with no plan records its status. ``heuristic_excess`` is how far the reweighted plan's stress lies above
    the exact one's. Where the objective is the margin or the losses, the decoupled methods minimise the stress as they
    always do, and their plans are measured by that objective.

    Args:
        problem: As for ``place``.
        devices: The numbers of new devices.
        methods: Those of ``place``. By default ``"exact"`` and ``"reweighted"``, or ``"ac"`` if only that can express
            the problem.
        time_limit: Seconds for the whole sweep, shared out among the points that are left.
        solver: As for ``place``.
        polish: As for ``place``.
        gap: As for ``place``.
        solver_options: As for ``place``.
        verbose: As for ``place``.
        load_factor: Whether to find each plan's load factor at the nose, whatever the objective.

    Examples:
        >>> import pyomo_stress as ps
        >>> result = ps.frontier(ps.Problem("case14", band=0.1), devices=[1, 2], load_factor=True)
        >>> result.max_load_factor.dims
        ('method', 'devices')
    """
    if methods is None:
        methods = ["ac"] if as_problem(problem).needs_ac else PLACEMENT_METHODS[:2]
    methods, load_factor = distinct_methods(methods, PLACEMENT_METHODS), arguments.flag("load_factor", load_factor)
    listed = devices if isinstance(devices, Iterable) and not isinstance(devices, str) else [devices]
    counts = list(dict.fromkeys(arguments.count("devices", count) for count in listed))
    if not counts:
        raise InputError(f"{Advice('devices')} is empty: give at least one number of devices.")
    posed = {method: problem if method == "ac" else for_stress(as_problem(problem)) for method in methods}
    for method in methods:
        check_placement(posed[method], method, polish)
    # The solver is the most demanding linear method's. The AC method passes its NLPs on if that cannot take them.
    leading = min(methods, key=("exact", "milp", "reweighted", "ac").index)
    run = start_placement(posed[leading], leading, solver, time_limit, gap, solver_options, verbose)
    planners = {method: planner_for(posed[method], method, polish) for method in methods}
    # The heuristic is quick and so goes first. Each plan is a start for the next count.
    left = sorted(product(methods, counts), key=lambda point: (point[0] != "reweighted", point))
    found: dict[tuple[str, int], xr.Dataset | Missing] = {}
    with run.catching_interrupt():
        for _ in range(2):  # the time that quick points leave over goes to those that ran out of theirs
            hurried = []
            for done, (method, count) in enumerate(left):
                report(f"Placing {count} by {method}")
                share = run.share(len(left) - done)
                point = attempted(placed, problem, planners[method], Goal(devices=count), share, load_factor)
                found[method, count] = min(point, found.get((method, count), point), key=lambda p: _value(p, problem))
                if share.remaining < 0.05 and not (isinstance(point, xr.Dataset) and point.status == "optimal"):
                    hurried.append((method, count))
            left = hurried if run.remaining > 0.1 * (run.time_limit or 0) else []
    points = [found[method, count] for method in methods for count in counts]
    axes = {"method": methods, "devices": counts}
    result = sweep("frontier", axes, points, blank_plan(problem, points), {"polish": polish, **run.record()})  # type: ignore[arg-type]
    if "reweighted" in methods and {"exact", "milp"}.intersection(methods):
        value = result[posed["reweighted"].objective]
        heuristic = value.sel({"method": "reweighted"}).values
        exact = value.sel({"method": "exact" if "exact" in methods else "milp"}).values
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(np.abs(heuristic - exact) < 1e-8, 0.0, heuristic / exact - 1)
        result["heuristic_excess"] = ("devices", excess)
    return warn_of_sweep(described(result, MEANINGS))


def _value(point: xr.Dataset | Missing, problem: Problem) -> float:
    if not isinstance(point, xr.Dataset):
        return np.inf
    measure = MEASURES[problem.objective]
    return round((-1 if measure.maximised else 1) * point[measure.variable].item(), 9)
