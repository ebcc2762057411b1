"""The direction in which ``margin`` lets the load grow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, raise_together
from pyomo_stress.files.tables import Column, Table, read_table
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.continuation import Growth
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, numbers, repeats

_COLUMNS = (
    Column("bus", "bus", required=True),
    Column("p_mw", "number", aliases=("p", "pd")),
    Column("q_mvar", "number", aliases=("q", "qd")),
)


def make_growth(grid: Grid, direction: Any) -> Growth:
    """Generation follows the total load, each source in proportion to its output. The references cover the rest."""
    output = grid.sum_by_node(grid.generators.power.real)
    if direction is None:
        if not (grid.nodes.load.any() or output[~grid.reference].any()):
            raise InputError(f"{grid.name} has no load to grow. Give a direction, with MW and MVAr for some buses.")
        return Growth(grid.nodes.load, output)
    load, total = _load_growth(grid, direction), grid.nodes.load.real.sum()
    if not load.any():
        raise InputError("direction adds no load: the buses that it lists have none, or its MW and MVAr are all zero.")
    return Growth(load, output * (load.real.sum() / total if total > 0 else 0.0))


def _load_growth(grid: Grid, direction: Any) -> Array:
    table = _as_table(direction)
    if not table.places:
        table.faults.append("it lists no bus")
    rows = bus_rows(grid, table)
    for position, _ in repeats(rows):
        add_fault(table, position, f"bus {grid.buses.label[rows[position]]} is listed twice")
    added = numbers(table, "p_mw", 0.0) + 1j * numbers(table, "q_mvar", 0.0)
    raise_together(table.where, table.faults)
    nodes, load = grid.buses.node[rows], np.zeros(len(grid.nodes), dtype=complex)
    if len(table.columns) == 1:
        load[nodes] = grid.nodes.load[nodes]
    else:
        np.add.at(load, nodes, added / grid.base_mva)
    return load


def _as_table(direction: Any) -> Table:
    if arguments.is_table(direction):
        return read_table(direction, _COLUMNS)
    if isinstance(direction, Mapping):
        pairs = np.array([_power(bus, power) for bus, power in direction.items()]).reshape(-1, 2)
        columns = {"bus": np.fromiter(direction, dtype=object), "p_mw": pairs[:, 0], "q_mvar": pairs[:, 1]}
        return Table("direction", [""] * len(pairs), columns, [])
    if isinstance(direction, pd.Series) and direction.name != "bus":
        raise InputError(
            "direction is a Series, whose values could be buses or MW. Give a list, a dict or a DataFrame."
        )
    if not isinstance(direction, Iterable):
        raise InputError(
            f"direction must be a list of buses, a mapping from buses to (MW, MVAr), or a table, not {direction!r}."
        )
    given = np.asarray(direction).ravel().tolist() if hasattr(direction, "ndim") else list(direction)
    return Table("direction", [""] * len(given), {"bus": np.fromiter(given, dtype=object)}, [])


def _power(bus: object, power: Any) -> tuple[float, float]:
    """A lone number is active power."""
    try:
        return arguments.pair("direction", (power, 0.0) if arguments.is_number(power) else power)
    except InputError:
        raise InputError(f"direction must give bus {bus} its MW or a pair (MW, MVAr), not {power!r}.") from None
