"""A plan as a Dataset, checked on the nonlinear decoupled flow and on the full AC flow."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.grid.model import Array
from pyomo_stress.problem.problem import Problem
from pyomo_stress.progress import report
from pyomo_stress.results.plan_variables import MEANINGS
from pyomo_stress.results.schema import described, layout, make_result
from pyomo_stress.results.state_figures import state_figures
from pyomo_stress.results.verdict import verdict

# A level and a bound this close are equal, whatever their ratio: both may be zero.
_SAME = 2.5e-9
_WORST_OVER_STATES = (
    "stress",
    "stress_decoupled",
    "excess",
    "collapse_index",
    "collapse_index_before",
    "band_violation_pu",
    "model_violation_pu",
    "voltage_error_pu",
    "total_mvar",
)
_KEPT_PER_STATE = ("stress", "secure_ac", "band_violation_pu")


@dataclass(frozen=True, eq=False)
class Plan:
    """What a method claims. ``describe`` checks it."""

    q: Array  # states × sites
    voltages: Sequence[Array]  # per state, complex per node, as the method's own model predicts; NaN where it has none
    bound: float  # on the objective, in its own unit: stress, excess, load factor or MW; NaN without one
    binding: int
    on_ac: bool = False  # whether the model was the full AC equations
    violation: float = 0.0  # p.u., of a soft band that could not be held
    # When sites are chosen for their cost or number, the gap is on that.
    cost_gap: float = 0.0
    more: Mapping[str, Any] = field(default_factory=dict)  # further scalars
    notes: Sequence[str] = ()
    settings: Array | None = None  # states × controls
    sizes: Array | None = None  # per site, where installed sizes exceed the outputs
    load_factors: Array | None = None  # per state, if the continuation has already found them
    prices: Mapping[str, Array] | None = None  # per bus: mvar_price, v_min_price, v_max_price
    given_up: Sequence[int] = ()  # the outages, as places in the problem's states, that no plan was found to save


def relative_gap(value: float, bound: float) -> float:
    if math.isnan(bound):
        return math.nan
    return 0.0 if value - bound <= _SAME else (value - bound) / value


def describe(
    problem: Problem, plan: Plan, settings: Mapping[str, Any], started: float, *, load_factor: bool = False
) -> xr.Dataset:
    checks = []
    for index, state in enumerate(problem.states):
        report(
            f"Checking the plan on the AC flow{f': state {index + 1} of {len(problem.states)}' * problem.has_scenarios}"
        )
        moved = None if plan.settings is None else plan.settings[index]
        checks.append(state_figures(problem, state, plan.q[index], moved, plan.voltages[index], on_ac=plan.on_ac))
    variables = _over_states(problem, checks, plan) | _devices(problem, plan)
    variables |= _proof(plan, variables.get(problem.objective, math.nan), settings["gap"])
    variables |= _pinned(problem, checks) | dict(plan.more) | layout(problem.grid)
    coords = {}
    if problem.has_scenarios:
        coords["scenario"] = np.array([state.name for state in problem.states], dtype=object)
    if problem.skipped:
        coords["skipped_outage"] = np.array(list(problem.skipped), dtype=object)
        variables["skip_reason"] = ("skipped_outage", np.array(list(problem.skipped.values()), dtype=object))
    notes = {"notes": "\n".join([*problem.notes, *plan.notes])}
    result = make_result("plan", problem.grid, variables, MEANINGS, {**problem.settings, **settings, **notes}, coords)
    result["message"] = verdict(result)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _over_states(problem: Problem, checks: list[dict[str, Any]], plan: Plan) -> dict[str, Any]:
    by_name = {name: [check[name] for check in checks] for name in checks[0]}
    variables: dict[str, Any] = {}
    counted = [
        index not in plan.given_up and (plan.on_ac or not state.left_out) for index, state in enumerate(problem.states)
    ]
    for name, values in by_name.items():
        if name in _WORST_OVER_STATES:
            variables[name] = float(np.max(np.array(values)[counted]))  # NaN if any of those has no figure
        elif name == "secure_ac":
            variables[name] = all(values)
        elif problem.has_scenarios:
            dims = ("scenario", "bus") if np.ndim(values[0]) else ("scenario",)
            variables[name] = (dims, np.array(values, dtype=object if isinstance(values[0], str) else None))
        else:
            variables[name] = ("bus", values[0]) if np.ndim(values[0]) else values[0]
    if problem.has_scenarios:
        variables |= {f"scenario_{name}": ("scenario", np.array(by_name[name])) for name in _KEPT_PER_STATE}
        variables["energised"] = (("scenario", "bus"), np.array([state.bus_node >= 0 for state in problem.states]))
        variables["binding_scenario"] = problem.states[plan.binding].name
    return variables


def _devices(problem: Problem, plan: Plan) -> dict[str, Any]:
    sites, base = problem.sites, problem.grid.base_mva

    def by_bus(values: Array, elsewhere: Any = 0) -> tuple[str, Array]:
        spread = np.full(len(problem.grid.buses), elsewhere, dtype=values.dtype)
        spread[sites.bus] = values
        return "bus", spread

    size = np.abs(plan.q).max(axis=0)
    variables = {
        "placed": by_bus(size > 0),
        "n_devices": int(((size > 0) & ~sites.existing).sum()),
        "size_mvar": by_bus(size * base),
        "kind": by_bus(sites.kind.astype(object), ""),
        "q_min_mvar": by_bus(sites.q_min * base),
        "q_max_mvar": by_bus(sites.q_max * base),
    }
    if sites.existing.any():
        variables["existing"] = by_bus(sites.existing)
    if sites.step.any():
        variables["step_mvar"] = by_bus(sites.step * base)
    if sites.priced:
        cost = sites.fixed_cost * (size > 0) + sites.unit_cost * size
        variables |= {"cost": by_bus(cost), "total_cost": float(cost.sum())}
    return variables


def _proof(plan: Plan, value: float, allowed: float) -> dict[str, Any]:
    bound = math.nan if plan.violation else float(np.minimum(plan.bound, value))
    gap = float(np.maximum(relative_gap(value, bound), plan.cost_gap))
    return {
        "lower_bound": bound,
        "gap": gap,
        "status": "optimal" if gap <= allowed else "feasible",
        "least_violating": plan.violation > 0,
    }


def _pinned(problem: Problem, checks: list[dict[str, Any]]) -> dict[str, Any]:
    """The bus whose floor is the whole of the stress, if there is one."""
    floors = np.nan_to_num(np.array([check["stress_floor"] for check in checks])).max(axis=0)
    stress = np.nan_to_num([check["stress"] for check in checks]).max()
    pinned = floors.max() > 0 and abs(stress - floors.max()) <= 1e-7 + 1e-5 * stress
    return {"pinned_bus": str(problem.grid.buses.label[floors.argmax()]) if pinned else ""}
