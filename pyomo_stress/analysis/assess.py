"""``assess``: where a grid is weak, what would relieve it, and what can be guaranteed about it."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.analysis.assessment_text import MEANINGS, verdict
from pyomo_stress.analysis.installed import check_plan, supports
from pyomo_stress.analysis.states_meant import one_is_chosen, states_meant
from pyomo_stress.analysis.survey import Survey, beyond_band, survey
from pyomo_stress.analysis.weakness import Operating, collapse_index, weakness
from pyomo_stress.errors import InputError
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Array
from pyomo_stress.physics import indices
from pyomo_stress.physics.qv import QvCurve, qv_curve
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.state import State
from pyomo_stress.problem.states import ALREADY_OUT
from pyomo_stress.progress import report
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.schema import BAND_TOLERANCE, described, layout, make_result
from pyomo_stress.results.selection import as_plan

_COMPARED = 50  # secure states whose collapse index is found, which takes two factorisations each


def assess(problem: Problem, plan: xr.Dataset | None = None, *, qv_bus: Any = None, scenario: Any = None) -> xr.Dataset:
    """Check every state on the AC flow and rank them. In the worst, find the weak buses and what relieves them.

    Args:
        problem: The grid, with its band, its candidates and its states.
        plan: A result of ``solve`` or ``place``, to assess the grid with its devices, set points, taps and shunt
            steps. By default the grid as it is.
        qv_bus: The label or name of the bus whose QV curve is traced, by default the one with the most stress.
        scenario: The name of one of the problem's states, to assess that one alone.

    Examples:
        >>> import pyomo_stress as ps
        >>> result = ps.assess(ps.Problem("case57", band=0.1, contingencies="branches"))
        >>> result.secure_ac.item(), result.scenario_rank.idxmin().item()
        (False, 'branch:48')
    """
    started, problem, plan = time.perf_counter(), as_problem(problem), as_plan(plan)
    if plan is not None:
        check_plan(problem.grid, plan)
    meant = states_meant(problem, plan, scenario)
    support = supports(problem.grid, plan, [problem.states[at] for at in meant], list(meant.values()))
    qv_row = None if qv_bus is None else _qv_row(problem, qv_bus)
    checked = survey(problem, list(meant), support)
    shown = _shown(checked, qv_row)
    own, at = checked.states[shown], _operating(checked, shown, plan)
    stress, worst = weakness(problem, at)
    on_ac = _on_ac(own, at, checked.set_by_plan)
    if qv_row is None:
        l_index = np.nan_to_num(on_ac["l_index"][1])
        qv_row = int(l_index.argmax()) if worst is None and l_index.any() else worst
    qv = _qv(problem, own, at, qv_row)
    by_state = problem.has_scenarios and not one_is_chosen(plan, scenario)
    covered = not by_state or (len(meant) == len(problem.states) and set(problem.skipped.values()) <= {ALREADY_OUT})
    complete = at.flow is not None and np.isfinite([stress["stress"], qv["qv_margin_mvar"]]).all()
    excess = np.fmax.reduce(checked.q_excess) * problem.grid.base_mva
    variables = {
        **stress,
        "collapse_index_before": collapse_index(own, 0 * at.output),
        "q_mvar": ("bus", at.setting * problem.grid.base_mva),
        **on_ac,
        "secure_ac": bool(checked.secure.all() and covered),
        "band_violation_pu": float(np.maximum(np.fmax.reduce(checked.beyond), 0)),
        **({"generator_excess_mvar": excess} if np.isfinite(excess) else {}),
        **checked.losses_and_loading(by_state),
        **qv,
        **layout(problem.grid),
        **(checked.by_state() if by_state else {}),
        **({"binding_scenario": own.name} if problem.has_scenarios else {}),
        "status": "complete" if complete else "incomplete",
    }
    settings = {
        **problem.settings,
        "with_plan": plan is not None,
        "scenario": own.name if problem.has_scenarios else None,
        "notes": "\n".join(problem.notes),
    }
    points = {"qv_point": np.arange(len(qv["qv_v_pu"][1]))}
    result = make_result("assessment", problem.grid, variables, MEANINGS, settings, points)
    result["message"] = verdict(result, problem.grid.doubts)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _shown(checked: Survey, qv_row: int | None) -> int:
    """The state whose buses are shown: the worst, but no outage without a flow, which has little to show.

    If all are secure, it is the one with the greatest collapse index among those nearest to a limit.
    """
    states, stable = checked.states, checked.stable
    order = [at for at in checked.order if qv_row is None or states[at].bus_node[qv_row] >= 0]
    if not order:
        bus = _label(checked.problem, qv_row)
        raise InputError(f"{Advice('qv_bus')}: bus {bus} is cut off in scenario {states[0].name}.")
    if len(order) == 1 or not checked.secure.all():
        return next((at for at in order if stable[at] or not states[at].outage), order[0])
    nearest = sorted(order[:_COMPARED])
    found = [collapse_index(states[at], _by_bus(checked, at, checked.supports[at].q)) for at in nearest]
    return nearest[int(np.nan_to_num(found, nan=-1).argmax())]


def _by_bus(checked: Survey, at: int, per_device: Array) -> Array:
    return np.bincount(checked.supports[at].bus, per_device, len(checked.problem.grid.buses)).astype(float)


def _label(problem: Problem, row: int | None) -> str:
    return "" if row is None else str(problem.grid.buses.label[row])


def _qv_row(problem: Problem, bus: Any) -> int:
    rows, faults = find_buses(problem.grid, [np.asarray(bus).item() if getattr(bus, "shape", None) == () else bus])
    if faults:
        raise InputError(f"{Advice('qv_bus')}: {faults[0]}")
    return int(rows[0])


def _operating(checked: Survey, at: int, plan: xr.Dataset | None) -> Operating:
    state, support, solution = checked.states[at], checked.supports[at], checked.flows[at]
    grid = support.into(state.grid(), state.bus_node)
    flow, rated = solution.flow(grid) if solution.stable else None, _by_bus(checked, at, support.q)
    if flow is None or plan is None or not (_made_on_ac(plan) or state.before is None):
        return Operating(state if state.has_model else None, grid, flow, rated, rated)
    # As in that plan's own model: the angles are its own, and a shunt's output goes with V².
    gain = np.where(support.shunt, np.nan_to_num(state.by_bus(np.abs(flow.voltage)))[support.bus] ** 2, 1)
    try:
        planned = state.taken_at(flow, support.controls.applied(state.grid(), support.settings))
    except InputError:
        planned = None
    return Operating(planned, grid, flow, rated, _by_bus(checked, at, support.q * gain))


def _made_on_ac(plan: xr.Dataset) -> bool:
    return bool({"ac", "instance of ac"} & {setting(plan, "method"), setting(plan, "polish")})


def _on_ac(own: State, at: Operating, set_by_plan: Array) -> dict[str, Any]:
    report("Computing dV/dQ and the L-index")
    nothing, flow = np.full(len(own.regulated), np.nan), at.flow
    outside, v = beyond_band(own, flow.voltage if flow else nothing, set_by_plan)
    return {
        "v_ac_pu": ("bus", v),
        "v_before_pu": ("bus", own.by_bus(nothing if own.before is None else np.abs(own.before))),
        "v_min_pu": ("bus", own.band.v_min),
        "v_max_pu": ("bus", own.band.v_max),
        "regulated": ("bus", own.by_bus(own.regulated) == 1),
        "at_q_limit": ("bus", own.by_bus(flow.side != 0 if flow else nothing) == 1),
        "outside_band": ("bus", outside > BAND_TOLERANCE),
        "stable_ac": flow is not None,
        "dv_dq": ("bus", own.by_bus(indices.voltage_sensitivity(flow) if flow else nothing) / at.grid.base_mva),
        "l_index": ("bus", own.by_bus(indices.l_index(flow) if flow else nothing)),
    }


def _qv(problem: Problem, state: State, at: Operating, row: int | None) -> dict[str, Any]:
    report("Tracing the QV curve")
    curve = QvCurve(np.empty(0), np.empty(0), False)
    if row is not None:
        curve = qv_curve(at.grid, state.bus_node[row], at.flow, state.start, q_limits=problem.q_limits)
    # netCDF reads a dimension of length zero as an unlimited one, so a missing curve is one point of NaN.
    voltage, q = (curve.voltage, curve.q * problem.grid.base_mva) if len(curve.q) else np.full((2, 1), math.nan)
    return {
        "qv_bus": _label(problem, row),
        "qv_v_pu": ("qv_point", voltage),
        "qv_q_mvar": ("qv_point", q),
        "qv_margin_mvar": float(-q.min()),
        "qv_has_bottom": curve.has_bottom,
    }
