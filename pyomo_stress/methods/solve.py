"""``solve`` and ``compare``: the best setting of a device at every candidate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from pyomo_stress.errors import InputError, one_of
from pyomo_stress.methods.conclusion import attempted, blank_plan, concluded, warn_of_sweep
from pyomo_stress.methods.diagnosis.band import explain, explain_ac
from pyomo_stress.methods.dispatch.planning import NotSecured, as_it_is, model_kind, plan_dispatch
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.options import DISPATCH_METHODS, GAP
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.progress import report
from pyomo_stress.results.plan import describe
from pyomo_stress.results.plan_variables import MEANINGS
from pyomo_stress.results.schema import described
from pyomo_stress.results.sweep import Missing, sweep
from pyomo_stress.solvers.registry import find
from pyomo_stress.solvers.run import Run


def solve(
    problem: Problem,
    method: str = DISPATCH_METHODS[0],
    solver: Any = None,
    *,
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """Set a device at every candidate so that the stress is least. Ties go to the least total MVAr.

    Args:
        method: ``"linear"``, the paper's LP; ``"nonconvex"``, on the decoupled flow, with a proven bound; or
            ``"ac"``, a plan that holds the band on the full AC equations.
        solver: A plugin's name or any that Pyomo knows. By default HiGHS, and Ipopt for ``"nonconvex"``.
        time_limit: Seconds for the optimisation. The AC check comes on top.
        gap: The relative gap within which a plan is called optimal.
        solver_options: Options in the solver's own names.
        verbose: Whether the solver prints its log.

    Raises:
        InfeasibleError: No plan holds the band. The message says where, by how much, and what would cure it.
    """
    kind = model_kind(as_problem(problem), one_of("method", method, DISPATCH_METHODS))
    return concluded(_solved(problem, method, Run.start(kind, solver, time_limit, gap, solver_options, verbose)))


def _solved(problem: Problem, method: str, run: Run) -> xr.Dataset:
    try:
        plan = plan_dispatch(problem, method, run, soft=problem.soft_band)
    except NoDispatch as failure:
        raise explain(problem, problem.systems(), failure.state, run, nonlinear=method == "nonconvex") from None
    except NotSecured as failure:
        raise explain_ac(problem, failure.points, run, as_it_is) from None
    return describe(problem, plan, {"method": method, **run.record()}, run.started)


def compare(
    problem: Problem,
    methods: Iterable[str] = DISPATCH_METHODS,
    solver: Any = None,
    *,
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """``solve`` by each method, along the dimension ``method``. One that has no plan records its status.

    ``solver`` is a mapping from methods to solvers, or one name, which serves the methods that it can solve; the rest
    use their defaults. ``solver_options`` go to the solver named, or without one to that of the first method.
    ``time_limit`` holds for each method.
    """
    methods = distinct_methods(methods, DISPATCH_METHODS)
    named = _solver_by_method(as_problem(problem), methods, solver)
    points: list[xr.Dataset | Missing] = []
    used, optioned = [], None
    for method in methods:
        report(f"Solving: {method}")
        try:
            kind = model_kind(problem, method)
        except InputError as error:  # this method cannot take these devices, and the others can
            points.append(Missing(error, 0.0))
            used.append("")
            continue
        plugin = Run.start(kind, named.get(method), time_limit, gap, None).plugin
        optioned = optioned or (plugin.name if method in named or not named else None)
        run = Run.start(kind, plugin, time_limit, gap, solver_options if plugin.name == optioned else None, verbose)
        points.append(attempted(_solved, problem, method, run))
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
    plugin, banks = find(solver), bool(problem.sites.step.any())
    able = [m for m in methods if not (banks and m == "nonconvex") and model_kind(problem, m) in plugin.solves]
    # With none, the first method refuses it and names those that would work.
    return dict.fromkeys(able or methods[:1], plugin)
