"""Checks that the tables with one row per bus share."""

import numpy as np

from pyomo_stress.files.tables import Table
from pyomo_stress.grid.lookup import find_buses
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
