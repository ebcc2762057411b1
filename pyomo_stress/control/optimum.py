"""The central answers against which a run is measured: the smooth problem's optimum, and the LP's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pyomo_stress.control.cost import Cost
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.models.instances import instance_of
from pyomo_stress.models.smooth import smooth
from pyomo_stress.options import GAP
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Optimum:
    """NaN stands for what does not exist or was not found."""

    q: Array  # per row, as is the next
    q_lp: Array
    level: float
    level_lp: float
    feasible: bool = True
    failure: str = ""


def central_optimum(system: System, cost: Cost) -> Optimum:
    unknown = np.full(len(system.rows), np.nan)
    try:
        lp = dispatch_linear(system, Run.start("LP", None, None, GAP, None))
    except NoDispatch:
        return Optimum(unknown, unknown, math.nan, math.nan, feasible=False)
    instance = instance_of(smooth, system, {"sharpness": {None: cost.sharpness}, "epsilon": {None: cost.epsilon}})
    instance.x.set_values(dict(enumerate(lp.x.tolist())), skip_validation=True)
    instance.q.set_values(dict(zip(instance.SITES, lp.q.tolist(), strict=True)), skip_validation=True)
    shift = instance.shift.value = float(logsumexp(cost.exponent(system.levels(lp.x))))
    scale = math.exp(min(shift, 20))
    options = {"obj_scaling_factor": scale, "compl_inf_tol": 1e-14 / scale, "mu_min": 1e-16}
    outcome = Run.start("NLP", None, None, GAP, options).solve(instance)
    if outcome.status != "optimal":
        return Optimum(unknown, system.spread(lp.q), math.nan, lp.level, failure=outcome.message or outcome.status)
    q = values_of(instance.q)
    return Optimum(system.spread(q), system.spread(lp.q), system.level(system.deviation(q)), lp.level)
