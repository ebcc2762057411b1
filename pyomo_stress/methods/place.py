"""``place``: where to put a limited number of devices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from pyomo_stress.errors import InputError, one_of
from pyomo_stress.methods.conclusion import attempted, blank_plan, concluded, warn_of_sweep
from pyomo_stress.methods.dispatch.planning import model_kind
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.methods.placement.planner import Planner
from pyomo_stress.options import DISPATCH_METHODS, GAP, PLACEMENT_METHODS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.results.plan import describe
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

    With none of ``devices``, ``budget``, ``max_stress`` and ``gamma`` it finds the fewest devices that hold the band,
    or the cheapest if the candidates have costs. On a time limit or Ctrl-C it returns the best plan so far.

    Args:
        devices: The least stress with at most this many new devices.
        method: ``"exact"``, the default; ``"reweighted"``, the paper's heuristic and the default with ``gamma``; or
            ``"milp"``, the plain model over all states at once.
        gamma: The heuristic's weight of sparsity. Several give a sweep along the dimension ``gamma``.
        max_stress: The fewest or cheapest devices that bring the stress down to this.
        budget: The least stress for this much money, by the candidates' ``fixed_cost`` and ``cost_per_mvar``.
        polish: The equations on which the devices are set: ``"linear"``, ``"nonconvex"`` or ``"ac"``. With ``"ac"``
            the sites are chosen again if they cannot hold the band.

    The other arguments are those of ``solve``.
    """
    if method is None:
        method = PLACEMENT_METHODS[0] if gamma is None else "reweighted"
    kind = placement_kind(as_problem(problem), one_of("method", method, PLACEMENT_METHODS), polish)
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
        raise InputError("gamma is empty: give at least one value.")
    run = Run.start(kind, solver, time_limit, gap, solver_options, verbose)
    planner = Planner(problem, method, polish, max_stress)
    with run.catching_interrupt():
        if not several:
            return concluded(placed(planner, Goal(gamma=gammas[0]) if gammas else goal, run))
        gammas = list(dict.fromkeys(gammas))
        points = [
            attempted(placed, planner, Goal(gamma=one), run.share(len(gammas) - done))
            for done, one in enumerate(gammas)
        ]
    settings = {"method": method, "polish": polish, **run.record()}
    return warn_of_sweep(sweep("gamma_sweep", {"gamma": gammas}, points, blank_plan(problem, points), settings))


def placement_kind(problem: Problem, method: str, polish: str) -> str:
    model_kind(problem, one_of("polish", polish, DISPATCH_METHODS))
    return model_kind(problem, "linear") if method == "reweighted" else "MILP"


def placed(planner: Planner, goal: Goal, run: Run) -> xr.Dataset:
    asked = {"devices": goal.devices, "budget": goal.budget, "max_stress": planner.max_stress, "gamma": goal.gamma}
    settings = {"method": planner.method, "polish": planner.polish, **asked, **run.record()}
    return describe(planner.problem, planner.plan(goal, run), settings, run.started)


def _check_goal(problem: Problem, method: str, given: list[str]) -> None:
    if len(given) > 1 and given != ["devices", "budget"]:
        raise InputError(f"{' and '.join(given)} cannot be combined: give one of them. Only devices and budget can.")
    if "gamma" in given and method != "reweighted":
        raise InputError(f'gamma belongs to method="reweighted", not to "{method}". Give devices instead.')
    if "budget" in given and not problem.sites.priced:
        raise InputError("budget needs costs: give the candidates a fixed_cost or a cost_per_mvar column.")
