"""From a Problem to the data of a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.models.decoupled.blocks import Model
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.system import System, stack

Data = dict[str, Mapping[Any, Any]]


def data(
    problem: Problem, *, devices: int | None = None, gamma: float = 0.0, budget: float | None = None
) -> dict[None, Data]:
    """The argument of ``create_instance``, for any of the models.

    ``devices`` and ``budget`` are for ``cardinality`` and do not limit by default; ``gamma`` is for ``sparse``.
    """
    system = stack(as_problem(problem).systems())
    values = system_data(system, row_keys(problem, system), problem.sites.label.tolist())
    if devices is not None:
        values["devices"] = {None: arguments.count("devices", devices)}
    if budget is not None:
        values["budget"] = {None: arguments.number("budget", budget)}
    return {None: values | {"gamma": {None: arguments.number("gamma", gamma)}}}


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
    watched, banks = np.flatnonzero(np.isfinite(rows.low)), np.flatnonzero(system.step > 0)
    watched_keys, bank_keys = [keys[row] for row in watched.tolist()], [site_keys[i] for i in banks.tolist()]
    return {
        "BUSES": {None: list(keys)},
        "q_crit": {
            key: dict(zip(neighbours[start:end], entries[start:end], strict=True))
            for key, start, end in zip(keys, cuts, cuts[1:], strict=False)
        },
        **by_key(keys, q_load=rows.q_load, x_min=rows.x_min, x_max=rows.x_max),
        "WATCHED": {None: watched_keys},
        **by_key(watched_keys, low=rows.low[watched], high=rows.high[watched], scale=rows.scale[watched]),
        "SITES": {None: site_keys},
        **by_key(site_keys, q_min=injections.q_min, q_max=injections.q_max),
        "BANKS": {None: bank_keys},
        **by_key(bank_keys, step=system.step[banks]),
        "PLACES": {None: list(places)},
        "place": {key: places[site] for key, site in zip(site_keys, injections.site.tolist(), strict=True)},
        **by_key(places, existing=sites.existing, fixed_cost=sites.fixed_cost, unit_cost=sites.unit_cost),
        "devices": {None: len(sites)},
        "budget": {None: inf},
        "gamma": {None: 0.0},
    }


def by_key(keys: Sequence[Any], **columns: Array) -> Data:
    return {name: dict(zip(keys, column.tolist(), strict=True)) for name, column in columns.items()}


def instance_of(
    model: Callable[..., pyo.AbstractModel], system: System, more: Data | None = None, **form: Any
) -> Model:
    """An instance for the package's own use, indexed by position."""
    values = system_data(system, range(len(system.rows)), range(len(system.sites)))
    return built(model, **form).create_instance({None: values | (more or {})})


@cache
def built(model: Callable[..., pyo.AbstractModel], **form: Any) -> pyo.AbstractModel:
    return model(**form)
