"""Disturbances: how the loads change in the course of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, raise_together, warn
from pyomo_stress.files.tables import Column, Table, read_table
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, numbers, repeats

_COLUMNS = (
    Column("step", "number", required=True),
    Column("bus", "bus"),
    Column("factor", "number", aliases=("load_factor",)),
    Column("p_mw", "number", aliases=("p", "pd")),
    Column("q_mvar", "number", aliases=("q", "qd")),
)

Changes = Iterator[tuple[int, Grid]]  # each step at which the loads change, in order, and the grid from then on


def load_changes(
    grid: Grid, steps: int, jump: Any, jump_at: Any, profile: Any, random: np.random.Generator
) -> Callable[[], Changes]:
    """The changes are made on demand, since a fine profile's grids could not all be kept."""
    if (jump := arguments.number("jump", jump)) > 1:
        raise InputError(f"{Advice('jump')} is a fraction of each load, such as 0.4, and at most 1, not {jump:g}.")
    if jump and profile is not None:
        raise InputError(f"Give either {Advice('jump')} or {Advice('profile')}, not both.")
    if jump_at is not None and not jump:
        raise InputError(f"{Advice('jump_at')} is the step of a load jump, so it needs {Advice('jump')}.")
    if profile is not None:
        return _Profile.read(grid, profile, steps).changes
    if not jump:
        return lambda: iter(())
    at = steps // 2 if jump_at is None else arguments.count("jump_at", jump_at)
    if at >= steps:
        raise InputError(f"{Advice('jump_at')} is {at}, but the last step is {steps - 1}.")
    factor = 1 + random.uniform(-jump, jump, len(grid.nodes))
    jumped = grid.with_bus_load(grid.bus_load * factor[grid.buses.node])
    return lambda: iter([(at, replace(jumped, nodes=replace(grid.nodes, load=grid.nodes.load * factor)))])


@dataclass(frozen=True, eq=False)
class _Profile:
    """A table's rows. Each holds from its step until another replaces it, and generation follows the total load."""

    grid: Grid
    step: Array
    bus: Array  # a row of grid.buses, -1 for every bus
    factor: Array  # NaN where blank, as are the next two
    p: Array
    q: Array

    @classmethod
    def read(cls, grid: Grid, source: Any, steps: int) -> _Profile:
        table = read_table(source, _COLUMNS)
        if not table.places:
            table.faults.append("it lists no step")
        if not {"factor", "p_mw", "q_mvar"} & set(table.columns):
            raise_together(table.where, ["no column 'factor', 'p_mw' or 'q_mvar'", *table.faults])
        step, factor, p, q = (numbers(table, name, np.nan) for name in ("step", "factor", "p_mw", "q_mvar"))
        named, bus = _buses(grid, table)
        scaled, set_outright = ~np.isnan(factor), ~np.isnan(p) | ~np.isnan(q)
        whole = (step >= 0) & (step == np.round(step))
        unread = np.isin(table.places, [fault.partition(":")[0] for fault in table.faults])
        for faulty, fault in (
            (~whole & ~np.isnan(step), "step must be a whole number, zero or more"),
            (factor < 0, "factor must not be negative"),
            (scaled & set_outright, "give either factor, or p_mw and q_mvar"),
            (~scaled & ~set_outright & ~unread, "it gives no factor, p_mw or q_mvar"),
            (set_outright & ~named, "p_mw and q_mvar need a bus"),
        ):
            for position in np.flatnonzero(faulty).tolist():
                add_fault(table, position, fault)
        keys = np.where(whole & (named == (bus >= 0)), step * (len(grid.buses) + 1) + bus + 1, -1)
        for position, first in repeats(keys):
            add_fault(table, position, f"{table.places[first]} already sets this load at step {step[position]:g}")
        raise_together(table.where, table.faults)
        if step.max() >= steps:
            warn(f"{table.where} goes on to step {step.max():g}, but the run ends at step {steps - 1}.")
        order = np.lexsort((bus, step))  # a bus's own row comes after one for every bus, and so wins
        order = order[step[order] < steps]
        return cls(grid, step[order], bus[order], factor[order], p[order] / grid.base_mva, q[order] / grid.base_mva)

    def changes(self) -> Changes:
        grid, buses = self.grid, len(self.grid.buses)
        internal = grid.first_bus < 0  # such a node's load follows the rows for every bus
        base = np.concatenate([grid.bus_load, grid.nodes.load[internal]])
        load, total = base.copy(), base.real.sum()
        for row, (step, bus) in enumerate(zip(self.step.tolist(), self.bus.tolist(), strict=True)):
            where = slice(None) if bus < 0 else bus
            if not np.isnan(self.factor[row]):
                load[where] = base[where] * self.factor[row]
            for part, given in ((load.real, self.p[row]), (load.imag, self.q[row])):
                if not np.isnan(given):
                    part[where] = given
            if row + 1 == len(self.step) or self.step[row + 1] != step:
                followed = grid.scaled(load.real.sum() / total if total > 0 else 1.0)
                at_nodes = np.zeros(len(internal), dtype=complex)
                at_nodes[internal] = load[buses:]
                yield int(step), replace(followed, nodes=replace(grid.nodes, load=at_nodes)).with_bus_load(load[:buses])


def _buses(grid: Grid, table: Table) -> tuple[Array, Array]:
    """Which rows name a bus, and its row in the grid's buses."""
    given = table.columns.get("bus", np.full(len(table.places), "", dtype=object))
    named = np.array([cell != "" for cell in given], dtype=bool)
    bus = np.full(len(given), -1)
    if named.any():
        places = np.array(table.places)[named].tolist()
        bus[named] = bus_rows(grid, Table(table.where, places, {"bus": given[named]}, table.faults))
    return named, bus
