"""What a plan amounts to, in plain words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import counted, listing
from pyomo_stress.results.moves import moved
from pyomo_stress.results.plan_variables import MEASURES, SPENDING
from pyomo_stress.results.schema import RATING_TOLERANCE, SLIGHT
from pyomo_stress.results.security import security, state_name, states_named

_USUAL_FACTOR = 1.05
_REMOTE = 0.15  # p.u.


def verdict(plan: xr.Dataset, remarks: Sequence[str] = ()) -> str:
    """One sentence or two per line: the AC check first, since nothing else matters if that fails."""
    lines = [security(plan), cut_off(plan), _low_branch(plan), _least_violating(plan), _purchase(plan), _slight(plan)]
    lines += [_margin(plan), thin_margin(plan), _losses(plan), _proof(plan), _binding(plan), _pinned(plan)]
    if not plan.pinned_bus.item() and plan.attrs["objective"] in ("stress", "excess"):
        lines.append(remote_open_circuit(plan))
    return "\n".join(
        line for line in (*lines, _generators(plan), _overloads(plan), *remarks, plan.attrs.get("doubts")) if line
    )


def cut_off(result: xr.Dataset) -> str:
    if "buses_cut_off" not in result or "scenario" not in result.dims:
        return ""
    buses, lost = result.buses_cut_off.values.astype(int), result.lost_load_mw.values
    states = np.flatnonzero(buses)[np.argsort(-lost[buses > 0], kind="stable")]
    if not len(states):
        return ""
    named = [
        f"{state_name(result, result.scenario.values[state])} with {counted(buses[state], 'bus', 'buses')} "
        f"and {lost[state]:.4g} MW"
        for state in states[:3]
    ]
    return (
        f"{counted(len(states), 'outage')} {'cut' if len(states) > 1 else 'cuts'} buses off, whose load is lost "
        f"whatever the plan: {listing([*named, *states[3:]], 3)}."
    )


def _least_violating(plan: xr.Dataset) -> str:
    if not plan.least_violating.item():
        return ""
    by = plan.model_violation_pu.item()
    return f"This is the least-violating plan. Its model cannot hold the band, and leaves a bus {by:.5f} p.u. outside."


def _low_branch(plan: xr.Dataset) -> str:
    if plan.attrs.get("method") != "nonconvex" or not (plan.v_decoupled_pu - plan.v_model_pu > 1e-4).any():
        return ""
    return "The model's voltages lie on the unstable, low-voltage branch of the decoupled flow."


def _purchase(plan: xr.Dataset) -> str:
    new = plan.placed.values & ~plan.existing.values if "existing" in plan else plan.placed.values
    cost = f" at a cost of {plan.total_cost.item():,.6g}" if "total_cost" in plan else ""
    bought = f"installs {plan.size_mvar.values[new].sum():.4g} MVAr in {counted(new.sum(), 'new device')}{cost}"
    moves = [counted(int(which.sum()), noun) for noun, which in moved(plan).items() if which.any()]
    also = f", and moves {' and '.join(moves)}" if moves else ""
    return (
        f"The plan {bought if new.any() else 'needs no new device' if plan.secure_ac else 'has no new device'}{also}."
    )


def _slight(plan: xr.Dataset) -> str:
    if "mends_little" not in plan or not len(buses := plan.bus.values[plan.mends_little.values]):
        return ""
    which = "The device at bus {} is" if len(buses) == 1 else "Each of the devices at buses {} is"
    return (
        f"{which.format(listing(buses))} bought to mend less than {SLIGHT:g} p.u.: without it, no bus need be further "
        "than that outside its band on the AC flow."
    )


def _margin(plan: xr.Dataset) -> str:
    if "max_load_factor" not in plan:
        return ""
    if "scenario" not in plan.dims:
        return _load_factor("The", plan.max_load_factor.item(), plan.max_load_factor_before.item())
    after, before = plan.state_load_factor.values, plan.state_load_factor_before.values
    if 0 < (unknown := np.isnan(after).sum()) < len(after):
        return (
            f"The time ran out before the load factor of {counted(unknown, 'state')} was found. The least of the "
            f"others is {np.nanmin(after):.4f}, in {states_named(plan, np.nanargmin(after, keepdims=True))}."
        )
    worst, planned = after.argmin(keepdims=True), plan.planned.values
    where = "" if unknown else f" The limiting state is {states_named(plan, worst)}."
    text = _load_factor("The worst state's", after.min(), before.min()) + where
    if unknown or planned[worst]:
        return text
    others = _load_factor("Without the outages that no plan saves, the", after[planned].min(), before[planned].min())
    return f"{text} {others}"


def thin_margin(plan: xr.Dataset) -> str:
    """A plan can hold the band at the very edge of collapse, if no margin was asked of it."""
    factor = plan["max_load_factor"].item() if "max_load_factor" in plan else np.nan
    if "margin_met" in plan or not 1 <= factor < _USUAL_FACTOR - 1e-4:
        return ""
    where = f" in {state_name(plan, plan['limiting_scenario'].item())}" if "limiting_scenario" in plan else ""
    return (
        f"The margin is thin: with this plan, {factor - 1:.2%} more load makes the voltage collapse{where}. No margin "
        f"was required. To require one, plan again with {Advice('min_load_factor', _USUAL_FACTOR)}."
    )


def _load_factor(whose: str, after: float, before: float) -> str:
    if np.isnan(after):
        return "The time ran out before the load factor at collapse was found."
    without = "" if np.isnan(before) else f", and {before:.4f} without it"
    return f"{whose} load factor at collapse is {after:.4f} with the plan{without}."


def _losses(plan: xr.Dataset) -> str:
    if "yearly_saving_mwh" not in plan or np.isnan(after := plan.losses_mw.item()):
        return ""
    if np.isnan(before := plan.losses_before_mw.item()):
        return f"Losses are {after:.6g} MW with the plan. Without it the flow has no solution to compare with."
    saved = plan.yearly_saving_mwh.item()
    worth = f", worth {abs(plan.yearly_saving.item()):,.0f}" if "yearly_saving" in plan else ""
    energy = f"{'saves' if saved >= 0 else 'adds'} {abs(saved):,.{0 if abs(saved) >= 100 else 2}f} MWh a year"
    text = f"Losses are {after:.6g} MW with the plan, and {before:.6g} MW without it. That {energy}{worth}."
    if not (years := plan.payback_years.item() if "payback_years" in plan else 0):
        return text
    return f"{text} The devices {f'pay back in {years:.3g} years' if np.isfinite(years) else 'never pay back'}."


def _proof(plan: xr.Dataset) -> str:
    measure, gap = MEASURES[plan.attrs["objective"]], plan.gap.item()
    head = "Optimal" if plan.status.item() == "optimal" else "Not proven optimal"
    if "planned" in plan and not plan.planned.values.all():
        head += " for the states planned for"
    for name, (figure, words) in SPENDING.items():
        if name not in plan or plan.least_violating.item():
            continue
        if np.isnan(least := plan[name].item()):
            return f"{head}: there is no bound on the {words}, so a better plan may exist."
        return (
            f"{head}: its {words} is {plan[figure].item():,.8g}, and no plan that meets the requirements has a {words} "
            f"below {least:,.8g}."
        )
    bound, value = plan[measure.bound].item(), plan[measure.variable].item()
    if plan.least_violating.item():
        return ""
    if measure.bound == "lower_bound":
        figure = f"{measure.words} is {value:.6g}" if np.isfinite(value) else f"{measure.words} is not defined here"
        if np.isnan(bound):
            return f"The {figure}, with no proven bound."
        figures = f"the {figure}, and in this model no plan has less than {bound:.6g}"
    elif np.isnan(bound):
        return f"{head}: there is no bound on the {measure.words}, so a better plan may exist."
    else:
        figures = "no plan has " + (
            f"a load factor above {bound:.4f}" if measure.maximised else f"losses below {bound:.6g} MW"
        )
    return f"{head}: {figures}{'' if head.startswith('Optimal') or np.isnan(gap) else f' (gap {gap:.2%})'}."


def _binding(plan: xr.Dataset) -> str:
    if "binding_scenario" not in plan or plan.attrs["objective"] not in ("stress", "excess"):
        return ""
    return f"The binding state, which sets the stress, is {state_name(plan, plan.binding_scenario.item())}."


def _pinned(plan: xr.Dataset) -> str:
    if not (bus := plan.pinned_bus.item()) or plan.attrs["objective"] == "excess":
        return ""
    return (
        f"Bus {bus} pins the optimum: its open-circuit voltage is outside its band, which alone forces this stress. "
        f"Other buses are improved only that far. {beyond_the_pin()}"
    )


def beyond_the_pin() -> str:
    return (
        f"{Advice('objective', 'margin')} plans for the distance to collapse itself, and "
        f"{Advice('objective', 'excess')} lowers the stress of the other buses."
    )


def remote_open_circuit(result: xr.Dataset) -> str:
    """Where V* is further from 1 p.u. than the grid is, nearing it is no gain."""
    v_open, v_ac = result.v_open_pu.values, result.v_ac_pu.values
    off = np.where(np.abs(v_open - 1) > np.abs(v_ac - 1), np.abs(v_open - 1), 0)
    if off.max(initial=0) <= _REMOTE:
        return ""
    bus = result.bus.values[off.argmax() % result.sizes["bus"]]
    return (
        f"V* is {v_open.flat[off.argmax()]:.2f} p.u. at bus {bus}: that is its voltage with no reactive load. "
        "Large shunts, MVAr on resistive branches or a severe outage can put it so far from 1. "
        "Stress and collapse index are then a poor guide to collapse: go by the load factor, or plan with "
        f"{Advice('objective', 'margin')}."
    )


def _generators(plan: xr.Dataset) -> str:
    texts = np.ravel(plan.get("generators_beyond_limits", ""))
    names = list(dict.fromkeys(name for text in texts for name in str(text).split("; ") if name))
    if not names or "banded" in plan:  # then the limits are part of the AC check
        return ""
    return (
        f"The plan leaves {counted(len(names), 'generator')} beyond reactive limits: {listing(names, 5)}. "
        f"{Advice('q_limits', True)} enforces them."
    )


def _overloads(plan: xr.Dataset) -> str:
    """Where ratings are held, an overload is part of the AC check."""
    if plan.attrs.get("ratings") or "branch" not in plan.dims:
        return ""
    percent = np.nan_to_num(plan.loading_percent.values)
    if not (many := int((percent > 100 * (1 + RATING_TOLERANCE)).sum())):
        return ""
    worst = int(percent.argmax())
    where = f" in {plan.loading_scenario.values[worst]}" if "loading_scenario" in plan else ""
    before = plan.loading_before_percent.values[worst]
    return (
        f"Ratings are not held, and {counted(many, 'branch is', 'branches are')} overloaded, most "
        f"{plan.branch_name.values[worst]} at {percent[worst]:.1f}%{where}"
        f"{'' if np.isnan(before) else f', against {before:.1f}% without the plan'}. "
        f"{Advice('ratings', True)} holds them."
    )
