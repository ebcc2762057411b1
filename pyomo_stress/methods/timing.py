"""The part of a time limit that goes to checking and reporting a plan."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from pyomo_stress.physics.parallel import seconds_when_spread
from pyomo_stress.problem.loadability import load_curve
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.plan import Plan
from pyomo_stress.results.state_figures import state_figures
from pyomo_stress.solvers.run import OutOfTime, Run

_MOST_TIMED, _STATES_PER_TIMED = 7, 20


def plan_in_time(problem: Problem, run: Run, attempt: Callable[[Run], Plan]) -> Plan:
    """A plan without its load factors is worth more than none, so a second attempt gets the time kept for them."""
    try:
        return attempt(before_the_check(problem, run))
    except OutOfTime:
        if not (problem.wants_margin and run.remaining):
            raise
    return attempt(before_the_check(problem, run, load_factors=False))


def before_the_check(problem: Problem, run: Run, *, load_factors: bool = True) -> Run:
    """The clock for the optimisation, which leaves time for the figures of every state."""
    if run.remaining == math.inf:
        return run
    q = np.zeros(len(problem.sites))
    needed = _for_all_states(problem, lambda state: state_figures(problem, state, q, None, state.start, on_ac=True))
    if problem.wants_margin and load_factors:  # with the plan and without
        needed += 2 * seconds_when_spread(_for_all_states(problem, lambda state: load_curve(problem, state, q)))
    return run.within(max(run.remaining - 1.3 * needed, 0.3 * run.remaining))


def _for_all_states(problem: Problem, work: Callable[[State], object]) -> float:
    """Seconds, by a sample. Its median passes over the first call, which fills caches, and over a busy moment."""
    seconds = []
    for state in problem.states[:: -max(len(problem.states) // _MOST_TIMED, _STATES_PER_TIMED)]:
        started = time.perf_counter()
        work(state)
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)) * len(problem.states)
