"""The part of a time limit that goes to checking and reporting a plan."""

from __future__ import annotations

import math
import time

import numpy as np

from pyomo_stress.physics.parallel import seconds_when_spread
from pyomo_stress.problem.loadability import load_curve
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.state_figures import state_figures
from pyomo_stress.solvers.run import Run


def before_the_check(problem: Problem, run: Run) -> Run:
    """The clock for the optimisation, which leaves time for the figures of every state."""
    if run.remaining == math.inf:
        return run
    state, q, started = problem.states[-1], np.zeros(len(problem.sites)), time.perf_counter()
    state_figures(problem, state, q, None, state.start, on_ac=True)
    needed, started = (time.perf_counter() - started) * len(problem.states), time.perf_counter()
    if problem.wants_margin:  # with the plan and without
        load_curve(problem, state, q)
        needed += 2 * seconds_when_spread((time.perf_counter() - started) * len(problem.states))
    return run.within(max(run.remaining - 1.3 * needed, 0.3 * run.remaining))
