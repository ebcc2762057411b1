"""What an assessment's variables mean, and its verdict in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.analysis.survey_text import security
from pyomo_stress.errors import counted, listing
from pyomo_stress.results import plan_variables
from pyomo_stress.results.schema import LIMIT_TOLERANCE, RATING_TOLERANCE, Meanings
from pyomo_stress.results.security import state_name
from pyomo_stress.results.verdict import remote_open_circuit

MEANINGS: Meanings = {
    **plan_variables.MEANINGS,
    "v_ac_pu": ("p.u.", "voltage in the AC flow, with the plan if there is one"),
    "collapse_index": ("1", "collapse index, with the plan if there is one"),
    "bus_stress": ("1", "stress of the bus, |V/V* - 1|"),
    "stress": ("1", "stress of the worst bus"),
    "stress_model": (
        "1",
        "source of the stress: the decoupled flow, the linear model if that has no solution, or none",
    ),
    "binding_scenario": ("1", "state whose buses are shown"),
    "scenario_rank": ("1", "place of the state, 1 for the worst"),
    "scenario_stable_ac": ("1", "the state has a stable AC flow"),
    "scenario_worst_bus": ("1", "bus that is furthest outside its band in the state, or nearest to its edge"),
    "scenario_v_pu": ("p.u.", "voltage of that bus"),
    "generator_excess_mvar": ("MVAr", "the most by which the plan's set points take a generator beyond its limits"),
    "rank": ("1", "place by stress, 1 for the worst bus"),
    "worst_bus": ("1", "bus with the most stress"),
    "outside_band": ("1", "the AC voltage is outside the band"),
    "dv_dq": ("p.u./MVAr", "rise of the AC voltage by an injection at the bus itself"),
    "l_index": ("1", "L-index: 0 without load, near 1 at collapse"),
    "relief": ("1", "stress that a device here can take off the worst bus, to first order"),
    "relief_mvar": ("MVAr", "injection that gives this relief"),
    "relief_rank": ("1", "place by relief, 1 for the best site"),
    "m_matrix": ("1", "-Q_crit is an M-matrix, so an injection lowers no voltage in the linear model"),
    "one_sign": ("1", "all net reactive injections have one sign"),
    "matrix_norm": ("1", "infinity norm of inv(Q_crit) diag(Q_L + q)"),
    "bound_holds": ("1", "the matrix norm is below 1, so the decoupled flow has a solution within the stress bound"),
    "stress_bound": ("1", "proven upper bound on the stress in the decoupled flow"),
    "qv_point": ("1", "point on the QV curve"),
    "qv_bus": ("1", "bus of the QV curve"),
    "qv_v_pu": ("p.u.", "voltage held at the bus"),
    "qv_q_mvar": ("MVAr", "injection that holds this voltage"),
    "qv_margin_mvar": ("MVAr", "reactive load that the bus can take on; negative if it needs support"),
    "qv_has_bottom": ("1", "the curve turns; otherwise the margin is that of its lowest point"),
}


def verdict(result: xr.Dataset, doubts: Sequence[str]) -> str:
    """With several states, a line on all of them comes before that on the one whose buses are shown."""
    one = [part(result) for part in (_flow, _stress, remote_open_circuit, _guarantees, _qv)]
    limits = _other_limits(result)
    if "scenario" in result.dims:
        lines = [
            [security(result), limits],
            [f"What follows is about the state {state_name(result, result.attrs['scenario'])}.", *one],
        ]
    else:
        named = f"Scenario {result.attrs['scenario']}." if "binding_scenario" in result else ""
        lines = [[named, one[0], limits, *one[1:]]]
    return "\n".join([*(" ".join(filter(None, line)) for line in lines), *doubts])


def _flow(result: xr.Dataset) -> str:
    subject = "With the plan the AC flow" if result.attrs["with_plan"] else "The AC flow"
    if not result["stable_ac"]:
        return f"{subject} has no stable solution, so the angles are approximate and there is no dV/dQ or L-index."
    if (outside := result["outside_band"].values).any():
        v, low, high = (result[name].values[outside] for name in ("v_ac_pu", "v_min_pu", "v_max_pu"))
        worst = np.maximum(low - v, v - high).max()
        return f"{subject} leaves {counted(len(v), 'bus', 'buses')} outside the band, by up to {worst:.4f} p.u."
    return f"{subject} holds the band."


def _other_limits(result: xr.Dataset) -> str:
    excess = float(result.get("generator_excess_mvar", 0))
    generators = f"The set points take a generator {excess:.4g} MVAr beyond its limits, which is not secure. "
    return (generators * (excess > LIMIT_TOLERANCE * result.attrs["base_mva"]) + _overload(result)).strip()


def _overload(result: xr.Dataset) -> str:
    if "loading_percent" not in result:
        return ""
    percent = np.nan_to_num(result["loading_percent"].values)
    if not (count := int((percent > 100 * (1 + RATING_TOLERANCE)).sum())):
        return ""
    where = f" in state {result['loading_scenario'].values[percent.argmax()]}" if "scenario" in result.dims else ""
    return (
        f"{counted(count, 'branch is', 'branches are')} loaded beyond {'its' if count == 1 else 'their'} rating, "
        f"most of all {result['branch_name'].values[percent.argmax()]} with {percent.max():.4g}%{where}."
    ) + f" That counts against security only with {Advice('ratings', True)}." * (not result.attrs.get("ratings"))


def _stress(result: xr.Dataset) -> str:
    if result["stress_model"] == "none" and not result["regulated"].all():
        return (
            "The decoupled equations do not exist here, as with a branch without reactance or shunts at resonance, "
            "so there is no stress and no guarantee. dV/dQ and the L-index show the weak buses."
        )
    if not result["worst_bus"].item():
        return "There is no load bus to rank."
    linear = " by the linear model, as the decoupled flow has no solution" * (result["stress_model"].item() == "linear")
    text = f"Bus {result['worst_bus'].item()} has the most stress, {result['stress'].item():.4f}{linear}."
    rank = result["relief_rank"].values
    if len(best := result["bus"].values[np.argsort(rank)[: (rank <= 3).sum()]]):
        return f"{text} It is best relieved at {'bus' if len(best) == 1 else 'buses'} {listing(best)}."
    return f"{text} No candidate can relieve it." if result["stress"] > 0 else text


def _guarantees(result: xr.Dataset) -> str:
    if math.isnan(norm := result["matrix_norm"].item()):
        return ""
    bound = (
        f"The matrix norm is {norm:.4f}, so the decoupled flow has a solution with a stress of at most "
        f"{result['stress_bound'].item():.4f}; that does not bound the AC flow's distance to collapse."
        if result["bound_holds"]
        else f"The matrix norm is {norm:.4f}, not below 1, so no solution or bound on the stress is guaranteed."
    )
    return (
        bound if result["m_matrix"] else f"{bound} -Q_crit is no M-matrix: an injection may lower a voltage elsewhere."
    )


def _qv(result: xr.Dataset) -> str:
    bus, margin = result["qv_bus"].item(), result["qv_margin_mvar"].item()
    if math.isnan(margin):
        return f"No support at bus {bus} alone was found to give the AC flow a solution." if bus else ""
    if not result["stable_ac"]:
        return f"Support of {-margin:.4g} MVAr at bus {bus} would give the AC flow a solution." if margin < 0 else ""
    amount = f"{'' if result['qv_has_bottom'] else 'at least '}{margin:.5g} MVAr more"
    regulated = result["regulated"].values[result["bus"].values.astype(str) == bus].any()
    return f"Bus {bus} can take on {amount}{', with the output of its own sources fixed' if regulated else ''}."
