"""What is proven about a plan, and what is not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import setting

CHECKED, FAILED, PROVEN, UNPROVEN, LEFT_OUT = "Checked", "Failed", "Proven", "Not proven", "Not covered"
# The bound, what it bounds, and the words for it.
_BOUNDS = (
    ("cost_bound", "total_cost", "meets the requirements at a cost below {}"),
    ("devices_bound", "n_devices", "meets the requirements with fewer new devices than {}"),
    ("load_factor_bound", "max_load_factor", "within the same limits has a load factor above {}"),
    ("losses_bound_mw", "losses_mw", "within the same limits has losses below {} MW"),
    ("lower_bound", "excess", "within the same limits has an excess below {}"),
    ("lower_bound", "stress", "within the same limits has a stress below {}"),
)


class Claim(NamedTuple):
    standing: str
    text: str


def claims(plan: xr.Dataset) -> list[Claim]:
    return [_security(plan), *_optimality(plan), *(Claim(LEFT_OUT, text) for text in _left_out(plan))]


def _security(plan: xr.Dataset) -> Claim:
    states = plan.sizes.get("scenario", 1)
    held = "every load bus is inside its band" + " and every branch within its rating" * bool(setting(plan, "ratings"))
    if plan["secure_ac"].item():
        where = f"In each of the {states:,} states, the" if states > 1 else "The"
        return Claim(CHECKED, f"{where} full AC power flow was solved again with the plan. It is stable, and {held}.")
    failing = int((plan["scenario_secure_ac"] == 0).sum()) if states > 1 else 0
    where = f" in {failing:,} of {states:,} states" * (states > 1)
    return Claim(
        FAILED, f"The plan does not pass the check on the full AC power flow{where}. Do not build it as it is."
    )


def _optimality(plan: xr.Dataset) -> list[Claim]:
    on_ac = setting(plan, "method") == "ac"
    model = "On the full AC equations" if on_ac else "In the decoupled model that chose the plan"
    found = next((row for row in _BOUNDS if {*row[:2]} <= set(plan) and np.isfinite(plan[row[0]].item())), None)
    if found is None:
        return [Claim(UNPROVEN, "That no better plan exists. This is the best that the search found, with no bound.")]
    bound, figure, words = found
    said = f"{model}, no plan {words.format(f'{plan[bound].item():.6g}')}. This one has {plan[figure].item():.6g}."
    made, gap = [Claim(PROVEN, said)], plan["gap"].item()
    if plan["status"].item() != "optimal":
        better = f" A better one may exist, by up to {gap:.2%}." * bool(np.isfinite(gap))
        made.append(Claim(UNPROVEN, f"That this plan is the best.{better}"))
    elif not on_ac:
        made.append(Claim(UNPROVEN, "That it is also the best plan on the full AC equations."))
    return made


def _left_out(plan: xr.Dataset) -> list[str]:
    texts = []
    if "skip_reason" in plan:
        names = np.atleast_1d(plan["skipped_outage"].values)
        texts.append(f"{counted(len(names), 'outage')}, for the reasons listed below: {listing(map(plain, names))}.")
    if "lost_load_mw" in plan and (cutting := int((plan["lost_load_mw"] > 0).sum())):
        texts.append(f"The load that is cut off in {counted(cutting, 'state')}. No device can serve it.")
    if plan.attrs.get("contingencies", "none") == "none":
        texts.append("Outages: only the intact grid was studied.")
    if not plan.attrs.get("q_limits"):
        texts.append("Generators' reactive limits: they were not enforced.")
    if "loading_percent" in plan and not plan.attrs.get("ratings"):
        texts.append("Branch ratings: loading is reported, but was not limited.")
    return [*texts, "Transients, harmonics and unbalance: the grid is taken as balanced and in steady state."]
