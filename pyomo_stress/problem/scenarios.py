"""Scenarios: the same grid at other loads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, counted, listing, raise_together
from pyomo_stress.files import limits
from pyomo_stress.files.tables import SUFFIXES, Column, Table, read_table
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, groups, numbers, repeats

BASE = "base"
_YEAR, _LEAP_YEAR = 8760, 8784  # hours
_COLUMNS = (
    Column("scenario", "text", required=True),
    Column("bus", "bus", required=True),
    Column("p_mw", "number", aliases=("p", "pd")),
    Column("q_mvar", "number", aliases=("q", "qd")),
    Column("hours", "number", aliases=("hours_per_year",)),
)


def make_scenarios(grid: Grid, scenarios: Any, hours: Any = None) -> tuple[dict[str, Grid], Array]:
    """From a table, or from load factors and grids in a list or in a mapping that names them. With their hours."""
    listed = None
    if scenarios is None:
        made = {BASE: grid}
    elif isinstance(scenarios, pd.DataFrame) or (arguments.is_table(scenarios) and _is_table_file(scenarios)):
        made, listed = _from_table(grid, scenarios)
    else:
        made = _from_items(grid, scenarios)
    if hours is not None and listed is not None:
        raise InputError(f"The table of scenarios has a column of hours, so leave out {Advice('hours')}.")
    return made, _hours(list(made), listed if hours is None else hours)


def _hours(names: list[str], hours: Any) -> Array:
    if hours is None:
        return np.full(len(names), _YEAR / len(names))
    if isinstance(hours, Mapping | pd.Series):
        by_name = {f"{key:.12g}" if arguments.is_number(key) else str(key): value for key, value in hours.items()}
        if by_name.keys() == set(names):
            hours = [by_name[name] for name in names]
        elif isinstance(hours, Mapping) or not isinstance(hours.index, pd.RangeIndex):
            raise InputError(f"{Advice('hours')} must name the scenarios {listing(names)}, not {listing(by_name)}.")
    given = list(hours) if isinstance(hours, Iterable) and not isinstance(hours, str) else [hours]
    figures = np.array([arguments.number("hours", figure) for figure in given])
    if len(figures) != len(names):
        raise InputError(
            f"{Advice('hours')} has {counted(len(figures), 'figure')} for {counted(len(names), 'scenario')}."
        )
    if not 0 < figures.sum() <= _LEAP_YEAR:
        raise InputError(
            f"The scenarios' hours add up to {figures.sum():g}. They are hours per year, which has {_YEAR}."
        )
    return figures


def _from_items(grid: Grid, scenarios: Any) -> dict[str, Grid]:
    if isinstance(scenarios, Sized) and not isinstance(scenarios, str):
        _check_count(grid, len(scenarios), str(Advice("scenarios")))
    if isinstance(scenarios, Mapping) and "bus" not in scenarios:  # a case and a pandapowerNet are mappings too
        named = [(str(name), item) for name, item in scenarios.items()]
    elif isinstance(scenarios, Iterable) and not isinstance(scenarios, str | Mapping):
        named = [("", item) for item in scenarios]
    else:
        named = [("", scenarios)]
    if not named:
        raise InputError(f"{Advice('scenarios')} is empty: give at least one, or leave it out.")
    made: dict[str, Grid] = {}
    for position, (name, item) in enumerate(named, 1):
        if arguments.is_number(item):
            factor = arguments.number("A load factor in scenarios", item)
            name, other = name or f"{factor:.12g}", grid.scaled(factor)
            if name in made:
                raise InputError(f"{Advice('scenarios')} has the load factor {name} twice.")
        else:
            other = _like(grid, load_grid(item))
            name = name or (other.name if other.name not in made else f"{other.name} ({position})")
        made[name] = other
    return made


def _check_count(grid: Grid, count: int, where: str) -> None:
    """Each scenario keeps its own loads and voltages, so a small table could fill the memory."""
    most = min(limits.SCENARIOS, max(limits.SCENARIO_BUSES // len(grid.buses), 100))
    if count > most:
        raise InputError(
            f"{where} has {count:,} scenarios, and the limit on a grid of {len(grid.buses):,} buses is {most:,}. "
            f"Group like hours into one scenario, and give its {Advice('hours')}."
        )


def _is_table_file(path: Any) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def _like(grid: Grid, other: Grid) -> Grid:
    differing = set(grid.buses.label.tolist()) ^ set(other.buses.label.tolist())
    if differing:
        raise InputError(
            f"The scenario {other.name} must have the same energised buses as {grid.name}, but only one of them has "
            f"{listing(sorted(differing, key=str))}."
        )
    return other.rebased(grid.base_mva)


def _from_table(grid: Grid, source: Any) -> tuple[dict[str, Grid], Array | None]:
    """Each row gives a bus's load. Other buses keep theirs, and generation follows the total."""
    table = read_table(source, _COLUMNS)
    if not {"p_mw", "q_mvar"} & table.columns.keys():
        table.faults.append("no column 'p_mw' and no column 'q_mvar'")
    if not table.places:
        table.faults.append("it lists no scenario")
    _check_count(grid, len(set(table.columns["scenario"].tolist())), table.where)
    rows = bus_rows(grid, table)
    which, names = groups(table, "scenario")
    for position, first in repeats(np.where((rows >= 0) & (names[which] != ""), which * len(grid.buses) + rows, -1)):
        add_fault(table, position, f"this scenario has bus {grid.buses.label[rows[position]]} in {table.places[first]}")
    p, q = (numbers(table, name, np.nan) / grid.base_mva for name in ("p_mw", "q_mvar"))
    hours = _listed_hours(table, which, names) if "hours" in table.columns else None
    raise_together(table.where, table.faults)
    made, total = {}, grid.nodes.load.real.sum()
    for index, listed in pd.Series(which).groupby(which).indices.items():
        load = grid.bus_load.copy()
        for part, given in ((load.real, p[listed]), (load.imag, q[listed])):
            part[rows[listed]] = np.where(np.isnan(given), part[rows[listed]], given)
        loaded = grid.with_bus_load(load)
        followed = grid.scaled(loaded.nodes.load.real.sum() / total if total > 0 else 1.0)
        made[str(names[index])] = replace(loaded, generators=followed.generators)
    return made, hours


def _listed_hours(table: Table, which: Array, names: Array) -> Array:
    """A scenario's hours stand in one of its rows, or alike in several."""
    by_scenario = pd.Series(numbers(table, "hours", np.nan)).groupby(which)
    least, most = by_scenario.min().to_numpy(), by_scenario.max().to_numpy()
    for name, low, high in zip(names, least, most, strict=True):
        if np.isnan(low):
            table.faults.append(f"the scenario {quoted(name)} has no hours")
        elif low != high:
            table.faults.append(f"the scenario {quoted(name)} has both {low:g} and {high:g} hours")
    return least
