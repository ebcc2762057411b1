"""A plan as a Dataset. The method's point is a claim: the figures come from the Newton flow and the continuation."""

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
from pyomo_stress.problem.states import ALREADY_OUT
from pyomo_stress.progress import report
from pyomo_stress.results.equipment import Loadings, outage_variables, setting_variables
from pyomo_stress.results.objectives import loss_variables, margin_variables, proof_variables
from pyomo_stress.results.plan_variables import meanings_for
from pyomo_stress.results.schema import SLIGHT, described, layout, make_result
from pyomo_stress.results.state_check import check_state, check_states
from pyomo_stress.results.state_figures import state_figures
from pyomo_stress.results.verdict import verdict

_WORST_OF_PLANNED = (
    *("stress", "stress_decoupled", "excess", "collapse_index", "collapse_index_before"),
    *("model_violation_pu", "voltage_error_pu"),
)
_WORST_OF_ALL = ("band_violation_pu", "total_mvar")
_KEPT_PER_STATE = ("stress", "secure_ac", "band_violation_pu", "losses_mw")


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
    notes: Sequence[str] = ()  # sentences for the verdict
    settings: Array | None = None  # states × controls
    sizes: Array | None = None  # per site, where installed sizes exceed the outputs
    load_factors: Array | None = None  # per state, as far as the continuation has found them already, and else NaN
    prices: Mapping[str, Array] | None = None  # per bus, or states × buses: mvar_price, v_min_price, v_max_price
    given_up: Sequence[int] = ()  # the outages, as places in the problem's states, that no plan was found to save

    @property
    def installed(self) -> Array:
        largest = np.abs(self.q).max(axis=0)
        return largest if self.sizes is None else np.maximum(largest, self.sizes)

    def settings_in(self, state: int) -> Array | None:
        return None if self.settings is None else self.settings[state]


def describe(
    problem: Problem,
    plan: Plan,
    settings: Mapping[str, Any],
    started: float,
    *,
    load_factor: bool = False,
    deadline: float = math.inf,
) -> xr.Dataset:
    """``settings`` are the call's. The ``deadline`` stops the continuation, and never the AC check."""
    planned = np.array([plan.on_ac or not state.left_out for state in problem.states])
    planned[list(plan.given_up)] = False
    by_state, loadings = _checked(problem, plan)
    variables = _devices(problem, plan, by_state["v_before_pu"])
    variables |= _over_states(problem, by_state, planned) | _pinned(problem, by_state, planned)
    variables |= loss_variables(problem, by_state, variables.get("total_cost")) | loadings.variables()
    if problem.wants_margin or load_factor:
        variables |= margin_variables(problem, plan, deadline)
    if spending := _spending_bound(problem, settings):
        variables[spending] = math.nan  # until the method gives it
    if spending in ("cost_bound", "devices_bound") and not problem.wants_margin and settings["max_stress"] is None:
        variables["mends_little"] = _by_bus(problem, _mend_little(problem, plan, planned))
    if problem.has_scenarios:
        variables["scenario"] = ("scenario", np.array([state.name for state in problem.states], dtype=object))
        variables["binding_scenario"] = problem.states[plan.binding].name
    for name, prices in (plan.prices or {}).items():
        alone = np.ndim(prices) == 1 or not problem.has_scenarios
        variables[name] = ("bus", np.ravel(prices)) if alone else (("scenario", "bus"), prices)
    variables |= outage_variables(problem) | setting_variables(problem, plan.settings) | dict(plan.more)
    variables |= proof_variables(problem, plan, variables, by_state["secure_ac"], planned, settings["gap"])
    attributes = {**problem.settings, **settings, "notes": "\n".join([*problem.notes, *plan.notes])}
    attributes |= {"doubts": "\n".join(problem.grid.doubts)} if problem.grid.doubts else {}
    meanings = meanings_for(problem.objective)
    result = make_result("plan", problem.grid, variables | layout(problem.grid), meanings, attributes)
    result["message"] = verdict(result, plan.notes)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, meanings)


def _checked(problem: Problem, plan: Plan) -> tuple[dict[str, Array], Loadings]:
    """Each figure with a row for each state. They are filled in place, since thousands of states take much memory."""
    by_state: dict[str, Array] = {}
    loadings, count = Loadings(problem), len(problem.states)
    for index, check in enumerate(check_states(problem, plan.q, plan.settings, plan.voltages)):
        report(f"Checking the plan on the AC flow{f': state {index + 1} of {count}' * problem.has_scenarios}")
        state, claim = problem.states[index], (plan.q[index], plan.settings_in(index), plan.voltages[index])
        moved = problem.controls.applied(state.scenario, plan.settings_in(index))
        loadings.add(index, moved, None if check.flow is None else check.flow.voltage)
        for name, value in state_figures(problem, state, *claim, on_ac=plan.on_ac, check=check).items():
            if not index:
                kind = object if isinstance(value, str) else np.asarray(value).dtype
                by_state[name] = np.empty((count, *np.shape(value)), dtype=kind)
            by_state[name][index] = value
    return by_state, loadings


def _over_states(problem: Problem, by_state: dict[str, Array], planned: Array) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, values in by_state.items():
        if name in (*_WORST_OF_PLANNED, *_WORST_OF_ALL):  # NaN if one of the states has no figure
            variables[name] = float((values if name in _WORST_OF_ALL else values[planned]).max())
        elif name == "secure_ac":
            variables[name] = bool(values.all()) and set(problem.skipped.values()) <= {ALREADY_OUT}
        elif not name.startswith("losses"):
            dims = ("scenario", "bus")[: values.ndim]
            variables[name] = (dims, values) if problem.has_scenarios else (dims[1:], values[0])
    if problem.has_scenarios:
        variables |= {f"scenario_{name}": ("scenario", by_state[name]) for name in _KEPT_PER_STATE}
        variables["energised"] = (("scenario", "bus"), np.array([state.bus_node >= 0 for state in problem.states]))
        variables["planned"] = ("scenario", planned)
    return variables


def _by_bus(problem: Problem, per_site: Array, elsewhere: Any = 0) -> tuple[str, Array]:
    spread = np.full(len(problem.grid.buses), elsewhere, dtype=per_site.dtype)
    spread[problem.sites.bus] = per_site
    return "bus", spread


def _devices(problem: Problem, plan: Plan, v_before: Array) -> dict[str, Any]:
    sites, base, size = problem.sites, problem.grid.base_mva, plan.installed
    variables = {
        "placed": _by_bus(problem, size > 0),
        "n_devices": int(((size > 0) & ~sites.existing).sum()),
        "size_mvar": _by_bus(problem, size * base),
        "installed_mvar": float(size.sum() * base),
        "kind": _by_bus(problem, sites.kind.astype(object), ""),
        "q_min_mvar": _by_bus(problem, sites.q_min * base),
        "q_max_mvar": _by_bus(problem, sites.q_max * base),
    }
    if problem.has_scenarios:
        variables["needed_for"] = _by_bus(problem, _needed_for(problem, plan, v_before), "")
    if sites.existing.any():
        variables["existing"] = _by_bus(problem, sites.existing)
    if sites.step.any():
        variables["step_mvar"] = _by_bus(problem, sites.step * base)
    if sites.priced:
        cost = sites.fixed_cost * (size > 0) + sites.unit_cost * size
        variables |= {"cost": _by_bus(problem, cost), "total_cost": float(cost.sum())}
    return variables


def _needed_for(problem: Problem, plan: Plan, v_before: Array) -> Array:
    """The state in which each device gives most. Of several, that in which its bus is worst off without the plan."""
    # A device that idles in every state is a reserve for the margin of the binding one.
    q, names = plan.q, np.where(plan.installed > 0, problem.states[plan.binding].name, "").astype(object)
    for site in np.flatnonzero(q.any(axis=0)):
        output = np.abs(q[:, site])
        need = np.nan_to_num(np.sign(q[:, site]) * (1 - v_before[:, problem.sites.bus[site]]), nan=np.inf)
        names[site] = problem.states[np.where(output >= 0.999 * output.max(), need, -np.inf).argmax()].name
    return names


def _pinned(problem: Problem, by_state: dict[str, Array], planned: Array) -> dict[str, Any]:
    """The bus whose floor is the whole of the stress, if there is one."""
    floors, stress = np.fmax.reduce(by_state["stress_floor"][planned], initial=0), by_state["stress"][planned].max()
    pinned = floors.max() > 0 and abs(stress - floors.max()) <= 1e-7 + 1e-5 * stress
    pinned = pinned and problem.objective in ("stress", "excess")
    return {"pinned_bus": str(problem.grid.buses.label[floors.argmax()]) if pinned else ""}


def _spending_bound(problem: Problem, settings: Mapping[str, Any]) -> str:
    """If the call is a placement that spends as little as it can, the name of the bound that would prove that."""
    if "devices" not in settings:
        return ""
    if problem.objective == "losses" and problem.energy_price is not None:
        return "lifetime_cost_bound" if problem.sites.priced else ""
    if any(settings[limit] is not None for limit in ("devices", "budget", "gamma")):
        return ""
    return "cost_bound" if problem.sites.priced else "devices_bound"


def _mend_little(problem: Problem, plan: Plan, planned: Array) -> Array:
    """The new devices without which every state can be left less than SLIGHT outside its band."""

    def slight(index: int, q: Array) -> bool:
        check = check_state(problem, problem.states[index], q, plan.settings_in(index), plan.voltages[index])
        return check.violation < SLIGHT and check.secure_but_for_band

    little = (plan.installed > 0) & ~problem.sites.existing
    for site in np.flatnonzero(little):
        others, used = np.arange(len(little)) != site, np.flatnonzero(planned & (plan.q[:, site] != 0))
        # The other devices are set for the least stress beside this one, so it may be better to have them idle.
        little[site] = all(
            slight(index, plan.q[index] * others) or slight(index, plan.q[index] * problem.sites.existing)
            for index in used[np.argsort(-np.abs(plan.q[used, site]))]
        )
    return little
