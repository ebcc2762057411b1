"""Checks that the users' tables share."""

import unicodedata

import numpy as np
import pandas as pd

from pyomo_stress.files.tables import Table
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.lookup import find_buses, loose
from pyomo_stress.grid.model import Array, Grid


def bus_rows(grid: Grid, table: Table) -> Array:
    """Each row's place in ``grid.buses``; -1, with a fault in the table, if it has none."""
    rows, faults = find_buses(grid, table.columns["bus"])
    for position, fault in faults.items():
        if str(table.columns["bus"][position]) or not any(f.startswith(table.places[position]) for f in table.faults):
            add_fault(table, position, fault)
    return rows


def add_fault(table: Table, position: int, fault: str) -> None:
    place = table.places[position]
    table.faults.append(f"{place}: {fault}" if place else fault)


def numbers(table: Table, name: str, default: Array | float) -> Array:
    """A column, with the default in its blanks, or in its place if the table lacks it."""
    given = table.columns.get(name, np.full(len(table.places), np.nan))
    for position in np.flatnonzero(np.isinf(given)).tolist():
        add_fault(table, position, f"{name} must be finite")
    return np.where(np.isfinite(given), given, default)


def repeats(keys: Array) -> list[tuple[int, int]]:
    """Each position whose key came before, with the position where it first stood. Negative keys are passed over."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    again = np.flatnonzero((first[which] != np.arange(len(keys))) & (keys >= 0))
    return [(int(position), int(first[which[position]])) for position in again]


def groups(table: Table, column: str) -> tuple[Array, Array]:
    """Each row's scenario or outage, and their names. A slip in a name would split one into two milder ones."""
    # Differences that nobody can see are none. Those that show could be meant, so the user decides.
    tidied = [" ".join(unicodedata.normalize("NFC", name).split()) for name in table.columns[column].tolist()]
    which, names = pd.factorize(np.array(tidied, dtype=object))
    first_row = np.unique(which, return_index=True)[1]
    alike = pd.factorize(np.array([loose(name).rstrip(".") for name in names], dtype=object))[0]
    for one, other in repeats(alike):
        add_fault(
            table,
            first_row[one],
            f"the {column} {quoted(names[one])} is nearly {quoted(names[other])} of {table.places[first_row[other]]}. "
            "Spell them alike, or give them clearly different names",
        )
    return which, names
