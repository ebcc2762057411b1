"""``solve(method="ac")``: a device at every candidate."""

from __future__ import annotations

import numpy as np

from pyomo_stress.methods.diagnosis.ac import explain_ac
from pyomo_stress.methods.dispatch.ac.plan import plan_of
from pyomo_stress.methods.dispatch.ac.proof import with_bound
from pyomo_stress.methods.dispatch.ac.states import Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.timing import before_the_check
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.plan import Plan
from pyomo_stress.solvers.run import Run


def dispatch_on_ac(problem: Problem, run: Run) -> Plan:
    run, dispatcher = before_the_check(problem, run), Dispatcher(Task(problem))
    dispatcher.give_up_hopeless(run.within(run.remaining / 4))
    found = dispatcher.dispatch(np.full(len(problem.sites), np.inf), run)
    if not found.succeeded:
        run.check_clock()
        raise explain_ac(dispatcher, found, run)
    found = dispatcher.trimmed(found, run)
    return with_bound(problem, plan_of(dispatcher, found), found, run)
