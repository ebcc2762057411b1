"""The central answers against which a run is measured: the smooth problem's optimum, and the LP's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pyomo_stress.control.cost import Cost
from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.smooth import smooth
from pyomo_stress.options import GAP
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import Run

# A double holds about 36 powers of e, and the cheapest buses need some of them.
_RESOLVED_EXPONENT = 20


@dataclass(frozen=True, eq=False)
class Optimum:
    q: Array  # per row, as is the next; NaN if there is none or it was not found
    q_lp: Array
    feasible: bool = True
    doubt: str = ""  # why ``q`` is missing or may be inexact


def central_optimum(system: System, cost: Cost) -> Optimum:
    unknown = np.full(len(system.rows), np.nan)
    try:
        lp = dispatch_linear(system, Run.start("LP", None, None, GAP, None))
    except NoDispatch:
        return Optimum(unknown, unknown, feasible=False)
    except SolverError as error:  # no reason to lose the trajectory
        return Optimum(unknown, unknown, doubt=str(error).rstrip("."))
    instance = instance_of(smooth, system, {"sharpness": {None: cost.sharpness}, "epsilon": {None: cost.epsilon}})
    sizes = system.levels(lp.x)
    for variable, values in ((instance.x, lp.x), (instance.q, lp.q), (instance.size, sizes[list(instance.WATCHED)])):
        variable.set_values(dict(zip(variable, values.tolist(), strict=True)), skip_validation=True)
    shift = instance.shift.value = float(logsumexp(cost.exponent(sizes)))
    # The cost is very flat in the injections at strong buses, so the barrier must fall far below its usual end.
    # The scale undoes the shift, for the sake of the buses that cost least.
    scale = math.exp(min(shift, _RESOLVED_EXPONENT))
    for options in ({"obj_scaling_factor": scale, "compl_inf_tol": 1e-14 / scale, "mu_min": 1e-16}, {}):
        outcome = Run.start("NLP", None, None, GAP, options).solve(instance)
        if outcome.status == "optimal":
            doubt = "" if options else "Ipopt reached only its usual tolerance"
            if (exponent := float(cost.exponent(sizes).max())) > _RESOLVED_EXPONENT:
                doubt = f"the costs span a factor of exp({exponent:.0f}), too much to resolve at this sharpness"
            return Optimum(system.spread(values_of(instance.q)), system.spread(lp.q), doubt=doubt)
    return Optimum(unknown, system.spread(lp.q), doubt=f"Ipopt stopped with {outcome.message or outcome.status!r}")
