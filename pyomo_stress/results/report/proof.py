"""What is proven about a plan, and what is not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.plan_variables import SPENDING
from pyomo_stress.results.security import held, uncovered
from pyomo_stress.results.tables.sweeps import measure_of

CHECKED, IN_PART, FAILED = "Checked", "Checked in part", "Failed"
PROVEN, UNPROVEN, LEFT_OUT = "Proven", "Not proven", "Not covered"


class Claim(NamedTuple):
    standing: str
    text: str


def claims(plan: xr.Dataset) -> list[Claim]:
    return [_security(plan), *_margin(plan), *_optimality(plan), *(Claim(LEFT_OUT, text) for text in _left_out(plan))]


def _security(plan: xr.Dataset) -> Claim:
    states = plan.sizes.get("scenario", 1)
    secure = int((plan["scenario_secure_ac"] == 1).sum()) if "scenario" in plan.dims else int(plan["secure_ac"].item())
    solved = "The full AC power flow was solved again with the plan in it"
    if plan["secure_ac"].item():
        where = f", in each of the {states:,} states" * (states > 1)
        return Claim(CHECKED, f"{solved}{where}. It is stable, with {held(plan)}.")
    if secure == states:
        return Claim(IN_PART, f"{solved}. It is secure wherever that was possible, but some outages are not covered.")
    where = f" in {states - secure:,} of {states:,} states" * (states > 1)
    return Claim(FAILED, f"{solved}. It is not secure{where}: see the verdict.")


def _margin(plan: xr.Dataset) -> list[Claim]:
    if "margin_met" not in plan:
        return []
    if plan["margin_met"].item():
        return [Claim(CHECKED, "The load was raised step by step in every state, and reached the factor required.")]
    return [Claim(FAILED, "The required load factor is not shown to be reached in every state: see the verdict.")]


def _optimality(plan: xr.Dataset) -> list[Claim]:
    measure = measure_of(plan)
    bounds = [
        (bound, figure, f"meets the requirements with a {words} below") for bound, (figure, words) in SPENDING.items()
    ]
    bounds.append(
        (measure.bound, measure.variable, f"brings the {measure.words} {'above' if measure.maximised else 'below'}")
    )
    found = next((row for row in bounds if {*row[:2]} <= set(plan) and np.isfinite(plan[row[0]].item())), None)
    if found is None:
        return [Claim(UNPROVEN, "That no better plan exists. This is the best that the search found, with no bound.")]
    bound, figure, words = found
    on_ac = setting(plan, "method") in ("ac", "instance of ac")
    model = "On the full AC equations" if on_ac else "In the decoupled model that chose the plan"
    unit = f" {measure.unit}" * (figure == measure.variable and measure.unit != "1")
    said = f"{model}, no plan {words} {plan[bound].item():.6g}{unit}. This one has {plan[figure].item():.6g}{unit}."
    made, gap = [Claim(PROVEN, said)], plan["gap"].item()
    if plan["status"].item() != "optimal":
        better = f" A better one may exist, by up to {gap:.2%}." * bool(np.isfinite(gap))
        made.append(Claim(UNPROVEN, f"That this plan is the best.{better}"))
    elif not on_ac:
        made.append(Claim(UNPROVEN, "That it is also the best plan on the full AC equations."))
    return made


def _left_out(plan: xr.Dataset) -> list[str]:
    texts = []
    if names := uncovered(plan):
        texts.append(
            f"{counted(len(names), 'outage')}, for reasons given in the appendix: {listing(map(plain, names))}."
        )
    if "lost_load_mw" in plan and (cutting := int((plan["lost_load_mw"] > 0).sum())):
        texts.append(f"The load that is cut off in {counted(cutting, 'state')}. No device can serve it.")
    if plan.attrs.get("contingencies", "none") == "none":
        texts.append("Outages: only the intact grid was studied.")
    if not plan.attrs.get("q_limits") and "banded" not in plan:
        texts.append("Generators' reactive limits: they were not enforced.")
    if "loading_percent" in plan and not plan.attrs.get("ratings"):
        texts.append("Branch ratings: loading is reported, but was not limited.")
    return [*texts, "Transients, harmonics and unbalance: the grid is taken as balanced and in steady state."]
