"""A user's own instance of the AC model, solved and read as a Plan."""

from __future__ import annotations

import copy
import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.errors import InfeasibleError, InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.program import IPOPT_OPTIONS, Box, attainable_balance
from pyomo_stress.methods.dispatch.ac.rounding import Positions
from pyomo_stress.methods.dispatch.ac.solver import local
from pyomo_stress.methods.dispatch.checks import check_constraints, integers_fixed, objective_of
from pyomo_stress.models.decoupled.tie_break import least_mvar_tie
from pyomo_stress.models.full_ac.data import scope_data
from pyomo_stress.models.full_ac.scope import Scope
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.plugin import Outcome, values_of
from pyomo_stress.solvers.run import Run

_ROOM = 1e-5  # of the objective, within which the least MVAr are sought
_DUST = 1e-7  # p.u.
_REDISPATCHED = "The generators' active power is the instance's p_gen, not the case's. The result does not hold it."


def instance_kind(instance: Any) -> str:
    """The banks are rounded, so only sites to choose or a user's own integers need a solver that branches."""
    own = (instance.steps,) if instance.choosing.value else (instance.steps, instance.z)
    variables = (v for v in instance.component_data_objects(pyo.Var) if not v.fixed and v.is_integer())
    return "MINLP" if any(all(v.parent_component() is not known for known in own) for v in variables) else "NLP"


def read_instance(instance: Any, problem: Problem, scope: Scope, run: Run) -> Plan:
    _check_belongs(instance, scope)
    objective, whole = objective_of(instance), "MINLP" in run.plugin.solves
    _solve(instance, run, relax_integers=not whole)
    fixed = _movable(instance)
    try:
        with integers_fixed(instance) if whole else nullcontext():
            _round(instance, scope, local(run))
            best = pyo.value(objective)
            with least_mvar_tie(instance, best, _ROOM * abs(best) + 1e-9):
                if len(instance.q):
                    _attempt(instance, local(run), relax_integers=True)
    finally:
        for variable in fixed:
            variable.unfix()
    check_constraints(instance)
    return _plan(instance, scope)


def _check_belongs(instance: Any, scope: Scope) -> None:
    data = scope_data(scope, labelled=True)
    if any(list(instance.component(name)) != data[name][None] for name in ("NODES", "SITES", "CONTROLS")):
        raise InputError("The instance was made for another problem: its buses, its candidates or its controls differ.")
    if any(dict(instance.component(name).items()) != data[name] for name in ("injection", "ybus")):
        raise InputError("The instance's flow equations are not those of this problem, so its plan cannot be checked.")


def _attempt(instance: Any, run: Run, relax_integers: bool) -> Outcome:
    balance = attainable_balance(np.array([y for row in instance.ybus.values() for y in row.values()]))
    defaults = IPOPT_OPTIONS | balance if relax_integers else {}
    return run.plugin.open(instance).solve(run.settings(relax_integers=relax_integers, defaults=defaults))


def _solve(instance: Any, run: Run, *, relax_integers: bool) -> None:
    if (outcome := _attempt(instance, run, relax_integers)).status == "infeasible":
        raise InfeasibleError(
            f"{run.plugin.name} found no point of the instance ({outcome.message}). The search is local, so this is "
            "evidence and no proof. If solve finds a plan for the problem, the cause is in what the instance adds: a "
            "limit on devices or cost, or a constraint of your own."
        )
    if not outcome.has_point:
        raise run.failure(outcome)


def _movable(instance: Any) -> list[Any]:
    return [variable for variable in (*instance.q.values(), *instance.setting.values()) if not variable.fixed]


def _limits(variable: Any) -> tuple[Array, Array]:
    bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variable.values()], float).reshape(-1, 2)
    return np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)


def _on_steps(scope: Scope, low: Array, high: Array) -> tuple[Array, Array]:
    """A bank with one position left in its range keeps a trace of room, so that it is still fixed there."""
    step = scope.problem.sites.step[scope.injections.site]
    fewest, most = whole_steps(low, high, np.where(step > 0, step, 1))
    bank = (step > 0) & (low < high)
    return np.where(bank, fewest * step, low), np.where(bank, most * step + 1e-15, high)


def _round(instance: Any, scope: Scope, run: Run) -> None:
    """Fix the half that is nearest to real positions, and solve again. Where that fails, fix one, either way."""
    variables, nothing = [*instance.q.values(), *instance.setting.values()], np.empty(0)
    while True:
        positions = Positions(
            scope, Box(_on_steps(scope, *_limits(instance.q)), _limits(instance.setting), nothing, (nothing, nothing))
        )
        if not (free := np.flatnonzero(positions.discrete)).size:
            return
        values = np.concatenate([values_of(instance.q), values_of(instance.setting)])
        (nearest, off), (below, above) = positions.nearest(values), positions.around(values)
        order = free[np.argsort(off[free], kind="stable")]
        tries = [
            (order[: (len(order) + 1) // 2], nearest),
            (order[-1:], nearest),
            (order[-1:], below + above - nearest),
        ]
        for last, (entries, target) in enumerate(tries, 1 - len(tries)):
            for entry in entries.tolist():
                variables[entry].fix(float(target[entry]), skip_validation=True)
            if not last:
                _solve(instance, run, relax_integers=True)
            elif _attempt(instance, run, relax_integers=True).has_point:
                break
            else:
                for entry in entries.tolist():
                    variables[entry].unfix()


def _plan(instance: Any, scope: Scope) -> Plan:
    problem, i, q = scope.problem, scope.injections, np.zeros((len(scope.flows), len(scope.problem.sites)))
    q[i.state, i.site] = np.where(np.abs(output := values_of(instance.q)) > _DUST, output, 0)
    sizes, responding = np.abs(q).max(axis=0), np.flatnonzero(scope.responding)
    for site, label in zip(responding.tolist(), problem.sites.label[responding].tolist(), strict=True):
        held = [abs(variable.value) for key, variable in instance.nose.q.items() if instance.place[key] == label]
        sizes[site] = max([sizes[site], *(output for output in held if output > 10 * _DUST)])
    voltages = np.split(values_of(instance.v) * np.exp(1j * values_of(instance.theta)), scope.first_node[1:-1])
    settings = np.append(values_of(instance.setting), np.nan)[scope.settings[1]] if len(problem.controls) else None
    margins = [
        instance.nose.load_factor[state.name].value if state.name in instance.LIMITING else 0 for state in scope.states
    ]
    stresses = [
        abs(instance.v[h].value / instance.v_open[h].value - 1) if h in instance.OPEN else 0 for h in instance.NODES
    ]
    by_state = np.maximum.reduceat(stresses, scope.first_node[:-1]) - margins
    notes = [_REDISPATCHED] if _redispatched(instance) else []
    return Plan(q, voltages, math.nan, int(by_state.argmax()), on_ac=True, settings=settings, sizes=sizes, notes=notes)


def _redispatched(instance: Any) -> bool:
    return any(abs(instance.p_gen[g].value - instance.p_set[g]) > _DUST for g in instance.DISPATCHED)


def as_dispatched(instance: Any, problem: Problem) -> Problem:
    """The problem to check a plan on: with the instance's active power, if the user has freed or changed it."""
    if not _redispatched(instance):
        return problem
    states, power = [], values_of(instance.p_gen)
    for state in problem.states:
        grid = state.grid()
        own, power = np.split(power, [len(grid.generators)])
        generators = replace(grid.generators, power=own + 1j * grid.generators.power.imag)
        states.append(replace(state, scenario=replace(grid, generators=generators), removal=None))
    dispatched = copy.copy(problem)
    dispatched.states = tuple(states)
    return dispatched
