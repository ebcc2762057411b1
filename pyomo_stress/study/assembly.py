"""The records of a study's runs, as one Dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.results.by_method import selectable
from pyomo_stress.results.plan_variables import MEANINGS, SHARED
from pyomo_stress.results.schema import FORMAT_VERSION, Meanings, attribute, described, installed
from pyomo_stress.study.inputs import Inputs
from pyomo_stress.study.record import Record, Variable
from pyomo_stress.study.specification import AXES, Study

_MEANINGS: Meanings = {
    **MEANINGS,
    "case": ("1", "case"),
    "network": ("1", "network model"),
    "load_factor": ("1", "factor on the load and the active generation"),
    "case_hash": ("1", "hash of the case's content at this load factor"),
    "base_mva": ("MVA", "base of the per-unit system"),
    "in_case": ("1", "the case has this bus"),
    "repeated": ("1", "the method ignores devices or gamma, so this cell repeats the first along that dimension"),
    "solver_used": ("1", "solver that ran"),
    "solver_version": ("1", "version of the solver that ran"),
    "objective": ("1", "what the run optimised"),
    "problem_settings": ("1", "the arguments of the run's Problem, as JSON"),
    "own_variables": ("1", "the variables that the run's own plan has"),
    "notes": ("1", "what was changed or left out"),
}
_OF_THE_CASE = ("bus_name", "bus_x", "bus_y", "linked_to")
_PROBLEM_AXES = ("case", "network", "load_factor")
# A study in which no run has a plan still has the figures that tables ask for.
_ALWAYS = {
    **dict.fromkeys(["stress", "stress_decoupled", "collapse_index", "lower_bound", "gap"], math.nan),
    **dict.fromkeys(["n_devices", "total_mvar", "band_violation_pu"], math.nan),
    "secure_ac": False,
}
_OF_THE_ONE_STATE = {"state_load_factor": "max_load_factor", "state_load_factor_before": "max_load_factor_before"}
_MOST_FIGURES, _BYTES_EACH = 50_000_000, 100  # runs × states × buses, and what the result takes for each


def check_size(study: Study, cases: Sequence[Inputs], where: str) -> None:
    """Every run has room for the buses and states of all the cases, so a short file can ask for a vast result."""
    runs, states = math.prod(len(getattr(study, key)) or 1 for key in AXES), max(inputs.states() for inputs in cases)
    buses = len(_union([inputs.grid.buses.label for inputs in cases])) if study.per_bus else 1
    if runs * states * buses > _MOST_FIGURES:
        sizes = f"{runs:,} runs × {states:,} states" + f" × {buses:,} buses" * study.per_bus
        raise InputError(
            f"{where} would give a result of about {runs * states * buses * _BYTES_EACH / 1e9:,.0f} GB: {sizes}. The "
            f"limit on that product is {_MOST_FIGURES:,}. Split the study{', or set per_bus = false' * study.per_bus}."
        )


def assemble(
    axes: Mapping[str, Sequence[Any]],
    cases: Sequence[Inputs],
    keys: Sequence[str],
    records: Mapping[str, Record],
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """``keys`` name the record of each cell, the last axis fastest."""
    shape = tuple(len(values) for values in axes.values())
    own = {key: " ".join(record.variables) for key, record in records.items()}
    records = _with_like_dimensions({key: records[key] for key in keys})
    labels = _labels(cases if settings["per_bus"] else [], list(records.values()))
    columns: dict[str, list[tuple[dict[str, int], Variable, list[Array]]]] = {}
    for index, key in zip(np.ndindex(shape), keys, strict=True):
        cell, variables = dict(zip(axes, index, strict=True)), records[key].variables
        places = {dim: _places(labels[dim], variables[dim].values) for dim in labels if dim in variables}
        for name, variable in variables.items():
            if name not in labels and name not in axes:
                columns.setdefault(name, []).append((cell, variable, [places[dim] for dim in variable.dims]))
    sizes = {name: len(values) for name, values in (*axes.items(), *labels.items())}
    data: dict[str, Any] = {name: (tuple(axes), np.full(shape, nothing)) for name, nothing in _ALWAYS.items()}
    data |= {name: _stacked(_axes_for(name, axes), column, sizes) for name, column in columns.items()}
    data["repeated"] = (tuple(axes), _repeated(axes, np.array(keys).reshape(shape)))
    data["own_variables"] = (tuple(axes), np.array([own[key] for key in keys], dtype=object).reshape(shape))
    hashes = [[_hash(inputs.grid, factor) for factor in axes["load_factor"]] for inputs in cases]
    data["case_hash"] = (("case", "load_factor"), np.array(hashes, dtype=object))
    data["base_mva"] = ("case", [float(inputs.grid.base_mva) for inputs in cases])
    if "bus" in labels:
        held = np.zeros((len(cases), sizes["bus"]), dtype=bool)
        for row, inputs in zip(held, cases, strict=True):
            row[_places(labels["bus"], inputs.grid.buses.label)] = True
        data["in_case"] = (("case", "bus"), held)
    result = xr.Dataset(data, coords={**{name: list(values) for name, values in axes.items()}, **labels})
    result.attrs = {
        "format_version": FORMAT_VERSION,
        "result": "study",
        **{name: attribute(value) for name, value in settings.items()},
        "pyomo_stress_version": installed("pyomo-stress"),
        "pyomo_version": installed("pyomo"),
    }
    return selectable(described(result, _MEANINGS))


def _hash(grid: Grid, factor: float) -> str:
    # Even a factor of 1 can turn the sign of a zero, and so change the hash.
    return (grid if factor == 1 else grid.scaled(factor)).fingerprint


def _with_like_dimensions(records: dict[str, Record]) -> dict[str, Record]:
    """If some cases have scenarios, the one state of each of the others becomes the scenario "base"."""
    by_state = {
        name
        for record in records.values()
        for name, variable in record.variables.items()
        if variable.dims[:1] == ("scenario",)
    }

    def widened(record: Record) -> Record:
        if not by_state or "scenario" in record.variables:
            return record
        variables = record.variables | {"scenario": Variable((), np.array(BASE, dtype=object), {})}
        for name in by_state:
            if one := variables.get(name) or variables.get(_OF_THE_ONE_STATE.get(name, name.removeprefix("scenario_"))):
                variables[name] = Variable(("scenario", *one.dims), one.values[np.newaxis], one.attrs)
        if "energised" in by_state and "bus" in variables:
            variables["energised"] = Variable(("scenario", "bus"), np.ones((1, variables["bus"].values.size), bool), {})
        return Record(variables)

    return {key: widened(record) if record.has_plan else record for key, record in records.items()}


def _labels(cases: Sequence[Inputs], records: Sequence[Record]) -> dict[str, pd.Index]:
    """Along each dimension of the plans, the labels that any of them has."""
    found: dict[str, list[Array]] = {"bus": [inputs.grid.buses.label for inputs in cases]} if cases else {}
    for record in records:
        for name, variable in record.variables.items():
            if variable.dims == (name,) and name != "bus":
                found.setdefault(name, []).append(variable.values)
    return {name: _union(parts) for name, parts in found.items()}


def _union(parts: Sequence[Array]) -> pd.Index:
    """netCDF has no coordinate of numbers and text together, so one text label makes them all text."""
    if any(part.dtype.kind in "OU" for part in parts):
        parts = [part.astype(str).astype(object) for part in parts]
    return pd.Index(pd.unique(np.concatenate(parts)))


def _places(union: pd.Index, own: Array) -> Array:
    return union.get_indexer(own if pd.api.types.is_numeric_dtype(union) else own.astype(str))


def _axes_for(name: str, axes: Mapping[str, Any]) -> tuple[str, ...]:
    return ("case",) if name in _OF_THE_CASE else _PROBLEM_AXES if name in SHARED else tuple(axes)


def _stacked(
    outer: tuple[str, ...], column: Sequence[tuple[dict[str, int], Variable, list[Array]]], sizes: Mapping[str, int]
) -> tuple[tuple[str, ...], Array, dict[str, Any]]:
    """One variable of all the runs. Where a run lacks it, or a case lacks the bus, it is NaN, false or empty."""
    variables = [variable for _, variable, _ in column]
    inner, kind = variables[0].dims, variables[0].values.dtype.kind
    nothing, dtype = ("", object) if kind in "OU" else (False, bool) if kind == "b" else (math.nan, float)
    values = np.full([sizes[dim] for dim in (*outer, *inner)], nothing, dtype=dtype)
    for cell, variable, places in column:
        where: tuple[Any, ...] = (*(cell[dim] for dim in outer), *np.ix_(*places))
        values[where] = variable.values if places else variable.values.item()
    if all(variable.values.dtype.kind == "i" for variable in variables) and not np.isnan(values).any():
        values = values.astype(np.int64)
    return (*outer, *inner), values, next((variable.attrs for variable in variables if variable.attrs), {})


def _repeated(axes: Mapping[str, Any], keys: Array) -> Array:
    repeated = np.zeros(keys.shape, dtype=bool)
    for position, name in enumerate(axes):
        if name in ("devices", "gamma"):
            along = np.moveaxis(keys, position, 0)
            np.moveaxis(repeated, position, 0)[1:] = along[1:] == along[0]
    return repeated
