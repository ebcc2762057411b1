"""What every result has in common: described variables, the bus coordinate and the attributes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.grid.model import Array, Grid

FORMAT_VERSION = 1
BAND_TOLERANCE = 1e-5  # p.u.
SLIGHT = 1e-4  # p.u.: a violation so small that a planner would not buy a device for it
FACTOR_TOLERANCE = 1e-5  # by which a load factor may miss the one required
RATING_TOLERANCE = 1e-5  # of the rating
LIMIT_TOLERANCE = 1e-4  # p.u. of a generator's output, which moves far for a small change of a set point

Meanings = Mapping[str, tuple[str, str]]  # a variable's units and long name

_SHARED: Meanings = {
    "bus": ("1", "bus label"),
    "bus_name": ("1", "bus name"),
    "bus_x": ("1", "map position, east"),
    "bus_y": ("1", "map position, north"),
    "linked_to": ("1", "later buses that a branch or switch joins to this one, as a JSON list"),
    "status": ("1", "status"),
    "message": ("1", "the verdict in words"),
    "solve_seconds": ("s", "wall time"),
}


def make_result(
    kind: str,
    grid: Grid,
    variables: Mapping[str, Any],
    meanings: Meanings,
    settings: Mapping[str, Any],
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A result of one ``kind``, over the grid's buses. ``meanings`` describes each variable and coordinate."""
    result = xr.Dataset(variables, coords={"bus": grid.buses.label.copy(), **(coords or {})})
    if (grid.buses.name != "").any():
        result["bus_name"] = ("bus", grid.buses.name.astype(object))
    result.attrs = {
        "format_version": FORMAT_VERSION,
        "result": kind,
        "case": grid.name,
        "case_hash": grid.fingerprint,
        "equipment_hash": grid.equipment_hash,
        "base_mva": float(grid.base_mva),
        **{name: attribute(value) for name, value in settings.items()},
        "pyomo_stress_version": installed("pyomo-stress"),
        "pyomo_version": installed("pyomo"),
    }
    return described(result, meanings)


def described(result: xr.Dataset, meanings: Meanings) -> xr.Dataset:
    """Give units and a long name to each variable that lacks them."""
    for name, variable in result.variables.items():
        if "long_name" not in variable.attrs:
            units, long_name = meanings.get(str(name)) or _SHARED[str(name)]
            variable.attrs.update(units=units, long_name=long_name)
    return result


def attribute(value: Any) -> str | int | float:
    """A setting in a form that netCDF stores and gives back unchanged."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return "none"
    if isinstance(value, bool):
        return int(value)
    return value if isinstance(value, str | int | float) else json.dumps(value, ensure_ascii=False, default=str)


@cache
def installed(distribution: str) -> str:
    return version(distribution)


def layout(grid: Grid) -> dict[str, tuple[str, Array]]:
    """The variables from which a saved result can draw its grid. They lie along ``bus`` and add no dimension."""
    b, speaker = grid.branches, grid.first_bus.copy()
    for near, far in ((b.from_node, b.to_node), (b.to_node, b.from_node)):
        internal = speaker[near] < 0
        speaker[near[internal]] = speaker[far[internal]]
    one = np.concatenate([speaker[b.from_node], speaker[grid.buses.node]])
    other = np.concatenate([speaker[b.to_node], np.arange(len(grid.buses))])
    first, last, size = np.minimum(one, other), np.maximum(one, other), len(grid.buses)
    first, last = np.divmod(np.unique((first * size + last)[(first >= 0) & (first != last)]), size)
    labels = grid.buses.label[last].tolist()
    texts = [str(label) if isinstance(label, int) else json.dumps(label, ensure_ascii=False) for label in labels]
    cuts = np.searchsorted(first, np.arange(size + 1)).tolist()
    links = [f"[{','.join(texts[start:end])}]" for start, end in pairwise(cuts)]
    variables = {"linked_to": ("bus", np.array(links, dtype=object))}
    if np.isfinite(grid.buses.position).any():
        variables |= {
            "bus_x": ("bus", grid.buses.position.real.copy()),
            "bus_y": ("bus", grid.buses.position.imag.copy()),
        }
    return variables
