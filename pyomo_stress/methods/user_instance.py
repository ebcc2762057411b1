"""``solve_instance``: a user's own instance of one of the models, solved and checked like any other plan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
import xarray as xr
from pyomo.repn import generate_standard_repn

from pyomo_stress.errors import InfeasibleError, InputError, SolverError
from pyomo_stress.methods.conclusion import concluded
from pyomo_stress.methods.diagnosis.band import explain
from pyomo_stress.methods.dispatch.certificate import lower_bound
from pyomo_stress.methods.dispatch.planning import plan_of
from pyomo_stress.methods.dispatch.point import RESIDUAL, Dispatch, NoDispatch, checked
from pyomo_stress.methods.dispatch.schedule import gathered, schedule
from pyomo_stress.methods.dispatch.ties import least_mvar_within
from pyomo_stress.models.decoupled.instances import row_keys
from pyomo_stress.options import GAP
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.system import System, stack
from pyomo_stress.results.plan import describe
from pyomo_stress.solvers.plugin import Outcome, values_of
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
    """
    systems = as_problem(problem).systems()
    system = stack(systems)
    objective = _objective_of(instance, problem, system)
    kind = _kind(instance, objective)
    run = Run.start(kind, solver, time_limit, gap, solver_options, verbose)
    outcome = run.solve(instance, gap=0.98 * run.gap)
    if not outcome.has_point:
        raise _no_point(problem, systems, outcome, kind, run)
    per_level = _per_level(instance, objective)
    if per_level or not kind.endswith("NLP"):
        with _integers_fixed(instance):
            least_mvar_within(instance, pyo.value(objective), run)
    _check_constraints(instance)
    nonlinear = any(not _is_linear(row.body) for row in instance.flow.values())
    x = values_of(instance.x)
    q, exact = checked(_as_bounded(system, instance), values_of(instance.q), x if nonlinear else None, banded=False)
    if np.abs(exact - x).max() > 100 * RESIDUAL:
        raise InputError("The instance's flow equations are not those of this problem, so its plan cannot be checked.")
    level, bound = system.level(exact), math.nan
    if per_level and _level_is_whole(instance, system, x):
        bound = (pyo.value(objective) if kind == "LP" and outcome.status == "optimal" else outcome.bound) / per_level
        if kind.endswith("NLP"):
            bound = _certified(instance, system, level, run) if nonlinear else math.nan
    binding = int(system.rows.state[system.levels(exact).argmax()])
    found = gathered(systems, {range(len(systems)): Dispatch(q, exact, level, bound, binding)}, bound, binding)
    settings = {"method": f"instance of {instance.name}", **run.record()}
    return concluded(describe(problem, plan_of(problem, found), settings, run.started))


def _objective_of(instance: Any, problem: Problem, system: System) -> Any:
    if not all(hasattr(instance, name) for name in ("BUSES", "q", "x", "flow")) or not instance.is_constructed():
        raise InputError("Expected an instance such as models.linear().create_instance(models.data(problem)).")
    keys = row_keys(problem, system)
    sites = [keys[row] for row in system.injections.row.tolist()]
    if list(instance.BUSES) != keys or list(instance.SITES) != sites:
        raise InputError("The instance was made for another problem: its buses or its candidates differ.")
    objectives = list(instance.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The instance must have one active objective, and it has {len(objectives)}.")
    return objectives[0]


def _is_linear(expression: Any) -> bool:
    return isinstance(expression, int | float) or expression.polynomial_degree() in (0, 1)


def _kind(instance: Any, objective: Any) -> str:
    rows = instance.component_data_objects(pyo.Constraint, active=True)
    linear = _is_linear(objective.expr) and all(_is_linear(row.body) for row in rows)
    integer = any(v.is_integer() and not v.fixed for v in instance.component_data_objects(pyo.Var))
    return "MI" * integer + ("LP" if linear else "NLP")


def _per_level(instance: Any, objective: Any) -> float:
    """The factor, if the objective is a multiple of the level, and else zero."""
    form = generate_standard_repn(objective.expr, quadratic=False)
    alone = form.is_linear() and form.constant == 0 and len(form.linear_vars) == 1
    if alone and form.linear_vars[0] is instance.component("level") and objective.sense == pyo.minimize:
        return max(float(form.linear_coefs[0]), 0.0)
    return 0.0


def _level_is_whole(instance: Any, system: System, x: Any) -> bool:
    """Whether the instance's level is still the worst deviation, which a user may have changed."""
    return abs(instance.level.value - system.level(x)) <= RESIDUAL and not instance.level.lb


def _certified(instance: Any, system: System, level: float, run: Run) -> float:
    """The certificate, with the instance's own limits on single variables. Its other additions can only raise it."""
    if not all(row.active for row in instance.flow.values()):
        return math.nan
    limits = {
        id(v): [v.value, v.value] if v.fixed else list(v.bounds) for v in (*instance.q.values(), *instance.x.values())
    }
    limits = {key: [-math.inf if a is None else a, math.inf if b is None else b] for key, (a, b) in limits.items()}
    for row in instance.component_data_objects(pyo.Constraint, active=True):
        if row.parent_component().name in ("flow", "below", "above"):
            continue
        form = generate_standard_repn(row.body, quadratic=False)
        if form.is_linear() and len(form.linear_vars) == 1 and (own := limits.get(id(form.linear_vars[0]))):
            sides = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
            low, high = sorted((side - form.constant) / form.linear_coefs[0] for side in sides)
            own[:] = max(own[0], low), min(own[1], high)
    q, x = (np.array([limits[id(v)] for v in each.values()]).reshape(-1, 2).T for each in (instance.q, instance.x))
    if not np.isfinite(q).all():
        return math.nan
    return lower_bound(system.with_ranges(*q).with_rows(x_min=x[0], x_max=x[1]), level, run)


def _as_bounded(system: System, instance: Any) -> System:
    """With room for whatever the instance lets each device do; its own constraints have been checked."""
    bounds = np.array([(q.value, q.value) if q.fixed else q.bounds for q in instance.q.values()], float).reshape(-1, 2)
    low = np.minimum(np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]), system.injections.q_min)
    high = np.maximum(np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]), system.injections.q_max)
    return (system if hasattr(instance, "switching") else system.relaxed()).with_ranges(low, high)


@contextmanager
def _integers_fixed(instance: Any) -> Iterator[None]:
    free = [
        v for v in instance.component_data_objects(pyo.Var) if v.is_integer() and not v.fixed and v.value is not None
    ]
    for variable in free:
        variable.fix(round(variable.value))
    try:
        yield
    finally:
        for variable in free:
            variable.unfix()


def _check_constraints(instance: Any) -> None:
    for row in instance.component_data_objects(pyo.Constraint, active=True):
        value = pyo.value(row.body, exception=False)
        if value is None:  # its variables have only zero coefficients
            continue
        low, high = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
        if not max(low - value, value - high) <= 10 * RESIDUAL * max(1, abs(value)):
            raise SolverError(f"The solver's point breaks the constraint {row.name}, so it was not used.")


def _no_point(problem: Problem, systems: list[System], outcome: Outcome, kind: str, run: Run) -> Exception:
    if outcome.status != "infeasible":
        return run.failure(outcome)
    if kind.endswith("NLP"):
        for state, system in enumerate(systems):
            if lower_bound(system, math.inf, run) == math.inf:
                return explain(problem, systems, state, run, nonlinear=True)
        return SolverError(
            f"{run.plugin.name} found no point ({outcome.message}), and the LP relaxation of the problem does not "
            "prove that there is none. It does not see the constraints added to the instance."
        )
    try:
        schedule([system.optional() for system in systems], run.auditing().unlimited(), at_least=math.inf)
    except NoDispatch as failure:
        return explain(problem, systems, failure.state, run, nonlinear=False)
    return InfeasibleError(
        "The instance has no solution, though the problem has one with a device at every candidate. The cause is in "
        "what the instance adds: a limit on devices or cost, or a constraint of your own."
    )
