"""One run of a study, as the plan that the single call would have given."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import HAS_PLAN, setting, swept

NO_BUSES = "This study holds nothing by bus, as it was run with per_bus = false."
_AS_ATTRIBUTES = ("case", "case_hash", "base_mva", "network", "method", "solver_version", "notes", "objective")
_OF_THE_STUDY = (
    *("in_case", "repeated", "case_hash", "base_mva", "solver_used", "solver_version", "notes", "objective"),
    *("problem_settings", "own_variables"),
)
_EQUIPMENT = ("branch", "generator", "tap", "shunt")
# A plan has these only where they apply. A study from before own_variables can only tell that by their being blank.
_OPTIONAL = (
    *("cost", "total_cost", "cost_bound", "devices_bound", "step_mvar", "excess", "gamma_used"),
    *("bus_x", "bus_y", "bus_name", "binding_scenario"),
)


def as_plan(result: Any) -> Any:
    """A run without the buses, states and variables of the study's other runs. Anything else is returned as it is."""
    if not isinstance(result, xr.Dataset) or "in_case" not in result or result["in_case"].dims != ("bus",):
        return result
    if "status" not in result or swept(result):
        return result
    plan = _with_own_labels(result.isel(bus=result["in_case"].values == 1))
    if plan["status"].item() in HAS_PLAN:
        plan = _with_own_equipment(_with_own_states(plan))
    plan = plan.drop_vars([*_OF_THE_STUDY, *_of_other_runs(plan)], errors="ignore")
    if result.attrs.get("result") != "study":  # its attributes were dropped, to lift the check of the grid
        return plan
    own = {name: setting(result, name) for name in _AS_ATTRIBUTES if name in result.variables}
    own["objective"] = own.get("objective") or ("excess" if "excess" in plan else "stress")
    return plan.assign_attrs(_problem_settings(result) | own, result="plan")


def _of_other_runs(run: xr.Dataset) -> list[Any]:
    """A study has a variable for every run if one run has it."""
    if "own_variables" in run and run["status"].item() in HAS_PLAN:
        own = run["own_variables"].item().split()
        return [name for name in run.data_vars if name not in own]
    return [name for name in _OPTIONAL if name in run and _is_blank(run[name])]


def _problem_settings(run: xr.Dataset) -> dict[str, Any]:
    """A case may have its own in place of the study's."""
    try:
        return dict(json.loads(run["problem_settings"].item() or "{}")) if "problem_settings" in run else {}
    except (TypeError, ValueError) as error:
        raise InputError("The study's problem_settings is damaged.") from error


def _with_own_equipment(plan: xr.Dataset) -> xr.Dataset:
    for dim in (dim for dim in _EQUIPMENT if dim in plan.dims):
        own = plan[f"{dim}_name"].values != ""
        plan = plan.isel({dim: own}) if own.any() else plan.drop_dims(dim)
    return plan


def lacks_buses(result: xr.Dataset) -> bool:
    return result.attrs.get("result") == "study" and not result.attrs.get("per_bus", True)


def _is_blank(variable: xr.DataArray) -> bool:
    return bool((variable == "").all() if variable.dtype.kind in "OU" else variable.isnull().all())


def _with_own_labels(plan: xr.Dataset) -> xr.Dataset:
    """Beside a case with text labels, numbers became text. ``linked_to`` is JSON, so it still tells which they were."""
    labels = plan["bus"].values
    if labels.dtype.kind not in "OU" or "linked_to" not in plan or '"' in "".join(plan["linked_to"].values):
        return plan
    if not all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in labels):
        return plan
    return plan.assign_coords(bus=("bus", labels.astype(np.int64), plan["bus"].attrs))


def _with_own_states(plan: xr.Dataset) -> xr.Dataset:
    if "skip_reason" in plan and _is_blank(plan["skip_reason"]):
        plan = plan.drop_vars(["skip_reason", "skipped_outage"], errors="ignore")
    elif "skip_reason" in plan and plan["skip_reason"].dims:
        plan = plan.isel(skipped_outage=plan["skip_reason"].values != "")
    if "scenario_stress" not in plan:
        return plan
    own = plan["energised"].any("bus").values
    if not own.any():
        names = ", ".join(map(plain, np.atleast_1d(plan["scenario"].values)))
        raise InputError(f"This run has no scenario {names}: that belongs to another of the study's cases.")
    if "scenario" in plan.dims:
        plan = plan.isel(scenario=own)
    if setting(plan, "binding_scenario", None) != "":
        return plan
    # The case has no scenarios, and was given one to fit the others.
    by_state = [name for name in plan.variables if str(name).startswith("scenario") or name == "energised"]
    return (plan.squeeze("scenario") if "scenario" in plan.dims else plan).drop_vars(by_state)
