"""Many plans for one problem, as one Dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InfeasibleError, StressError
from pyomo_stress.results.by_method import selectable
from pyomo_stress.results.plan_variables import MEANINGS, SHARED
from pyomo_stress.results.schema import attribute, described


@dataclass(frozen=True)
class Missing:
    """A point of a sweep that has no plan."""

    error: StressError
    seconds: float

    @property
    def figures(self) -> dict[str, Any]:
        status = "infeasible" if isinstance(self.error, InfeasibleError) else "failed"
        return {"status": status, "message": str(self.error), "solve_seconds": self.seconds}


def sweep(
    kind: str,
    axes: Mapping[str, Sequence[Any]],
    points: Sequence[xr.Dataset | Missing],
    blank: xr.Dataset,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """``points`` run over the ``axes``, the last one fastest. ``blank`` is any plan for the problem, for its shapes."""
    shape = tuple(len(values) for values in axes.values())
    plans = [point for point in points if isinstance(point, xr.Dataset)]
    templates = {name: variable for plan in (blank, *plans) for name, variable in plan.data_vars.items()}
    variables: dict[Any, Any] = {}
    for name, template in templates.items():
        if name in SHARED:
            variables[name] = template.variable
            continue
        values = np.stack([_value(point, str(name), template) for point in points])
        values = values.astype(object) if values.dtype.kind == "U" else values
        variables[name] = ((*axes, *template.dims), values.reshape(shape + template.shape), template.attrs)
    result = xr.Dataset(variables, coords={**blank.coords, **{name: list(values) for name, values in axes.items()}})
    result.attrs = {name: value for name, value in blank.attrs.items() if name not in axes}
    result.attrs |= {"result": kind, **{name: attribute(value) for name, value in settings.items()}}
    return selectable(described(result, MEANINGS))


def _value(point: xr.Dataset | Missing, name: str, template: xr.DataArray) -> Any:
    if isinstance(point, xr.Dataset) and name in point:
        return point[name].values
    nothing = {"b": False, "U": "", "O": ""}.get(template.dtype.kind, math.nan)
    return np.full(template.shape, point.figures.get(name, nothing) if isinstance(point, Missing) else nothing)
