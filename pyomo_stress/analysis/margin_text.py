"""What a margin's variables mean, and its verdict in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.analysis.survey_text import not_checked
from pyomo_stress.errors import counted, listing
from pyomo_stress.physics.continuation import FACTOR_CAP
from pyomo_stress.results import plan_variables
from pyomo_stress.results.schema import FACTOR_TOLERANCE, Meanings
from pyomo_stress.results.security import state_name
from pyomo_stress.results.verdict import cut_off

# Each of these comes twice: as named, with the plan if there is one, and as BEFORE names it, without.
_TWICE: Meanings = {
    "max_load_factor": ("1", "greatest load factor with a solution"),
    "margin_mw": ("MW", "active load that can be added"),
    "margin_mvar": ("MVAr", "reactive load that can be added"),
    "ending": ("1", "how the curve ends: nose, limit, cap, stalled or unsolvable"),
    "critical_bus": ("1", "bus whose voltage moves fastest at the end of the curve"),
    "limiting_bus": ("1", "bus whose sources lose the grid its stability at a limit, empty if none do"),
    "limit_load_factor": ("1", "load factor at which they do, NaN if none do"),
    "participation": ("1", "speed of the voltage at the end of the curve, 1 at the critical bus"),
    "margin_sensitivity": ("1/MVAr", "rise of the greatest load factor by an injection at the bus"),
    "at_q_limit": ("1", "the sources at the bus sit at a reactive limit at the end of the curve"),
    "curve_load_factor": ("1", "load factor along the curve"),
    "curve_v_pu": ("p.u.", "voltage along the curve"),
    "limiting_scenario": ("1", "state with the least load factor"),
    "state_load_factor": ("1", "greatest load factor of each state, 0 if it has no solution at any load"),
    "state_ending": ("1", "how each state's curve ends"),
    "state_critical_bus": ("1", "critical bus of each state"),
}
BEFORE = {name: f"{name}_before" for name in _TWICE} | {
    "margin_mw": "margin_before_mw",
    "margin_mvar": "margin_before_mvar",
    "curve_v_pu": "curve_v_before_pu",
}
MEANINGS: Meanings = {
    **plan_variables.MEANINGS,
    **_TWICE,
    **{BEFORE[name]: (units, f"{meaning}, without the plan") for name, (units, meaning) in _TWICE.items()},
    "point": ("1", "point on the curve"),
    "growth_mw": ("MW", "active load that one unit of the load factor adds"),
    "growth_mvar": ("MVAr", "reactive load that one unit of the load factor adds"),
}


def verdict(result: xr.Dataset, load_factor: float | None, doubts: Sequence[str]) -> str:
    """``load_factor`` is that by which the case was scaled to the plan's own load."""
    after, before = (
        _of_the_worst(
            result, {name: result[own].item() for name, own in names.items() if own in result and not result[own].dims}
        )
        for names in ({name: name for name in BEFORE}, BEFORE)
    )
    one_named = "scenario" not in result.dims and result.attrs["scenario"] != "none"
    sentences = [
        _missed(result),
        f"Factors count from the plan's own load, {load_factor:g} times the case's." if load_factor else "",
        f"Scenario {result.attrs['scenario']}." if one_named else "",
        f"With the plan, {after} Without it, {before}" if result.attrs["with_plan"] else after[0].upper() + after[1:],
        *([*_other_states(result), cut_off(result), not_checked(result)] if "scenario" in result.dims else []),
        "STATCOMs hold their voltages up to their sizes."
        * (result.attrs["devices_respond"] and result.attrs["with_plan"]),
        "" if result.attrs["q_limits"] else "Generators' reactive limits are not held.",
    ]
    return "\n".join([" ".join(filter(None, sentences)), *doubts])


def _missed(result: xr.Dataset) -> str:
    if result.get("margin_met", True):
        return ""
    if "scenario" not in result.dims:
        return f"MARGIN NOT MET: {result['required_load_factor'].item():g} is required."
    short = (result["state_load_factor"] < result["required_load_factor"] - FACTOR_TOLERANCE).values
    required = " or ".join(f"{factor:g}" for factor in np.unique(result["required_load_factor"].values[short]))
    return f"MARGIN NOT MET in {short.sum()} of {counted(len(short), 'state')}, where {required} is required."


def _other_states(result: xr.Dataset) -> list[str]:
    factors, sentences = result["state_load_factor"].values, []
    if (collapsed := int((factors < 1).sum())) > 1:
        sentences.append(f"In all, {collapsed} states have no solution at their own load.")
    stalled = (result["state_ending"] == "stalled") | (result["state_ending_before"] == "stalled")
    if names := result["scenario"].values[stalled.values].tolist():
        sentences.append(f"The factor is only a lower bound in {listing(names, 4)}, where the curve stalled.")
    return sentences


def _of_the_worst(result: xr.Dataset, figures: dict[str, Any]) -> str:
    if "scenario" not in result.dims:
        return _of_a_curve(figures)
    name = state_name(result, figures["limiting_scenario"])
    name = f"scenario {name}" if name[0].isdecimal() else name
    return f"the worst of {counted(result.sizes['scenario'], 'state')} is {name}. There {_of_a_curve(figures)}"


def _of_a_curve(figures: dict[str, Any]) -> str:
    factor, ending = figures["max_load_factor"], figures["ending"]
    if ending == "unsolvable":
        return "the AC flow has no stable solution at any load factor tried from 1 down to 0, so there is no margin."
    if ending == "cap":
        return f"there is no nose up to a load factor of {FACTOR_CAP:,.0f}, where the search stops."
    if ending == "stalled":
        return f"the curve could not be followed beyond a load factor of {factor:#.5g}. The true maximum may be higher."
    amount = (
        f"{abs(figures['margin_mw']):.5g} MW" if figures["margin_mw"] else f"{abs(figures['margin_mvar']):.5g} MVAr"
    )
    reach = (
        f"the load factor can rise to {factor:#.5g} (a change of {amount})"
        if factor >= 1
        else f"the grid has no solution as it is: the load factor must fall to {factor:#.5g} (a change of {amount})"
    )
    if ending == "limit":
        return f"{reach}, where the sources at bus {figures['limiting_bus']} reach a limit and the voltage collapses."
    nose = f"{reach}, where the curve has its nose. Bus {figures['critical_bus']} is the critical one."
    if not figures["limiting_bus"]:
        return nose
    return (
        f"{nose} Rely on no more than {figures['limit_load_factor']:#.5g}: there the generators at bus "
        f"{figures['limiting_bus']} reach a limit that leaves the grid on the unstable branch."
    )
