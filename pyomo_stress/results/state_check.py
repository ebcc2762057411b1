"""The figures of a plan in one operating state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, beyond_limits
from pyomo_stress.physics.decoupled import factorise, high_voltage_solution
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.schema import BAND_TOLERANCE


def check_state(problem: Problem, own: State, planned: State, q: Array, x: Array, *, on_ac: bool) -> dict[str, Any]:
    """``own`` is the state as the problem has it, and ``planned`` as the method last modelled it."""
    q_mvar = np.zeros(len(own.bus_node))
    q_mvar[problem.sites.bus] = q * problem.grid.base_mva
    predicted = planned.magnitudes(x)
    # A shunt delivers its rating times V², which only the AC method's model takes into account.
    gain = np.where(problem.sites.shunt & on_ac, np.nan_to_num(own.by_bus(predicted))[problem.sites.bus] ** 2, 1)
    return {
        "q_mvar": q_mvar,
        "total_mvar": float(np.abs(q_mvar).sum()),
        "v_min_pu": own.band.v_min,
        "v_max_pu": own.band.v_max,
        "regulated": own.by_bus(own.regulated) == 1,
        "v_before_pu": own.by_bus(np.abs(own.before) if own.before is not None else predicted * np.nan),
        "v_model_pu": own.by_bus(predicted),
        "model_violation_pu": float(np.abs(own.violation(predicted)).max()),
        **_on_model(problem, own, planned, planned.by_row(problem.sites, q * gain), x),
        **_on_ac(problem, own, planned, q, predicted),
    }


def _on_model(problem: Problem, own: State, planned: State, q: Array, x: Array) -> dict[str, Any]:
    model = planned.model
    x_linear, x_before = -factorise(model.q_crit).solve(np.column_stack([model.q_load + q, model.q_load])).T
    if planned is not own:
        x_before = own.model.linear()
    x_decoupled = high_voltage_solution(model.q_crit, model.q_load + q)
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
        "collapse_index_before": own.largest(x_before),
    }
    if problem.objective == "excess":
        figures["excess"] = planned.largest(np.maximum(np.abs(x) - floor, 0)) / 4
    return figures


def _on_ac(problem: Problem, own: State, planned: State, q: Array, predicted: Array) -> dict[str, Any]:
    expected = predicted * np.exp(1j * np.angle(planned.start))
    starts = [expected] if own.before is None else [expected, own.before]
    flow, stable = stable_flow(own.with_devices(own.grid(), problem.sites, q), starts, q_limits=problem.q_limits)
    magnitude = predicted * np.nan if flow is None else np.abs(flow.voltage)
    violation = math.nan if flow is None else float(np.abs(own.violation(magnitude)).max())
    v_ac = own.by_bus(magnitude)
    return {
        "v_ac_pu": v_ac,
        "stable_ac": stable,
        "secure_ac": bool(stable and violation <= BAND_TOLERANCE),
        "band_violation_pu": violation,
        "voltage_error_pu": float(np.abs(magnitude - predicted)[own.bus_node[own.bus_node >= 0]].max()),
        **_generators(problem, own, flow),
    }


def _generators(problem: Problem, own: State, flow: Flow | None) -> dict[str, Any]:
    if problem.q_limits:
        held = np.zeros(len(own.regulated), dtype=bool) if flow is None else own.regulated & ~flow.grid.regulated
        return {"at_q_limit": own.by_bus(held) == 1}
    if flow is None:
        return {"q_limit_excess_mvar": np.full(len(own.bus_node), np.nan), "generators_beyond_limits": ""}
    excess, g = beyond_limits(flow), flow.grid.generators
    beyond = (excess[g.node] != 0) & ~np.isnan(g.v_set)
    buses = flow.grid.buses.label[flow.grid.first_bus[g.node[beyond]]]
    names = [f"{label or 'a source'} at bus {bus}" for label, bus in zip(g.label[beyond], buses, strict=True)]
    return {
        "q_limit_excess_mvar": own.by_bus(excess * problem.grid.base_mva),
        "generators_beyond_limits": "; ".join(names),
    }
