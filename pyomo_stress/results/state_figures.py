"""The figures of a plan in one operating state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, beyond_limits
from pyomo_stress.physics.decoupled import factorise, high_voltage_solution
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.state_check import Check, check_state


def state_figures(
    problem: Problem, state: State, q: Array, settings: Array | None, predicted: Array, *, on_ac: bool
) -> dict[str, Any]:
    """``predicted`` holds the complex voltages by the method's own model."""
    check = check_state(problem, state, q, settings, predicted)
    q_mvar, nothing = np.zeros(len(state.bus_node)), np.full(len(predicted), np.nan)
    q_mvar[problem.sites.bus] = q * problem.grid.base_mva
    v_model, v_ac = np.abs(predicted), nothing if check.flow is None else np.abs(check.flow.voltage)
    return {
        "q_mvar": q_mvar,
        "total_mvar": float(np.abs(q_mvar).sum()),
        "v_min_pu": state.band.v_min,
        "v_max_pu": state.band.v_max,
        "regulated": state.by_bus(state.regulated) == 1,
        "v_before_pu": state.by_bus(nothing if state.before is None else np.abs(state.before)),
        "v_model_pu": state.by_bus(v_model),
        "model_violation_pu": float(np.abs(state.violation(v_model, check.banded)).max()),
        **(_at_own_angles(problem, state, q, check) if on_ac else _decoupled(problem, state, state, q, v_model)),
        "v_ac_pu": state.by_bus(v_ac),
        "stable_ac": check.stable,
        "secure_ac": check.secure,
        "band_violation_pu": check.violation,
        "voltage_error_pu": float(np.abs(v_ac - v_model)[state.bus_node[state.bus_node >= 0]].max()),
        **_generators(problem, state, check.flow),
    }


def _at_own_angles(problem: Problem, state: State, q: Array, check: Check) -> dict[str, Any]:
    """The decoupled equations at the angles of the plan's flow, where they are exact."""
    if check.flow is None:
        return _no_model(problem, state)
    try:
        planned = state.taken_at(check.flow, check.grid)
    except InputError:
        return _no_model(problem, state)
    magnitude = np.abs(check.flow.voltage)
    # A shunt delivers its rating times V², which the decoupled methods leave out of account.
    gain = np.where(problem.sites.shunt, np.nan_to_num(state.by_bus(magnitude))[problem.sites.bus] ** 2, 1)
    return _decoupled(problem, state, planned, q * gain, magnitude)


def _decoupled(problem: Problem, own: State, planned: State, q: Array, magnitude: Array) -> dict[str, Any]:
    """``own`` is the state as the problem has it, and ``planned`` has the model that the plan is measured by."""
    if planned.left_out or not planned.has_model:
        return _no_model(problem, own)
    model = planned.model
    x, injection = model.deviation_at(magnitude[model.nodes]), model.q_load + planned.by_row(problem.sites, q)
    x_linear, x_before = -factorise(model.q_crit).solve(np.column_stack([injection, model.q_load])).T
    if planned is own:
        before = own.largest(x_before)
        x_decoupled = high_voltage_solution(model.q_crit, injection)
    else:
        before = own.largest(own.model.linear()) if own.has_model else math.nan
        x_decoupled = x
    if x_decoupled is None:
        x_decoupled = np.full(len(x), np.nan)
    floor = np.abs(np.clip(0, *(model.deviation_at(limit) for limit in planned.limits())))
    figures = {
        "v_open_pu": own.by_bus(planned.magnitudes(np.zeros(len(x)))),
        "v_decoupled_pu": own.by_bus(planned.magnitudes(x_decoupled)),
        "stress_floor": np.append(floor / 4, 0)[planned.bus_row],
        "stress": planned.largest(x) / 4,
        "stress_decoupled": planned.largest(x_decoupled) / 4,
        "collapse_index": planned.largest(x_linear),
        "collapse_index_before": before,
    }
    if problem.objective == "excess":
        figures["excess"] = planned.largest(np.maximum(np.abs(x) - floor, 0)) / 4
    return figures


def _no_model(problem: Problem, state: State) -> dict[str, Any]:
    scalars = ["stress", "stress_decoupled", "collapse_index", "collapse_index_before"]
    scalars += ["excess"] * (problem.objective == "excess")
    by_bus = {name: np.full(len(state.bus_node), np.nan) for name in ("v_open_pu", "v_decoupled_pu", "stress_floor")}
    return by_bus | dict.fromkeys(scalars, math.nan)


def _generators(problem: Problem, state: State, flow: Flow | None) -> dict[str, Any]:
    if problem.q_limits:
        held = np.zeros(len(state.regulated), dtype=bool) if flow is None else state.regulated & ~flow.grid.regulated
        return {"at_q_limit": state.by_bus(held) == 1}
    if flow is None:
        return {"q_limit_excess_mvar": np.full(len(state.bus_node), np.nan), "generators_beyond_limits": ""}
    excess, g = beyond_limits(flow), flow.grid.generators
    beyond = (excess[g.node] != 0) & ~np.isnan(g.v_set)
    buses = flow.grid.buses.label[flow.grid.first_bus[g.node[beyond]]]
    names = [f"{label or 'a source'} at bus {bus}" for label, bus in zip(g.label[beyond], buses, strict=True)]
    return {
        "q_limit_excess_mvar": state.by_bus(excess * problem.grid.base_mva),
        "generators_beyond_limits": "; ".join(names),
    }
