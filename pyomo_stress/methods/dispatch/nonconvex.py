"""The least level on the nonlinear decoupled flow, with a proof of how good it is."""

from __future__ import annotations

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.certificate import lower_bound
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import Dispatch, NoDispatch, checked
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.nonconvex import nonconvex, nonconvex_least_mvar
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.plugin import Outcome, start_at, values_of
from pyomo_stress.solvers.run import OutOfTime, Run


def dispatch_nonconvex(system: System, run: Run, at_least: float = 0.0) -> Dispatch:
    state, settled = int(system.rows.state[0]), max(system.floor, at_least)
    try:
        guess = dispatch_linear(system, run.auditing(), at_least)
    except NoDispatch:
        guess = None
    report("Solving the nonconvex problem")
    # Where the LP stops at a floor the NLP nearly always does too, and then only the MVAr are left to minimise.
    point = _least_mvar_at(system, settled, guess, run) if guess and guess.level <= with_room(settled) else None
    if point is None:
        point = _lowest(system, run, at_least, guess)
        level = max(system.level(point[1]), at_least)
        point = _least_mvar_at(system, level, Dispatch(*point, level, level, state), run) or point
    level = system.level(point[1])
    settled_elsewhere = at_least > 0 and level <= with_room(with_room(at_least))
    return Dispatch(*point, level, system.floor if settled_elsewhere else lower_bound(system, level, run), state)


def _lowest(system: System, run: Run, at_least: float, guess: Dispatch | None) -> tuple[Array, Array]:
    instance = instance_of(nonconvex, system)
    instance.level.setlb(at_least)
    flat = np.zeros(len(system.injections)), np.clip(0, system.rows.x_min, system.rows.x_max)
    outcome = Outcome("failed")
    for q, x in ([(guess.q, guess.x)] if guess else []) + [flat]:
        if guess is None and lower_bound(system, np.inf, run, rounds=1) == np.inf:
            raise NoDispatch(int(system.rows.state[0]))
        start_at(instance.q, q)
        start_at(instance.x, x)
        instance.level.value = max(system.level(x), at_least)
        if (outcome := run.solve(instance)).has_point:
            return checked(system, values_of(instance.q), values_of(instance.x))
        if isinstance(failure := run.failure(outcome), OutOfTime):
            raise failure
    if lower_bound(system, np.inf, run) == np.inf:
        raise NoDispatch(int(system.rows.state[0]))
    raise SolverError(
        f"{run.plugin.name} found no point on the nonconvex problem ({outcome.message}), and the LP relaxation does "
        f"not prove that there is none. A wider band, more capacity or {Advice('soft_band', True)} may give a plan."
    )


def _least_mvar_at(system: System, level: float, start: Dispatch, run: Run) -> tuple[Array, Array] | None:
    x_min, x_max = system.box(with_room(level))
    instance = instance_of(nonconvex_least_mvar, system.with_rows(x_min=x_min, x_max=x_max))
    start_at(instance.x, start.x)
    start_at(instance.supplied, np.maximum(start.q, 0))
    start_at(instance.absorbed, np.maximum(-start.q, 0))
    if not run.remaining or run.solve(instance).status != "optimal":
        return None
    try:
        return checked(system, values_of(instance.supplied) - values_of(instance.absorbed), values_of(instance.x))
    except SolverError:
        return None
