"""Whether a plan holds in every state that was asked for, in plain words."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.problem.states import ALREADY_OUT
from pyomo_stress.results.schema import BAND_TOLERANCE, FACTOR_TOLERANCE, RATING_TOLERANCE


def sound(plan: xr.Dataset) -> bool:
    """Whether the plan is secure and has any margin that was required."""
    return bool(plan["secure_ac"].item()) and bool(plan.get("margin_met", True))


def security(plan: xr.Dataset) -> str:
    """One line on the AC check, and one on a required margin that is missed. What has failed comes first."""
    lines = [_ac_check(plan), _missed_margin(plan)]
    return "\n".join(line for line in (lines[::-1] if plan.secure_ac.item() else lines) if line)


def state_name(result: xr.Dataset, name: str) -> str:
    """With the place of the equipment that is out, as in "1.2 branch:48 (35–36)"."""
    if "outage_name" not in result or not result["outage_name"].dims:
        return name
    outages = result["outage_name"].values[result["scenario"].values == name]
    starts = [at for at in range(len(name)) if name[at - 1 : at] in ("", " ")]
    return next((name[:at] + outage for outage in outages for at in starts if outage.startswith(name[at:])), name)


def states_named(result: xr.Dataset, which: Array, most: int = 4) -> str:
    names = result["scenario"].values[which].tolist()
    return listing([state_name(result, name) for name in names[:most]] + names[most:], most)


def uncovered(result: xr.Dataset) -> list[str]:
    """The outages that were asked for and are no state, but for those that change nothing."""
    if "skip_reason" not in result:
        return []
    names, reasons = (np.atleast_1d(result[name].values) for name in ("skipped_outage", "skip_reason"))
    return names[reasons != ALREADY_OUT].tolist()


def _ac_check(plan: xr.Dataset) -> str:
    if "scenario" not in plan.dims:
        return f"Secure: {_holds(plan)}." if plan.secure_ac.item() else f"NOT SECURE: {_failure(plan)}{_advice(plan)}"
    states, failing, planned = plan.sizes["scenario"], ~plan.scenario_secure_ac.values, plan.planned.values
    if plan.secure_ac.item():
        return f"Secure: {_holds(plan)}{f' in all {states} states' * (states > 1)}."
    unmet = []
    if (lost := failing & ~planned).any():
        unmet.append(f"no plan was found that saves {counted(lost.sum(), 'outage')}, {states_named(plan, lost)}.")
    if unchecked := uncovered(plan):
        reasons = "; ".join(dict.fromkeys(plan.skip_reason.sel(skipped_outage=unchecked).values))
        unmet.append(
            f"the plan does not cover {counted(len(unchecked), 'outage')}, {listing(unchecked, 4)}: {reasons}."
        )
    sentences = [sentence[0].upper() + sentence[1:] for sentence in unmet]
    if not (failing & planned).any():
        rest = f"In the other {counted(states - failing.sum(), 'state')}, {_holds(plan)}."
        return " ".join(["NOT SECURE:", unmet[0], *sentences[1:], rest])
    severity = np.where(plan.stable_ac.values, plan.scenario_band_violation_pu.values, np.inf)
    if plan.attrs.get("ratings") and "scenario_max_loading_percent" in plan:
        severity = np.fmax(severity, plan.scenario_max_loading_percent.values / 100 - 1)
    worst = plan.isel(scenario=int(np.where(failing & planned, severity, -1).argmax()))
    head = f"NOT SECURE in {failing.sum()} of {counted(states, 'state')}."
    which = f"{'Of those planned for, the' if lost.any() else 'The'} worst is {state_name(plan, worst.scenario.item())}"
    return " ".join([head, f"{which}: {_failure(worst)}{_advice(plan)}", *sentences])


def _holds(plan: xr.Dataset) -> str:
    return f"on the full AC flow the plan holds {held(plan)}"


def held(plan: xr.Dataset) -> str:
    """What a secure plan holds."""
    buses = "every load bus" + " that stays energised" * ("energised" in plan and not plan.energised.values.all())
    limits = [f"{buses} inside its band"]
    if "banded" in plan:
        limits.append("the generators within their limits")
    if plan.attrs.get("ratings") and "branch" in plan.dims:
        limits.append("every branch within its rating")
    return " and ".join(limits)


def _failure(state: xr.Dataset) -> str:
    v = state.v_ac_pu.values
    if np.isnan(v).all():
        return "the full AC flow has no solution under this plan."
    if not state.stable_ac.item():
        return "the full AC flow solves only on the unstable, low-voltage branch under this plan."
    faults = [fault for fault in (_outside_band(state), _overload(state)) if fault]
    return f"on the full AC flow the plan {', and '.join(faults) or _beyond_limits(state)}."


def _outside_band(state: xr.Dataset) -> str:
    v, low, high = state.v_ac_pu.values, state.v_min_pu.values, state.v_max_pu.values
    banded = state.banded.values if "banded" in state else ~state.regulated.values
    outside = np.where(banded, np.nan_to_num(np.maximum(low - v, v - high)), 0)
    if not (many := int((outside > BAND_TOLERANCE).sum())):
        return ""
    bus = int(outside.argmax())
    return (
        f"breaks the band at {counted(many, 'bus', 'buses')}, most at bus {state.bus.values[bus]} "
        f"with {v[bus]:.5f} p.u. against {low[bus]:g} to {high[bus]:g}"
    )


def _overload(state: xr.Dataset) -> str:
    percent = state.get("scenario_max_loading_percent", state.max_loading_percent).item()
    if not (state.attrs.get("ratings") and percent > 100 * (1 + RATING_TOLERANCE)):
        return ""
    names = state.branch_name.values[state.loading_percent.values == percent]
    return f"loads {names[0] if len(names) else 'a branch'} to {percent:.5g}% of its rating"


def _beyond_limits(state: xr.Dataset) -> str:
    excess = np.abs(np.nan_to_num(state.q_limit_excess_mvar.values))
    return (
        f"takes the generators at bus {state.bus.values[excess.argmax()]} {excess.max():.3g} MVAr beyond their limits"
    )


def _advice(plan: xr.Dataset) -> str:
    on_ac = "ac" in (plan.attrs.get("method"), plan.attrs.get("polish")) or plan.attrs.get("method") == "instance of ac"
    if plan.least_violating.item() or on_ac:
        return ""
    return f" Use {Advice('polish' if 'polish' in plan.attrs else 'method', 'ac')} to plan on the AC equations."


def _missed_margin(plan: xr.Dataset) -> str:
    if plan.get("margin_met", True):
        return ""
    required = np.atleast_1d(plan.required_load_factor.values)
    factors = np.atleast_1d(plan.get("state_load_factor", plan.max_load_factor).values)
    short = np.nan_to_num(required - factors)
    if not (many := int((short > FACTOR_TOLERANCE).sum())):
        unknown = counted(int(np.isnan(factors[np.isfinite(required)]).sum()), "state")
        return f"MARGIN NOT CONFIRMED: the time ran out before the load factor of {unknown} was found."
    worst, where = int(short.argmax()), ""
    if "scenario" in plan.dims:
        name = state_name(plan, plan.scenario.values[worst])
        where = f" in {many} of {counted(len(factors), 'state')}. The worst is {name}"
    return f"MARGIN NOT MET{where}: the load factor is {factors[worst]:.5f}, and {required[worst]:g} is required."
