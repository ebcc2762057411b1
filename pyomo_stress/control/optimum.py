"""The central answers against which a run is measured: the smooth problem's optimum, and the LP's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pyomo_stress.control.banks import Sharing
from pyomo_stress.control.controller import Controller
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.installation import without_steps
from pyomo_stress.control.loop import Moment
from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.smooth import smooth
from pyomo_stress.options import GAP
from pyomo_stress.problem.system import System
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.solvers.plugin import values_of
from pyomo_stress.solvers.run import Run

# A double holds about 36 powers of e, and the cheapest buses need some of them.
_RESOLVED_EXPONENT = 20


@dataclass(frozen=True, eq=False)
class Optimum:
    q: Array  # per device, as is the next; NaN if there is none or it was not found
    q_lp: Array
    feasible: bool = True
    doubt: str = ""  # why ``q`` is missing or may be inexact


def faced_by(controller: Controller, moment: Moment) -> System:
    """The agents' model as their measurements make it at this moment, with every working device continuous."""
    system, working = without_steps(controller.system), moment.period.service.working
    system = system.with_ranges(system.injections.q_min * working, system.injections.q_max * working)
    rows = system.rows
    if not controller.tuning.by_voltage or moment.magnitude is None:
        return system.with_rows(q_load=moment.q_load[controller.rows] + controller.knowledge.own.unseen_load)
    x = 4 * (moment.magnitude[controller.nodes] / rows.v_open - 1)
    free = np.where(np.isnan(x), np.inf, 0)  # a bus that is cut off has no band and no cost
    # A plan's devices may be sized to hold the band exactly. What the plant holds must not be called infeasible.
    outside = np.nan_to_num(np.abs(system.outside(x)))
    room = free + np.where(outside <= BAND_TOLERANCE, 4 * outside / rows.v_open, 0)
    limits = {"x_min": rows.x_min - room, "x_max": rows.x_max + room, "low": rows.low - free, "high": rows.high + free}
    return system.with_rows(q_load=-system.q_crit @ np.nan_to_num(x) - system.spread(moment.q), **limits)


def central_optimum(system: System, cost: Cost) -> Optimum:
    """Devices on one node are taken as one, whose output they share as their agent would have them."""
    devices = system.injections
    rows, first = np.unique(devices.row, return_index=True)
    ranges = {name: system.spread(getattr(devices, name))[rows] for name in ("q_min", "q_max")}
    found = _by_row(replace(system, injections=replace(devices.take(first), **ranges)), cost)
    shares = Sharing(devices.row, devices.q_min, devices.q_max)
    return replace(found, q=shares(found.q), q_lp=shares(found.q_lp))


def _by_row(system: System, cost: Cost) -> Optimum:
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
