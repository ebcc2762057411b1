"""The voltage band of each bus."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.files.tables import Column, read_table
from pyomo_stress.grid.model import Array, Columns, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, numbers, repeats

_DEFAULT = 0.05
_HIGHEST = 5.0  # p.u.; more than this is kV or per cent
_COLUMNS = (
    Column("bus", "bus", required=True),
    Column("v_min_pu", "number", aliases=("v_min", "min_vm_pu")),
    Column("v_max_pu", "number", aliases=("v_max", "max_vm_pu")),
)


@dataclass(frozen=True, eq=False)
class Band(Columns):
    """One entry for each of the grid's buses."""

    v_min: Array
    v_max: Array


def make_band(grid: Grid, band: Any, name: str = "band", default: Band | None = None) -> Band:
    """From a width, a (min, max) pair or a table. What they leave open is the default, or else the case's own."""
    own = default or Band(
        np.where(np.isnan(grid.buses.v_min), 1 - _DEFAULT, grid.buses.v_min),
        np.where(np.isnan(grid.buses.v_max), 1 + _DEFAULT, grid.buses.v_max),
    )
    if band is None:
        made = own
    elif arguments.is_table(band):
        made = _from_table(grid, band, own)
    else:
        low, high = _limits(name, band)
        made = Band(np.full(len(grid.buses), low), np.full(len(grid.buses), high))
    _check_not_empty(grid, made, name)
    return made


def node_limits(band: Band, bus_node: Array, nodes: int) -> tuple[Array, Array]:
    """What all of a node's buses allow. A node without a bus has no limits."""
    v_min, v_max, live = np.full(nodes, -np.inf), np.full(nodes, np.inf), bus_node >= 0
    np.maximum.at(v_min, bus_node[live], band.v_min[live])
    np.minimum.at(v_max, bus_node[live], band.v_max[live])
    return v_min, v_max


def _limits(name: str, band: Any) -> tuple[float, float]:
    if arguments.is_number(band):
        width = arguments.number(name, band, positive=True)
        if width >= 1:
            raise InputError(f"{Advice(name)} is a fraction below 1, such as 0.05 for ±5%, not {width:g}.")
        return 1 - width, 1 + width
    low, high = arguments.pair(name, band)
    if not 0 <= low < high <= _HIGHEST:
        raise InputError(
            f"{Advice(name)} must be (min, max) in per unit with min below max, such as (0.95, 1.05), not {band}."
        )
    return low, high


def _from_table(grid: Grid, source: Any, default: Band) -> Band:
    table = read_table(source, _COLUMNS)
    if len(table.columns) == 1:
        table.faults.append("no column 'v_min_pu' and no column 'v_max_pu'")
    rows = bus_rows(grid, table)
    low, high = numbers(table, "v_min_pu", default.v_min[rows]), numbers(table, "v_max_pu", default.v_max[rows])
    for position, first in repeats(rows):
        add_fault(table, position, f"bus {grid.buses.label[rows[position]]} is also in {table.places[first]}")
    for position in np.flatnonzero((rows >= 0) & ~((low >= 0) & (low <= high) & (high <= _HIGHEST))).tolist():
        add_fault(table, position, f"{low[position]:g} to {high[position]:g} is no band from min to max in per unit")
    raise_together(table.where, table.faults)
    v_min, v_max = default.v_min.copy(), default.v_max.copy()
    v_min[rows], v_max[rows] = low, high
    return Band(v_min, v_max)


def _check_not_empty(grid: Grid, band: Band, name: str) -> None:
    v_min, v_max = node_limits(band, grid.buses.node, len(grid.nodes))
    empty = ((v_min > v_max) & ~grid.regulated)[grid.buses.node]
    if empty.any():
        raise InputError(
            f"The {name.replace('_', ' ')} is empty at buses {listing(grid.buses.label[empty])}: the least voltage is "
            "above the greatest, at the bus itself or at one that a closed switch joins to it."
        )
