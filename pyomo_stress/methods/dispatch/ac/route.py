"""``solve(method="ac")``: a device at every candidate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stress.methods.diagnosis.ac import explain_ac
from pyomo_stress.methods.dispatch.ac.plan import plan_of
from pyomo_stress.methods.dispatch.ac.proof import with_bound
from pyomo_stress.methods.dispatch.ac.states import Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.timing import plan_in_time
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run

_UNSOLVED = "The optimiser did not improve on its start, for lack of time or of convergence, so this is that start."


def dispatch_on_ac(problem: Problem, run: Run) -> Plan:
    return plan_in_time(problem, run, partial(_dispatched, Dispatcher(Task(problem))))


def _dispatched(dispatcher: Dispatcher, run: Run) -> Plan:
    problem = dispatcher.problem
    dispatcher.give_up_hopeless(run.within(run.remaining / 4))
    found = dispatcher.dispatch(np.full(len(problem.sites), np.inf), run)
    if not found.succeeded:
        run.check_clock()
        raise explain_ac(dispatcher, found, run)
    found = dispatcher.trimmed(found, run)
    plan = plan_of(dispatcher, found)
    if (len(problem.sites) or len(problem.controls)) and all(
        point.claim.voltage is None for point in found.points.values()
    ):
        plan = replace(plan, notes=[_UNSOLVED])
    return with_bound(problem, plan, found, run)
