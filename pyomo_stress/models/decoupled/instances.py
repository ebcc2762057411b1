"""From a System to the data of a decoupled model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.models.components import Data, Model, built, by_key
from pyomo_stress.models.placement.devices import device_data
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System


def row_keys(problem: Problem, system: System) -> list[Any]:
    """The index by which a user knows each row."""
    labels, rows = problem.grid.buses.label.tolist(), system.rows
    keys = [labels[bus] if bus >= 0 else f"internal node {row}" for row, bus in enumerate(rows.bus.tolist())]
    if not problem.has_scenarios:
        return keys
    return [(problem.states[state].name, key) for state, key in zip(rows.state.tolist(), keys, strict=True)]


def system_data(system: System, keys: Sequence[Any], places: Sequence[Any]) -> Data:
    rows, injections, sites, matrix = system.rows, system.injections, system.sites, system.q_crit
    neighbours, entries, cuts = [keys[k] for k in matrix.indices.tolist()], matrix.data.tolist(), matrix.indptr.tolist()
    site_keys = [keys[row] for row in injections.row.tolist()]
    watched = np.flatnonzero(np.isfinite(rows.low))
    watched_keys = [keys[row] for row in watched.tolist()]
    return {
        "BUSES": {None: list(keys)},
        "q_crit": {
            key: dict(zip(neighbours[start:end], entries[start:end], strict=True))
            for key, start, end in zip(keys, cuts, cuts[1:], strict=False)
        },
        **by_key(keys, q_load=rows.q_load, x_min=rows.x_min, x_max=rows.x_max),
        "WATCHED": {None: watched_keys},
        **by_key(watched_keys, low=rows.low[watched], high=rows.high[watched], scale=rows.scale[watched]),
        **device_data(sites, places, site_keys, injections.site, injections.q_min, injections.q_max),
        "gamma": {None: 0.0},
    }


def instance_of(
    model: Callable[..., pyo.AbstractModel], system: System, more: Data | None = None, **form: Any
) -> Model:
    """An instance for the package's own use, indexed by position."""
    values = system_data(system, range(len(system.rows)), range(len(system.sites)))
    return built(model, **form).create_instance({None: values | (more or {})})
