"""What a plan amounts to, in plain words."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import counted, listing
from pyomo_stress.results.schema import BAND_TOLERANCE

_REMOTE = 0.15  # p.u.


def verdict(plan: xr.Dataset) -> str:
    """One sentence or two per line: the AC check first, since nothing else matters if that fails."""
    lines = [security(plan), _low_branch(plan), _least_violating(plan), _proof(plan), _pinned(plan), _generators(plan)]
    if not plan.pinned_bus.item():
        lines.append(remote_open_circuit(plan))
    if "binding_scenario" in plan:
        lines.insert(4, f"The binding state is {plan.binding_scenario.item()}.")
    return "\n".join(line for line in lines if line)


def security(plan: xr.Dataset) -> str:
    states = plan.sizes.get("scenario")
    if plan.secure_ac.item():
        every = f" in all {states} states" if states and states > 1 else ""
        left = plan.sizes.get("skipped_outage")
        but = f" It does not cover {counted(left, 'outage')}: {listing(plan.skipped_outage.values, 4)}." if left else ""
        return f"Secure: on the full AC flow the plan holds every load bus inside its band{every}.{but}"
    where, worst = "", plan
    if states:
        failing = ~plan.scenario_secure_ac.values
        severity = np.where(plan.stable_ac.values, plan.scenario_band_violation_pu.values, np.inf)
        worst = plan.isel(scenario=int(severity.argmax()))
        where = f" in {failing.sum()} of {counted(states, 'state')}. The worst is {worst.scenario.item()}"
    return f"NOT SECURE{where}: {_failure(worst)}{_advice(plan)}"


def _failure(state: xr.Dataset) -> str:
    v = state.v_ac_pu.values
    if np.isnan(v).all():
        return "the full AC flow has no solution under this plan."
    if not state.stable_ac.item():
        return "the full AC flow solves only on the unstable, low-voltage branch under this plan."
    low, high = state.v_min_pu.values, state.v_max_pu.values
    outside = np.where(state.regulated.values, 0, np.nan_to_num(np.maximum(low - v, v - high)))
    bus = int(outside.argmax())
    many = counted(int((outside > BAND_TOLERANCE).sum()), "bus", "buses")
    return (
        f"on the full AC flow the plan breaks the band at {many}, most at bus {state.bus.values[bus]} "
        f"with {v[bus]:.5f} p.u. against {low[bus]:g} to {high[bus]:g}."
    )


def _advice(plan: xr.Dataset) -> str:
    if plan.least_violating.item() or "ac" in (plan.attrs.get("method"), plan.attrs.get("polish")):
        return ""
    option = "polish" if "polish" in plan.attrs else "method"
    return f" Use {Advice(option, 'ac')} to plan on the AC equations."


def _least_violating(plan: xr.Dataset) -> str:
    if not plan.least_violating.item():
        return ""
    by = plan.model_violation_pu.item()
    return f"This is the least-violating plan. Its model cannot hold the band, and leaves a bus {by:.5f} p.u. outside."


def _low_branch(plan: xr.Dataset) -> str:
    if plan.attrs.get("method") != "nonconvex" or not (plan.v_decoupled_pu - plan.v_model_pu > 1e-4).any():
        return ""
    return "The model's voltages lie on the unstable, low-voltage branch of the decoupled flow."


def _proof(plan: xr.Dataset) -> str:
    what, bound, gap = plan.attrs["objective"], plan.lower_bound.item(), plan.gap.item()
    proven = plan.status.item() == "optimal"
    for name, figure, words in (("cost_bound", "total_cost", "cost"), ("devices_bound", "n_devices", "device count")):
        if name in plan and np.isfinite(plan[name].item()):
            least = f"no plan that meets the target has a {words} below {plan[name].item():g}"
            return f"{'Optimal' if proven else 'Not proven optimal'} at {plan[figure].item():g}: {least}."
    if np.isnan(bound):
        return "" if plan.least_violating.item() else f"The {what} is {plan[what].item():.6g}, with no proven bound."
    figures = f"the {what} is {plan[what].item():.6g}, and in this model no plan has less than {bound:.6g}"
    return f"Optimal: {figures}." if proven else f"Not proven optimal: {figures} (gap {gap:.2%})."


def _pinned(plan: xr.Dataset) -> str:
    if not (bus := plan.pinned_bus.item()) or plan.attrs["objective"] == "excess":
        return ""
    return (
        f"Bus {bus} pins the optimum: its open-circuit voltage is outside its band, which alone forces this stress. "
        f"Other buses are improved only that far; {Advice('objective', 'excess')} improves them further."
    )


def remote_open_circuit(result: xr.Dataset) -> str:
    """Where V* is further from 1 p.u. than the grid is, nearing it is no gain."""
    v_open, v_ac = result.v_open_pu.values, result.v_ac_pu.values
    off = np.where(np.abs(v_open - 1) > np.abs(v_ac - 1), np.abs(v_open - 1), 0)
    if off.max(initial=0) <= _REMOTE:
        return ""
    bus = result.bus.values[off.argmax() % result.sizes["bus"]]
    return (
        f"V* is {v_open.flat[off.argmax()]:.2f} p.u. at bus {bus}, as large shunts or MVAr on resistive branches "
        "can make it. Stress and collapse index are then a poor guide to collapse: use margin."
    )


def _generators(plan: xr.Dataset) -> str:
    texts = np.ravel(plan.get("generators_beyond_limits", ""))
    names = list(dict.fromkeys(name for text in texts for name in str(text).split("; ") if name))
    if not names:
        return ""
    return (
        f"The plan leaves {counted(len(names), 'generator')} beyond reactive limits: {listing(names, 5)}. "
        f"{Advice('q_limits', True)} enforces them."
    )
