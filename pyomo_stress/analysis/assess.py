"""``assess``: where a grid is weak, what would relieve it, and what can be guaranteed about it."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.analysis.assessment_text import MEANINGS, verdict
from pyomo_stress.analysis.installed import by_row, check_plan, collapse_index, installed, state_meant
from pyomo_stress.errors import InputError
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics import indices
from pyomo_stress.physics.acflow import Flow
from pyomo_stress.physics.inverse import is_m_matrix, scaled_inverse_norm
from pyomo_stress.physics.qv import QvCurve, qv_curve
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.problem.state import State
from pyomo_stress.progress import report
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.schema import BAND_TOLERANCE, described, layout, make_result
from pyomo_stress.results.selection import as_plan

_ROUNDING = 12  # decimals beyond which figures count as tied, so that ranks do not depend on the machine


@dataclass(frozen=True, eq=False)
class _Operating:
    """One state with the plan in it, if there is a plan."""

    state: State  # with the model that the plan was made on
    grid: Grid
    flow: Flow | None  # a stable one
    setting: Array  # per bus
    q: Array  # per row of the model


def assess(problem: Problem, *, plan: xr.Dataset | None = None, qv_bus: Any = None, scenario: Any = None) -> xr.Dataset:
    """Rank the buses by stress, find the sites that relieve the worst one, and say which guarantees hold.

    Args:
        plan: A result of ``solve`` or ``place``, to assess the grid with its devices. By default the grid as it is.
        qv_bus: The label or name of the bus whose QV curve is traced, by default the worst one.
        scenario: One of the problem's states, by default the one with the greatest collapse index.
    """
    started, problem = time.perf_counter(), as_problem(problem)
    plan = as_plan(plan)
    if plan is not None:
        check_plan(problem.grid, plan)
    own = state_meant(problem, plan, scenario)
    qv_row = None if qv_bus is None else _qv_row(problem, own, qv_bus)
    at = _operating(problem, own, plan)
    x_linear, x_decoupled = at.state.model.linear(at.q), at.state.model.nonlinear(at.q)
    x = x_linear if x_decoupled is None else x_decoupled
    stress = np.append(np.where(at.state.watched, np.abs(x) / 4, np.nan), np.nan)[at.state.bus_row]
    rank = _places(np.isfinite(stress), -stress)
    worst = int(np.nanargmin(rank)) if np.isfinite(rank).any() else None
    variables = {
        "bus_stress": ("bus", stress),
        "rank": ("bus", rank),
        "worst_bus": _label(problem, worst),
        "stress": at.state.largest(x) / 4,
        "stress_model": "linear" if x_decoupled is None else "decoupled",
        "collapse_index": at.state.largest(x_linear),
        "collapse_index_before": collapse_index(own, None),
        "q_mvar": ("bus", at.setting * problem.grid.base_mva),
        "v_open_pu": ("bus", own.by_bus(at.state.magnitudes(np.zeros(len(x))))),
        **_on_ac(own, at),
        **_relief(problem, at, worst, x, solved=x_decoupled is not None),
        **_guarantees(at),
        **_qv(problem, at, worst if qv_row is None else qv_row),
        **layout(problem.grid),
        "status": "complete" if at.flow else "incomplete",
    }
    if problem.has_scenarios:
        variables["binding_scenario"] = own.name
    settings = {
        **problem.settings,
        "with_plan": plan is not None,
        "scenario": own.name if problem.has_scenarios else None,
        "notes": "\n".join(problem.notes),
    }
    points = {"qv_point": np.arange(len(variables["qv_v_pu"][1]))}
    result = make_result("assessment", problem.grid, variables, MEANINGS, settings, points)
    result["message"] = verdict(result)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _label(problem: Problem, row: int | None) -> str:
    return "" if row is None else str(problem.grid.buses.label[row])


def _places(counts: Array, first: Array, second: Array | None = None) -> Array:
    """1 for the least by the first key and then the second, and NaN for what does not count."""
    rows, places = np.flatnonzero(counts), np.full(len(counts), np.nan)
    keys = [key[rows].round(_ROUNDING) for key in (second, first) if key is not None]
    places[rows[np.lexsort(keys)]] = np.arange(1, len(rows) + 1)
    return places


def _qv_row(problem: Problem, state: State, bus: Any) -> int:
    rows, faults = find_buses(problem.grid, [np.asarray(bus).item() if getattr(bus, "shape", None) == () else bus])
    if faults:
        raise InputError(f"qv_bus: {faults[0]}")
    if state.bus_node[rows[0]] < 0:
        raise InputError(f"qv_bus: bus {_label(problem, rows[0])} is cut off in scenario {state.name}.")
    return int(rows[0])


def _operating(problem: Problem, state: State, plan: xr.Dataset | None) -> _Operating:
    bare, devices = state.grid(), None if plan is None else installed(problem.grid, plan, state.name)
    grid = bare if devices is None else devices.into(bare, state.bus_node)
    starts = [*([] if devices is None else devices.starts(grid, state.bus_node)), state.start]
    flow, stable = stable_flow(grid, starts, q_limits=problem.q_limits)
    flow = flow if stable else None
    rated = output = np.zeros(len(state.bus_node)) if devices is None else devices.q
    if flow and devices and _made_on_ac(plan):
        # As in that plan's own model: the angles are its own, and a shunt's output goes with V².
        state = state.taken_at(flow, bare)
        output = rated * np.where(devices.shunt, np.nan_to_num(state.by_bus(np.abs(flow.voltage))) ** 2, 1)
    return _Operating(state, grid, flow, rated, by_row(state, output))


def _made_on_ac(plan: Any) -> bool:
    return "ac" in (setting(plan, "method"), setting(plan, "polish"))


def _on_ac(own: State, at: _Operating) -> dict[str, Any]:
    report("Computing dV/dQ and the L-index")
    nothing, flow = np.full(len(own.regulated), np.nan), at.flow
    magnitude = np.abs(flow.voltage) if flow else nothing
    violation = np.abs(own.violation(magnitude))
    return {
        "v_ac_pu": ("bus", own.by_bus(magnitude)),
        "v_before_pu": ("bus", own.by_bus(nothing if own.before is None else np.abs(own.before))),
        "v_min_pu": ("bus", own.band.v_min),
        "v_max_pu": ("bus", own.band.v_max),
        "regulated": ("bus", own.by_bus(own.regulated) == 1),
        "at_q_limit": ("bus", own.by_bus(own.regulated & ~(flow.grid if flow else at.grid).regulated) == 1),
        "outside_band": ("bus", own.by_bus(violation) > BAND_TOLERANCE),
        "band_violation_pu": float(violation.max()),
        "stable_ac": flow is not None,
        "secure_ac": bool(violation.max() <= BAND_TOLERANCE),
        "dv_dq": ("bus", own.by_bus(indices.voltage_sensitivity(flow) if flow else nothing) / at.grid.base_mva),
        "l_index": ("bus", own.by_bus(indices.l_index(flow) if flow else nothing)),
    }


def _relief(problem: Problem, at: _Operating, worst: int | None, x: Array, *, solved: bool) -> dict[str, Any]:
    """Each candidate alone moves the worst bus towards V*, until it is there or the device's range ends."""
    sites, state = problem.sites, at.state
    relief, injection = np.full((2, len(state.bus_row)), np.nan)
    if worst is not None:
        row = state.bus_row[worst]
        response = np.append(indices.response_of(state.model, row, at.q, x if solved else None), 0)
        response = response[state.bus_row[sites.bus]]
        needed = np.divide(-x[row] / 4, response, out=np.zeros(len(sites)), where=response != 0)
        step = np.where(sites.step > 0, sites.step, 1)
        ends = np.array(whole_steps(sites.q_min, sites.q_max, step)) * step
        low, high = np.where(sites.step > 0, ends, [sites.q_min, sites.q_max]) - at.setting[sites.bus]
        injection[sites.bus] = np.clip(needed, np.minimum(low, 0), np.maximum(high, 0))
        relief[sites.bus] = np.abs(injection[sites.bus] * response)
    return {
        "relief": ("bus", relief),
        "relief_mvar": ("bus", injection * problem.grid.base_mva),
        "relief_rank": ("bus", _places(relief.round(_ROUNDING) > 0, -relief, np.abs(injection))),
    }


def _guarantees(at: _Operating) -> dict[str, Any]:
    model = at.state.model
    net = model.q_load + at.q
    norm = scaled_inverse_norm(-model.q_crit, net)
    return {
        "m_matrix": is_m_matrix(-model.q_crit),
        "one_sign": bool((net <= 0).all() or (net >= 0).all()),
        "matrix_norm": norm,
        "bound_holds": norm < 1,
        "stress_bound": indices.stress_bound(norm),
    }


def _qv(problem: Problem, at: _Operating, row: int | None) -> dict[str, Any]:
    report("Tracing the QV curve")
    curve = QvCurve(np.empty(0), np.empty(0), False)
    if row is not None:
        curve = qv_curve(at.grid, at.state.bus_node[row], at.flow, at.state.start, q_limits=problem.q_limits)
    # netCDF reads a dimension of length zero as an unlimited one, so a missing curve is one point of NaN.
    voltage, q = (curve.voltage, curve.q * problem.grid.base_mva) if len(curve.q) else np.full((2, 1), math.nan)
    return {
        "qv_bus": _label(problem, row),
        "qv_v_pu": ("qv_point", voltage),
        "qv_q_mvar": ("qv_point", q),
        "qv_margin_mvar": float(-q.min()),
        "qv_has_bottom": curve.has_bottom,
    }
