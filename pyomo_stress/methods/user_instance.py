"""``solve_instance``: a user's own instance of one of the models, solved and checked like any other plan."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from pyomo_stress.methods.conclusion import concluded, result_of
from pyomo_stress.methods.dispatch.ac.instance import as_dispatched
from pyomo_stress.methods.formulations import formulation_of
from pyomo_stress.options import GAP
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.solvers.run import Run


def solve_instance(
    instance: Any,
    problem: Problem,
    solver: Any = None,
    *,
    time_limit: float | None = None,
    gap: float = GAP,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> xr.Dataset:
    """Solve an instance made from ``models.data(problem)``, with whatever was added to it, and check the plan.

    The solution is left in the instance's variables. There is a bound on the stress only if that is the objective.

    Args:
        instance: Of any model in ``models``.
        problem: The one that the instance's data came from.
        solver: As for ``solve``.
        time_limit: As for ``solve``.
        gap: As for ``solve``.
        solver_options: As for ``solve``.
        verbose: As for ``solve``.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case30")
        >>> instance = ps.models.ac().create_instance(ps.models.data(problem))
        >>> instance.site_rule = pyo.Constraint(expr=instance.q[8] <= 0.05)
        >>> ps.solve_instance(instance, problem).q_mvar.sel(bus=8).round(2).item()
        5.0
    """
    problem, formulation = as_problem(problem), formulation_of(instance)
    run = Run.start(formulation.instance_kind(instance), solver, time_limit, gap, solver_options, verbose)
    plan = formulation.read(instance, problem, formulation.data(problem), run)
    checked = as_dispatched(instance, problem) if plan.on_ac else problem
    return concluded(result_of(checked, plan, {"method": f"instance of {instance.name}", **run.record()}, run))
