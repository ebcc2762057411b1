"""A user's own instance of a decoupled model, solved and read as a Plan."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pyomo_stress.errors import InfeasibleError, InputError, SolverError
from pyomo_stress.methods.diagnosis.band import explain
from pyomo_stress.methods.dispatch.certificate import lower_bound
from pyomo_stress.methods.dispatch.checks import check_constraints, integers_fixed, is_linear, objective_of
from pyomo_stress.methods.dispatch.planning import plan_of
from pyomo_stress.methods.dispatch.point import RESIDUAL, Dispatch, NoDispatch, checked
from pyomo_stress.methods.dispatch.schedule import gathered, schedule
from pyomo_stress.methods.dispatch.ties import least_mvar_within
from pyomo_stress.models.decoupled.instances import row_keys
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System, stack
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.plugin import Outcome, values_of
from pyomo_stress.solvers.run import Run


def read_instance(instance: Any, problem: Problem, systems: list[System], run: Run) -> Plan:
    """There is a bound on the stress only if that is the objective."""
    system = stack(systems)
    keys = row_keys(problem, system)
    if list(instance.BUSES) != keys or list(instance.SITES) != [keys[row] for row in system.injections.row.tolist()]:
        raise InputError("The instance was made for another problem: its buses or its candidates differ.")
    objective, kind = objective_of(instance), instance_kind(instance)
    outcome = run.solve(instance, gap=0.98 * run.gap)
    if not outcome.has_point:
        raise _no_point(problem, systems, outcome, kind, run)
    per_level = _per_level(instance, objective)
    if per_level or not kind.endswith("NLP"):
        with integers_fixed(instance):
            least_mvar_within(instance, pyo.value(objective), run)
    check_constraints(instance)
    nonlinear = any(not is_linear(row.body) for row in instance.flow.values())
    x = values_of(instance.x)
    q, exact = checked(_as_bounded(system, instance), values_of(instance.q), x if nonlinear else None, banded=False)
    if np.abs(exact - x).max() > 100 * RESIDUAL:
        raise InputError("The instance's flow equations are not those of this problem, so its plan cannot be checked.")
    level, bound = system.level(exact), math.nan
    if per_level and _level_is_whole(instance, system, x):
        bound = outcome.bound / per_level
        if kind.endswith("NLP"):
            bound = _certified(instance, system, level, run) if nonlinear else math.nan
    binding = int(system.rows.state[system.levels(exact).argmax()])
    found = gathered(systems, {range(len(systems)): Dispatch(q, exact, level, bound, binding)}, bound, binding)
    return plan_of(problem, found)


def instance_kind(instance: Any) -> str:
    rows = instance.component_data_objects(pyo.Constraint, active=True)
    linear = is_linear(objective_of(instance).expr) and all(is_linear(row.body) for row in rows)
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


def _no_point(problem: Problem, systems: list[System], outcome: Outcome, kind: str, run: Run) -> Exception:
    if outcome.status != "infeasible":
        return run.failure(outcome)
    if kind.endswith("NLP"):
        for state, system in enumerate(systems):
            if lower_bound(system, math.inf, run) == math.inf:
                return explain(problem, systems, state, run, nonlinear=True, repeatable=False)
        return SolverError(
            f"{run.plugin.name} found no point ({outcome.message}), and the LP relaxation of the problem does not "
            "prove that there is none. It does not see the constraints added to the instance."
        )
    try:
        schedule([system.optional() for system in systems], run.auditing().unlimited(), at_least=math.inf)
    except NoDispatch as failure:
        return explain(problem, systems, failure.state, run, nonlinear=False, repeatable=False)
    return InfeasibleError(
        "The instance has no solution, though the problem has one with a device at every candidate. The cause is in "
        "what the instance adds: a limit on devices or cost, or a constraint of your own."
    )
