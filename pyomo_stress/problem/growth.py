"""The direction in which ``margin`` lets the load grow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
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


@dataclass(frozen=True, eq=False)
class Direction:
    buses: Array | None = None  # labels; by default the load grows everywhere
    added: Array | None = None  # complex, per unit of the factor; by default each bus's own load

    def growth(self, grid: Grid) -> Growth:
        """Generation follows the total load, each source in proportion to its output. The references cover the rest.

        ``grid`` may have other loads than the one that was read for, and may have lost buses by an outage.
        """
        output = grid.sum_by_node(grid.generators.power.real)
        if self.buses is None:
            return Growth(grid.nodes.load, output)
        rows = pd.Index(grid.buses.label).get_indexer(pd.Index(self.buses))
        added = grid.bus_load[rows] if self.added is None else self.added
        load, total = np.zeros(len(grid.nodes), dtype=complex), grid.nodes.load.real.sum()
        np.add.at(load, grid.buses.node[rows[rows >= 0]], added[rows >= 0])
        return Growth(load, output * (load.real.sum() / total if total > 0 else 0.0))


def make_growth(grid: Grid, direction: Any) -> Growth:
    return read_direction(grid, direction).growth(grid)


def read_direction(grid: Grid, given: Any) -> Direction:
    direction = Direction() if given is None else _listed(grid, given)
    growth, name = direction.growth(grid), Advice("direction")
    if given is None and not (growth.load.any() or growth.generation[~grid.reference].any()):
        raise InputError(f"{grid.name} has no load to grow. Give a {name}, with MW and MVAr for some buses.")
    if given is not None and not growth.load.any():
        raise InputError(f"{name} adds no load: the buses that it lists have none, or its MW and MVAr are all zero.")
    return direction


def _listed(grid: Grid, direction: Any) -> Direction:
    table = _as_table(direction)
    if not table.places:
        table.faults.append("it lists no bus")
    rows = bus_rows(grid, table)
    for position, _ in repeats(rows):
        add_fault(table, position, f"bus {grid.buses.label[rows[position]]} is listed twice")
    added = numbers(table, "p_mw", 0.0) + 1j * numbers(table, "q_mvar", 0.0)
    raise_together(table.where, table.faults)
    return Direction(grid.buses.label[rows], None if len(table.columns) == 1 else added / grid.base_mva)


def _as_table(direction: Any) -> Table:
    if arguments.is_table(direction):
        return read_table(direction, _COLUMNS)
    if isinstance(direction, Mapping):
        pairs = np.array([_power(bus, power) for bus, power in direction.items()]).reshape(-1, 2)
        columns = {"bus": np.fromiter(direction, dtype=object), "p_mw": pairs[:, 0], "q_mvar": pairs[:, 1]}
        return Table(str(Advice("direction")), [""] * len(pairs), columns, [])
    if isinstance(direction, pd.Series) and direction.name != "bus":
        raise InputError(
            f"{Advice('direction')} is a Series, whose values could be buses or MW. Give a list, a dict or a DataFrame."
        )
    if not isinstance(direction, Iterable):
        raise InputError(
            f"{Advice('direction')} must be a list of buses, a mapping from buses to (MW, MVAr), or a table, "
            f"not {direction!r}."
        )
    given = np.asarray(direction).ravel().tolist() if hasattr(direction, "ndim") else list(direction)
    return Table(str(Advice("direction")), [""] * len(given), {"bus": np.fromiter(given, dtype=object)}, [])


def _power(bus: object, power: Any) -> tuple[float, float]:
    """A lone number is active power."""
    try:
        return arguments.pair("direction", (power, 0.0) if arguments.is_number(power) else power)
    except InputError:
        raise InputError(
            f"{Advice('direction')} must give bus {bus} its MW or a pair (MW, MVAr), not {power!r}."
        ) from None
