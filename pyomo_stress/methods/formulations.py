"""One table from a method to its model, its data, how it is solved and how a user's own instance of it is read."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo_stress import models
from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, listing, one_of
from pyomo_stress.methods.diagnosis.band import explain
from pyomo_stress.methods.dispatch import instance as decoupled_instance
from pyomo_stress.methods.dispatch.ac import instance as ac_instance
from pyomo_stress.methods.dispatch.ac.route import dispatch_on_ac
from pyomo_stress.methods.dispatch.ac.solver import local, start_nlp
from pyomo_stress.methods.dispatch.planning import plan_dispatch
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.placement.ac.planner import AcPlanner
from pyomo_stress.methods.placement.planner import Planner
from pyomo_stress.models.full_ac.data import whole_scope
from pyomo_stress.options import DISPATCH_METHODS
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run

_PROPOSING_NODES = 3000  # over all states; above it the plans for stress are not worth their time to another objective
_PROPOSING_SECONDS = (30.0, 1.0)  # for the same objective, and for another


@dataclass(frozen=True)
class Formulation:
    model: Callable[[], Any]
    data: Callable[[Problem], Any]  # the arrays from which the model's data are made
    kind: Callable[[Problem], str]  # of solver. It refuses a problem that the model cannot express
    solve: Callable[[Problem, Run], Plan]
    instance_kind: Callable[[Any], str]
    read: Callable[[Any, Problem, Any, Run], Plan]  # solves a user's instance of the model, given the data

    def start(
        self, problem: Problem, solver: Any, time_limit: Any, gap: Any, options: Any, verbose: bool = False
    ) -> Run:
        if self.model is models.ac:
            return local(start_nlp(solver, time_limit, gap, options, verbose))
        return Run.start(self.kind(problem), solver, time_limit, gap, options, verbose)


def _decoupled_kind(problem: Problem, *, nonlinear: bool, method: str = "") -> str:
    method, banks = method or ("nonconvex" if nonlinear else "linear"), problem.sites.step.any()
    if problem.needs_ac:
        raise InputError(
            f'The method "{method}" has the decoupled equations, which cannot express {listing(problem.needs_ac)}. '
            f"Use {Advice('method', 'ac')}."
        )
    if nonlinear and banks:
        raise InputError(
            f'"nonconvex" cannot take switched banks ({Advice("step_mvar")}). Use "linear" or "ac", which can.'
        )
    return "NLP" if nonlinear else "MILP" if banks else "LP"


def _dispatch_decoupled(problem: Problem, run: Run, *, nonlinear: bool) -> Plan:
    systems = problem.systems()
    try:
        return plan_dispatch(problem, systems, run, nonlinear=nonlinear, soft=problem.soft_band)
    except NoDispatch as failure:
        raise explain(problem, systems, failure.state, run, nonlinear=nonlinear) from None


def _decoupled(model: Callable[[], Any], *, nonlinear: bool) -> Formulation:
    kind, solve = partial(_decoupled_kind, nonlinear=nonlinear), partial(_dispatch_decoupled, nonlinear=nonlinear)
    return Formulation(
        model, Problem.systems, kind, solve, decoupled_instance.instance_kind, decoupled_instance.read_instance
    )


FORMULATIONS = {
    "linear": _decoupled(models.linear, nonlinear=False),
    "nonconvex": _decoupled(models.nonconvex, nonlinear=True),
    "ac": Formulation(
        models.ac,
        whole_scope,
        lambda problem: "NLP",
        dispatch_on_ac,
        ac_instance.instance_kind,
        ac_instance.read_instance,
    ),
}


def formulation_of(instance: Any) -> Formulation:
    """``sparse``, ``cardinality`` and ``smooth`` have the linear model's equations."""
    is_ac = hasattr(instance, "q_balance")
    if (
        not (is_ac or all(hasattr(instance, name) for name in ("BUSES", "q", "x", "flow")))
        or not instance.is_constructed()
    ):
        raise InputError("Expected an instance such as models.linear().create_instance(models.data(problem)).")
    return FORMULATIONS["ac" if is_ac else "nonconvex" if instance.name == "nonconvex" else "linear"]


def check_placement(problem: Problem, method: str, polish: str) -> None:
    one_of("polish", polish, DISPATCH_METHODS)
    if method != "ac":
        _decoupled_kind(problem, nonlinear=polish == "nonconvex", method=method)
    elif polish == "nonconvex":
        raise InputError(
            f"{Advice('method', 'ac')} sets its devices on the AC equations, so it takes no {Advice('polish')}."
        )


def start_placement(problem: Problem, method: str, *arguments: Any) -> Run:
    """The ``arguments`` are the solver, the time limit, the gap, the options and whether to be verbose."""
    if method == "ac":
        return start_nlp(*arguments)
    return Run.start(FORMULATIONS["linear"].kind(problem) if method == "reweighted" else "MILP", *arguments)


def planner_for(problem: Problem, method: str, polish: str, max_stress: float | None = None) -> Planner | AcPlanner:
    if method != "ac":
        return Planner(problem, method, polish, max_stress)
    small = len(problem.states) * len(problem.grid.nodes) <= _PROPOSING_NODES
    if (
        not len(problem.sites)
        or (problem.needs_ac and not small)
        or not all(s.has_model for s in problem.states if not s.outage)
    ):
        return AcPlanner(problem, max_stress, ())
    seconds = _PROPOSING_SECONDS[bool(problem.needs_ac)]
    planners = (Planner(for_stress(problem), name, "linear", max_stress) for name in ("exact", "reweighted"))
    return AcPlanner(problem, max_stress, [partial(planner.propose, seconds=seconds) for planner in planners])


def for_stress(problem: Problem) -> Problem:
    """The problem with the stress in place of an objective that the decoupled models lack."""
    if problem.objective in ("stress", "excess"):
        return problem
    posed = copy.copy(problem)
    posed.objective = "stress"
    return posed


def measured_by(problem: Problem, posed: Problem, plan: Plan) -> Plan:
    """A plan that was made for the stress proves nothing of another objective."""
    if posed is problem:
        return plan
    note = f"This plan minimises the stress, and is only measured by the {problem.objective}."
    return replace(plan, bound=math.nan, notes=(*plan.notes, note))
