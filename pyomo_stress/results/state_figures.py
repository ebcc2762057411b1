"""The figures of a plan in one operating state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import SuperLU

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow, beyond_limits
from pyomo_stress.physics.decoupled import Decoupled, factorise, high_voltage_solution
from pyomo_stress.problem.controls import SET_POINT, with_set_points
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.state_check import Check, check_state, losses

_CONVERGED = 1e-12


def state_figures(
    problem: Problem,
    state: State,
    q: Array,
    settings: Array | None,
    predicted: Array,
    *,
    on_ac: bool,
    check: Check | None = None,
) -> dict[str, Any]:
    """``predicted`` holds the complex voltages by the method's own model. ``check`` may be done already."""
    check = check or check_state(problem, state, q, settings, predicted)
    q_mvar, nothing = np.zeros(len(state.bus_node)), np.full(len(predicted), np.nan)
    base = problem.grid.base_mva
    q_mvar[problem.sites.bus] = q * base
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
        "losses_mw": math.nan if check.flow is None else losses(check.grid, check.flow.voltage) * base,
        "losses_before_mw": math.nan if state.before is None else losses(check.bare, state.before) * base,
        **_generators(problem, state, check.flow),
        **({"banded": state.by_bus(check.banded) == 1} if SET_POINT in problem.controls.kind.tolist() else {}),
    }


def stress_of(state: State, check: Check) -> tuple[float, float]:
    """The stress and the excess of a plan on the AC equations. NaN without a flow, or without a decoupled model."""
    if check.flow is None or (planned := _taken_at_flow(state, check.flow, check.grid)) is None:
        return math.nan, math.nan
    x = planned.model.deviation_at(np.abs(check.flow.voltage[planned.model.nodes]))
    return planned.largest(x) / 4, _excess(planned, x)


def _taken_at_flow(state: State, flow: Flow, grid: Grid) -> State | None:
    """The decoupled equations at the flow's angles. V* is V at each regulated node, also at a reactive limit."""
    sources = np.flatnonzero(~np.isnan(grid.generators.v_set))
    holding = with_set_points(grid, sources, np.abs(flow.voltage[grid.generators.node[sources]]))
    try:
        return state.taken_at(Flow(holding, flow.voltage), grid)
    except InputError:
        return None


def _floors(state: State) -> Array:
    """For each row, the least |x| that its band allows."""
    return np.abs(np.clip(0, *(state.model.deviation_at(limit) for limit in state.limits())))


def _excess(state: State, x: Array) -> float:
    return state.largest(np.maximum(np.abs(x) - _floors(state), 0)) / 4


def _at_own_angles(problem: Problem, state: State, q: Array, check: Check) -> dict[str, Any]:
    if check.flow is None or (planned := _taken_at_flow(state, check.flow, check.grid)) is None:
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
    factors = factorise(model.q_crit)
    x_linear, x_before = -factors.solve(np.column_stack([injection, model.q_load])).T
    x_decoupled = _decoupled_flow(model, factors, injection, x_linear)
    before = own.largest(x_before if planned is own else own.model.linear()) if own.has_model else math.nan
    figures = {
        "v_open_pu": own.by_bus(planned.magnitudes(np.zeros(len(x)))),
        "v_decoupled_pu": own.by_bus(planned.magnitudes(x_decoupled)),
        "stress_floor": np.append(_floors(planned) / 4, 0)[planned.bus_row],
        "stress": planned.largest(x) / 4,
        "stress_decoupled": planned.largest(x_decoupled) / 4,
        "collapse_index": planned.largest(x_linear),
        "collapse_index_before": before,
    }
    if problem.objective == "excess":
        figures["excess"] = _excess(planned, x)
    return figures


def _decoupled_flow(model: Decoupled, factors: SuperLU, injection: Array, x: Array) -> Array:
    """Iterate x = −Q_crit⁻¹ (injection / v) on the factors at hand. Where that is slow, Newton takes over."""
    step = math.inf
    while (x > -4).all():
        x, last = -factors.solve(injection / (1 + x / 4)), x
        step, last_step = np.abs(x - last).max(), step
        if step < _CONVERGED:
            return x
        if not step < last_step / 2:
            break
    found = high_voltage_solution(model.q_crit, injection)
    return np.full(len(x), np.nan) if found is None else found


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
