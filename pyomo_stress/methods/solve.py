"""``solve`` and ``compare``: the best setting of a device at every candidate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from typing import Any

import xarray as xr

from pyomo_stress.errors import InputError, one_of
from pyomo_stress.methods.conclusion import attempted, blank_plan, concluded, result_of, warn_of_sweep
from pyomo_stress.methods.formulations import FORMULATIONS, for_stress, measured_by
from pyomo_stress.options import DISPATCH_METHODS, GAP
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.progress import report
from pyomo_stress.results.plan_variables import MEANINGS
from pyomo_stress.results.schema import described
from pyomo_stress.results.sweep import Missing, sweep
from pyomo_stress.solvers.registry import find
from pyomo_stress.solvers.run import Run


def solve(
    problem: Problem,
    method: str | None = None,
    solver: Any = None,
    *,
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """Set a device at every candidate, and the controls, for the best objective. Ties go to the least total MVAr.

    Args:
        problem: The grid, its limits, its candidates and the objective.
        method: ``"linear"``, the paper's LP; ``"nonconvex"``, on the decoupled flow, with a proven bound; or
            ``"ac"``, on the full AC equations. By default the first, or the last if only that can express the problem.
        solver: A plugin's name or any that Pyomo knows. By default HiGHS for ``"linear"``, and else Ipopt.
        time_limit: Seconds for the whole call.
        gap: The relative gap within which a plan is called optimal.
        solver_options: Options in the solver's own names.
        verbose: Whether the solver prints its log.

    Raises:
        InfeasibleError: No plan holds the band. The message says where, by how much, and what would cure it.

    Examples:
        >>> import pyomo_stress as ps
        >>> plan = ps.solve(ps.Problem("case30", candidates=[], objective="losses", controls=["set_points"]))
        >>> print(f"{plan.losses_before_mw:.2f} -> {plan.losses_mw:.2f} MW")
        2.44 -> 2.04 MW
    """
    if method is None:
        method = "ac" if as_problem(problem).needs_ac else DISPATCH_METHODS[0]
    formulation = FORMULATIONS[one_of("method", method, DISPATCH_METHODS)]
    run = formulation.start(as_problem(problem), solver, time_limit, gap, solver_options, verbose)
    with run.catching_interrupt() if method == "ac" else nullcontext():
        plan = formulation.solve(problem, run)
    return concluded(result_of(problem, plan, {"method": method, **run.record()}, run))


def compare(
    problem: Problem,
    methods: Iterable[str] = DISPATCH_METHODS,
    solver: Any = None,
    *,
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    load_factor: bool = False,
) -> xr.Dataset:
    """``solve`` by each method, along the dimension ``method``. One that has no plan records its status.

    Where the objective is the margin or the losses, the decoupled methods minimise the stress as they always do, and
    their plans are measured by that objective.

    Args:
        problem: As for ``solve``.
        methods: Any of ``"linear"``, ``"nonconvex"`` and ``"ac"``.
        solver: A mapping from methods to solvers, or one name, which serves the methods that it can solve. The rest
            use their defaults.
        time_limit: Seconds for each method.
        solver_options: For the solver named, or without one for that of the first method.
        gap: As for ``solve``.
        verbose: As for ``solve``.
        load_factor: Whether to find each plan's load factor at the nose, whatever the objective.

    Examples:
        >>> import pyomo_stress as ps
        >>> both = ps.compare(ps.Problem("case14", band=0.1, objective="margin"), ["linear", "ac"])
        >>> both.max_load_factor.round(2).values.tolist()
        [4.13, 4.18]
    """
    methods, load_factor = distinct_methods(methods, DISPATCH_METHODS), arguments.flag("load_factor", load_factor)
    named = _solver_by_method(as_problem(problem), methods, solver)
    points: list[xr.Dataset | Missing] = []
    used, optioned = [], None

    def solved(method: str, run: Run) -> xr.Dataset:
        plan = measured_by(problem, posed, FORMULATIONS[method].solve(posed, run))
        return result_of(problem, plan, {"method": method, **run.record()}, run, load_factor=load_factor)

    for method in methods:
        report(f"Solving: {method}")
        formulation, posed = FORMULATIONS[method], problem if method == "ac" else for_stress(problem)
        try:
            formulation.kind(posed)
        except InputError as error:  # this method cannot take these devices or limits, and the others can
            points.append(Missing(error, 0.0))
            used.append("")
            continue
        plugin = formulation.start(posed, named.get(method), time_limit, gap, None).plugin
        optioned = optioned or (plugin.name if plugin is named.get(method) or not named else None)
        run = formulation.start(
            posed, plugin, time_limit, gap, solver_options if plugin.name == optioned else None, verbose
        )
        points.append(attempted(solved, method, run))
        used.append(f"{plugin.name} {plugin.version()}")
    settings = {
        "solver": ", ".join(dict.fromkeys(name.split()[0] for name in used if name)),
        "solver_version": ", ".join(dict.fromkeys(filter(None, used))),
        "solver_options": dict(solver_options or {}),
        "time_limit": time_limit,
        "gap": gap,
    }
    result = sweep("comparison", {"method": methods}, points, blank_plan(problem, points), settings)
    result["solver"] = ("method", [name.partition(" ")[0] for name in used])
    return warn_of_sweep(described(result, MEANINGS))


def distinct_methods(methods: Any, choices: tuple[str, ...]) -> list[str]:
    given = [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else list(methods)
    if not given:
        raise InputError(f"methods is empty: choose from {', '.join(choices)}.")
    return list(dict.fromkeys(one_of("method", method, choices) for method in given))


def _solver_by_method(problem: Problem, methods: list[str], solver: Any) -> dict[str, Any]:
    if isinstance(solver, Mapping):
        return {one_of("method", method, methods): find(name) for method, name in solver.items()}
    if solver is None:
        return {}
    plugin, able = find(solver), []
    for method in methods:
        with suppress(InputError):
            if method == "ac" or FORMULATIONS[method].kind(for_stress(problem)) in plugin.solves:
                able.append(method)
    # With none, the first method refuses it and names those that would work.
    return dict.fromkeys(able or methods[:1], plugin)
