"""Which set points, taps and shunts a plan moves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pyomo_stress.grid.model import Array
from pyomo_stress.problem.controls import SET_POINT, SHUNT, TAP

_UNMOVED = 1e-6  # in a setting's own unit


class Setting(NamedTuple):
    """How a result holds one kind of control."""

    dim: str
    noun: str
    figures: tuple[tuple[str, str], ...]  # each one's variable with the plan, and that without it


SETTINGS = {
    SET_POINT: Setting("generator", "set point", (("v_set_pu", "v_set_before_pu"),)),
    TAP: Setting("tap", "tap", (("tap_position", "tap_position_before"), ("tap_ratio", "tap_ratio_before"))),
    SHUNT: Setting("shunt", "shunt", (("shunt_mvar", "shunt_before_mvar"), ("shunt_step", "shunt_step_before"))),
}


def shifts(plan: xr.Dataset, setting: Setting) -> Array:
    """States × equipment: how far each is moved."""
    after, before = (np.atleast_2d(plan[name].transpose(..., setting.dim).values) for name in setting.figures[0])
    shift = np.nan_to_num(after - before)
    return np.where(np.abs(shift) > _UNMOVED, shift, 0)


def moved(plan: xr.Dataset) -> dict[str, Array]:
    """For each kind of control in the plan, by its noun, which equipment moves in any state."""
    return {one.noun: np.asarray(shifts(plan, one).any(axis=0)) for one in SETTINGS.values() if one.dim in plan.dims}
