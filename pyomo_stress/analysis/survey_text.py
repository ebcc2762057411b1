"""The verdict on many states, in words."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.results.schema import BAND_TOLERANCE, RATING_TOLERANCE
from pyomo_stress.results.security import state_name, uncovered
from pyomo_stress.results.verdict import cut_off

_NAMED = 3


def security(result: xr.Dataset) -> str:
    """What fails comes first, the worst of it by name."""
    states, secure = result.sizes["scenario"], result["scenario_secure_ac"].values
    subject = "with the plan " * result.attrs["with_plan"]
    if secure.all():
        held = "the band" + " and the ratings" * bool(result.attrs.get("ratings") and "branch" in result.dims)
        holds = f"{subject}the AC flow holds {held} in {f'all {states} states' if states > 1 else 'the one state'}"
        if result["secure_ac"]:
            return f"Secure: {holds}. {cut_off(result)}".strip()
        return f"NOT CONFIRMED: {holds} checked. {not_checked(result)} {cut_off(result)}".strip()
    order, stable = np.argsort(result["scenario_rank"].values), result["scenario_stable_ac"].values
    sentences = [f"NOT SECURE {subject}in {(~secure).sum()} of {counted(states, 'state')}."]
    if len(collapsed := order[~stable[order]]):
        names = _listed(result, collapsed, [""] * _NAMED)
        sentences.append(f"The AC flow has no stable solution in {counted(len(collapsed), 'state')}: {names}.")
    if len(broken := order[(stable & ~secure)[order]]):
        names = _listed(result, broken, [_fault(result.isel(scenario=at)) for at in broken[:_NAMED]])
        limit = "a limit" if result.attrs.get("ratings") or "generator_excess_mvar" in result else "the band"
        sentences.append(f"It breaks {limit} in {counted(len(broken), 'state')}: {names}.")
    return " ".join(filter(None, [*sentences, not_checked(result), cut_off(result)]))


def _fault(state: xr.Dataset) -> str:
    overload = state["scenario_max_loading_percent"].item() if "scenario_max_loading_percent" in state else 0
    if state.attrs.get("ratings") and overload / 100 - 1 > max(
        state["scenario_band_violation_pu"].item(), RATING_TOLERANCE
    ):
        return f" with a branch at {overload:.5g}% of its rating"
    if state["scenario_band_violation_pu"] <= BAND_TOLERANCE:
        return " with a generator beyond its limits"
    return f" with {state['scenario_v_pu'].item():.4f} p.u. at bus {state['scenario_worst_bus'].item()}"


def _listed(result: xr.Dataset, rows: np.ndarray, details: list[str]) -> str:
    names = result["scenario"].values[rows].tolist()
    first = [state_name(result, name) + detail for name, detail in zip(names, details, strict=False)]
    return listing(first + names[len(first) :], _NAMED)


def not_checked(result: xr.Dataset) -> str:
    if not (names := uncovered(result)):
        return ""
    reasons = "; ".join(dict.fromkeys(result["skip_reason"].sel(skipped_outage=names).values))
    return f"{counted(len(names), 'state')} could not be checked, {listing(names, _NAMED)}: {reasons}."
