"""A result for other programs: as JSON, and as rows and columns."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.results.kinds import swept

# These serve the map and the report only.
_INTERNAL = ("linked_to", "bus_x", "bus_y", "problem_settings", "own_variables")
# What one row of the main table is. A result of another kind is a sweep, with one row for each run.
_ROW_OF = {"plan": "q_mvar", "assessment": "bus_stress", "control": "q_mvar", "margin": "curve_v_pu"}


def as_json(result: xr.Dataset) -> str:
    """Each coordinate and variable by its name, then ``attrs`` and ``schema``. A figure that is not finite is null."""
    variables = {str(name): result.variables[name] for name in (*result.coords, *result.data_vars)}
    content = {name: _strict(variable.values) for name, variable in variables.items()}
    content["attrs"] = {name: _strict(value) for name, value in result.attrs.items()}
    content["schema"] = {
        name: {"dims": list(variable.dims), **{key: _strict(value) for key, value in variable.attrs.items()}}
        for name, variable in variables.items()
    }
    lines = (
        f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False, default=str)}" for name, value in content.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def _strict(value: Any) -> Any:
    values = np.asarray(value)
    if values.dtype.kind == "f":
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
    if values.dtype == object:
        finite = np.frompyfunc(lambda item: None if isinstance(item, float) and not math.isfinite(item) else item, 1, 1)
        return np.asarray(finite(values), dtype=object).tolist()
    return values.tolist()


def as_frames(result: xr.Dataset, *, first_only: bool = False) -> dict[str, pd.DataFrame]:
    """The main table, one more for each other shape of variable, and the settings."""
    result = result.drop_vars(_INTERNAL, errors="ignore")
    main = _main_dimensions(result)
    if first_only:  # with no other table to hold them, the figures of a bus or of a step are repeated on its rows
        names = [name for name, v in result.data_vars.items() if set(v.dims) <= set(main) and (v.dims or not main)]
        return {_title(main): _frame(result, names, main)}
    names = [name for name, v in result.data_vars.items() if set(v.dims) == set(main)]
    frames = {_title(main): _frame(result, names, main)}
    shapes: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for name, variable in result.data_vars.items():
        if name not in names:
            shapes.setdefault(variable.dims, []).append(name)
    for dims in sorted(shapes, key=len):
        frames[_title(dims)] = _frame(result, shapes[dims], dims) if dims else _figures(result, shapes[dims])
    frames["settings"] = pd.DataFrame({"setting": list(result.attrs), "value": list(result.attrs.values())})
    return frames


def _main_dimensions(result: xr.Dataset) -> tuple[Hashable, ...]:
    if dims := swept(result):
        return dims
    name = _ROW_OF.get(result.attrs["result"], "q_mvar")
    if name in result.variables:
        return result[name].dims
    return ("bus",) if "bus" in result.dims else ()


def _title(dims: Sequence[Hashable]) -> str:
    return "by " + ", ".join(map(str, dims)) if dims else "summary"


def _frame(result: xr.Dataset, names: Sequence[Hashable], dims: Sequence[Hashable]) -> pd.DataFrame:
    if not dims:
        return pd.DataFrame({name: [result[name].item()] for name in (*result.coords, *names) if not result[name].dims})
    frame = result[list(names)].to_dataframe(dim_order=list(dims)) if names else pd.DataFrame()
    if "placed" in result and set(result["placed"].dims) == {*dims, "bus"} and "bus" not in dims:
        placed = result["placed"].transpose(*dims, "bus").values.reshape(-1, result.sizes["bus"]) == 1
        frame["sites"] = [" ".join(map(str, result["bus"].values[row])) for row in placed]
    return frame


def _figures(result: xr.Dataset, names: Sequence[Hashable]) -> pd.DataFrame:
    rows = [(name, result[name].item(), *map(result[name].attrs.get, ("units", "long_name"))) for name in names]
    return pd.DataFrame(rows, columns=["name", "value", "units", "meaning"])
