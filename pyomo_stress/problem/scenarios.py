"""Scenarios: the same grid at other loads."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.files.tables import Column, Table, read_table
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.lookup import loose
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, numbers, repeats

BASE = "base"
_COLUMNS = (
    Column("scenario", "text", required=True),
    Column("bus", "bus", required=True),
    Column("p_mw", "number", aliases=("p", "pd")),
    Column("q_mvar", "number", aliases=("q", "qd")),
)


def make_scenarios(grid: Grid, scenarios: Any) -> dict[str, Grid]:
    """From a table, or from load factors and grids in a list or in a mapping that names them."""
    if scenarios is None:
        return {BASE: grid}
    if isinstance(scenarios, pd.DataFrame) or (arguments.is_table(scenarios) and _is_table_file(scenarios)):
        return _from_table(grid, scenarios)
    if isinstance(scenarios, Mapping) and "bus" not in scenarios:  # a case and a pandapowerNet are mappings too
        named = [(str(name), item) for name, item in scenarios.items()]
    elif isinstance(scenarios, Iterable) and not isinstance(scenarios, str | Mapping):
        named = [("", item) for item in scenarios]
    else:
        named = [("", scenarios)]
    if not named:
        raise InputError("scenarios is empty: give at least one, or leave it out.")
    made: dict[str, Grid] = {}
    for position, (name, item) in enumerate(named, 1):
        if arguments.is_number(item):
            factor = arguments.number("A load factor in scenarios", item)
            name, other = name or f"{factor:.12g}", grid.scaled(factor)
            if name in made:
                raise InputError(f"scenarios has the load factor {name} twice.")
        else:
            other = _like(grid, load_grid(item))
            name = name or (other.name if other.name not in made else f"{other.name} ({position})")
        made[name] = other
    return made


def _is_table_file(path: Any) -> bool:
    return Path(path).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def _like(grid: Grid, other: Grid) -> Grid:
    differing = set(grid.buses.label.tolist()) ^ set(other.buses.label.tolist())
    if differing:
        raise InputError(
            f"The scenario {other.name} must have the same energised buses as {grid.name}, but only one of them has "
            f"{listing(sorted(differing, key=str))}."
        )
    if other.base_mva == grid.base_mva:
        return other
    k, n, b, g = other.base_mva / grid.base_mva, other.nodes, other.branches, other.generators
    return replace(
        other,
        base_mva=grid.base_mva,
        nodes=replace(n, load=n.load * k, fixed_injection=n.fixed_injection * k, shunt=n.shunt * k),
        branches=replace(b, y_ff=b.y_ff * k, y_ft=b.y_ft * k, y_tf=b.y_tf * k, y_tt=b.y_tt * k),
        generators=replace(g, power=g.power * k, q_min=g.q_min * k, q_max=g.q_max * k),
        source=None,
    )


def _from_table(grid: Grid, source: Any) -> dict[str, Grid]:
    """Each row gives a bus's load. Other buses keep theirs, and generation follows the total."""
    table = read_table(source, _COLUMNS)
    if len(table.columns) == 2:
        table.faults.append("no column 'p_mw' and no column 'q_mvar'")
    if not table.places:
        table.faults.append("it lists no scenario")
    rows = bus_rows(grid, table)
    which, names = _names(table)
    for position, first in repeats(np.where((rows >= 0) & (names[which] != ""), which * len(grid.buses) + rows, -1)):
        add_fault(table, position, f"this scenario has bus {grid.buses.label[rows[position]]} in {table.places[first]}")
    p, q = (numbers(table, name, np.nan) / grid.base_mva for name in ("p_mw", "q_mvar"))
    raise_together(table.where, table.faults)
    made = {}
    for index, name in enumerate(names):
        parts = []
        for own, given in ((grid.nodes.load.real, p), (grid.nodes.load.imag, q)):
            listed = (which == index) & ~np.isnan(given)
            nodes, part = grid.buses.node[rows[listed]], own.copy()
            part[nodes] = 0
            np.add.at(part, nodes, given[listed])
            parts.append(part)
        total = grid.nodes.load.real.sum()
        followed = grid.scaled(parts[0].sum() / total if total > 0 else 1.0)
        made[str(name)] = replace(followed, nodes=replace(grid.nodes, load=parts[0] + 1j * parts[1]))
    return made


def _names(table: Table) -> tuple[Array, Array]:
    """Each row's scenario, and their names. A slip in a name would split a scenario into two milder ones."""
    # Differences that nobody can see are none. Those that show could be meant, so the user decides.
    tidied = [" ".join(unicodedata.normalize("NFC", name).split()) for name in table.columns["scenario"].tolist()]
    which, names = pd.factorize(np.array(tidied, dtype=object))
    first_row = np.unique(which, return_index=True)[1]
    alike = pd.factorize(np.array([loose(name).rstrip(".") for name in names], dtype=object))[0]
    for one, other in repeats(alike):
        add_fault(
            table,
            first_row[one],
            f"the scenario {quoted(names[one])} is nearly {quoted(names[other])} of {table.places[first_row[other]]}. "
            "Spell them alike, or give them clearly different names",
        )
    return which, names
