"""``place``: where to put a limited number of devices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, one_of
from pyomo_stress.methods.conclusion import attempted, blank_plan, concluded, result_of, warn_of_sweep
from pyomo_stress.methods.dispatch.ac.solver import local
from pyomo_stress.methods.formulations import check_placement, measured_by, planner_for, start_placement
from pyomo_stress.methods.placement.ac.planner import AcPlanner
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.methods.placement.planner import Planner
from pyomo_stress.options import DISPATCH_METHODS, GAP, PLACEMENT_METHODS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.results.sweep import sweep
from pyomo_stress.solvers.run import Run


def place(
    problem: Problem,
    devices: int | None = None,
    method: str | None = None,
    solver: Any = None,
    *,
    gamma: float | Iterable[float] | None = None,
    max_stress: float | None = None,
    budget: float | None = None,
    polish: str = DISPATCH_METHODS[0],
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """Choose sites among the candidates, and set the devices there.

    With none of ``devices``, ``budget``, ``max_stress`` and ``gamma`` it finds the fewest devices that meet the
    problem's limits, or the cheapest if the candidates have costs. With a price of energy it finds those that pay
    best. On a time limit or Ctrl-C it returns the best plan so far.

    Args:
        problem: As for ``solve``.
        devices: The best objective with at most this many new devices.
        method: ``"exact"``, the proven optimum of the linear model; ``"reweighted"``, the paper's heuristic;
            ``"milp"``, the plain linear model over all states at once; or ``"ac"``, a search on the full AC equations.
            By default the first, the second with ``gamma``, and the last if only that can express the problem.
        solver: As for ``solve``. With ``method="ac"``, ``"bonmin"`` and ``"scip"`` take the MINLP whole.
        gamma: The heuristic's weight of sparsity. Several give a sweep along the dimension ``gamma``.
        max_stress: The fewest or cheapest devices that bring the stress down to this.
        budget: The best objective for this much money, by the candidates' ``fixed_cost`` and ``cost_per_mvar``.
        polish: The equations on which the devices are set: ``"linear"``, ``"nonconvex"`` or ``"ac"``. With ``"ac"``
            the sites are chosen again if they cannot hold the band.
        time_limit: As for ``solve``.
        gap: As for ``solve``.
        solver_options: As for ``solve``.
        verbose: As for ``solve``.

    Examples:
        >>> import pyomo_stress as ps
        >>> plan = ps.place(ps.Problem("case14", band=0.1, objective="margin"), devices=2)
        >>> print(f"{plan.max_load_factor_before:.2f} -> {plan.max_load_factor:.2f}")
        4.06 -> 4.10
    """
    if method is None:
        method = "reweighted" if gamma is not None else "ac" if as_problem(problem).needs_ac else PLACEMENT_METHODS[0]
    check_placement(as_problem(problem), one_of("method", method, PLACEMENT_METHODS), polish)
    asked = {"devices": devices, "budget": budget, "max_stress": max_stress, "gamma": gamma}
    _check_goal(problem, method, [name for name, value in asked.items() if value is not None])
    goal = Goal(
        None if devices is None else arguments.count("devices", devices),
        None if budget is None else arguments.number("budget", budget),
    )
    max_stress = None if max_stress is None else arguments.number("max_stress", max_stress)
    several = isinstance(gamma, Iterable) and not isinstance(gamma, str) and getattr(gamma, "ndim", 1) > 0
    gammas = [] if gamma is None else [arguments.number("gamma", one) for one in (gamma if several else [gamma])]  # type: ignore[union-attr]
    if several and not gammas:
        raise InputError(f"{Advice('gamma')} is empty: give at least one value.")
    run = start_placement(problem, method, solver, time_limit, gap, solver_options, verbose)
    planner = planner_for(problem, method, polish, max_stress)
    with run.catching_interrupt():
        if not several:
            return concluded(placed(problem, planner, Goal(gamma=gammas[0]) if gammas else goal, run))
        gammas = list(dict.fromkeys(gammas))
        points = [
            attempted(placed, problem, planner, Goal(gamma=one), run.share(len(gammas) - done))
            for done, one in enumerate(gammas)
        ]
    settings = {"method": method, "polish": polish, **run.record()}
    return warn_of_sweep(sweep("gamma_sweep", {"gamma": gammas}, points, blank_plan(problem, points), settings))


def placed(
    problem: Problem, planner: Planner | AcPlanner, goal: Goal, run: Run, load_factor: bool | None = None
) -> xr.Dataset:
    asked = {"devices": goal.devices, "budget": goal.budget, "max_stress": planner.max_stress, "gamma": goal.gamma}
    settings = {"method": planner.method, "polish": planner.polish, **asked, **run.record()}
    if planner.polish == "ac" and planner.method != "ac":
        settings["polish_solver"] = local(run).plugin.name
    plan = measured_by(problem, planner.problem, planner.plan(goal, run))
    return result_of(problem, plan, settings, run, load_factor=load_factor)


def _check_goal(problem: Problem, method: str, given: list[str]) -> None:
    devices, budget = Advice("devices"), Advice("budget")
    if len(given) > 1 and given != ["devices", "budget"]:
        both = " and ".join(str(Advice(name)) for name in given)
        raise InputError(f"{both} cannot be combined: give one of them. Only {devices} and {budget} can.")
    if "gamma" in given and method != "reweighted":
        raise InputError(
            f'{Advice("gamma")} belongs to {Advice("method", "reweighted")}, not to "{method}". Give {devices} instead.'
        )
    if "budget" in given and not problem.sites.priced:
        raise InputError(
            f"{budget} needs costs: give the candidates a {Advice('fixed_cost')} or a {Advice('cost_per_mvar')}."
        )
