"""Candidate sites, and the device that each would get."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, one_of, raise_together, suggestion
from pyomo_stress.files.tables import Column, Table, read_table
from pyomo_stress.grid.model import Array, Columns, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.rows import add_fault, bus_rows, numbers, repeats

_LARGEST_MVAR = 1e9
KINDS = ("statcom", "capacitor", "reactor")
_COLUMNS = (
    Column("bus", "bus", required=True),
    Column("q_min_mvar", "number", aliases=("q_min",)),
    Column("q_max_mvar", "number", aliases=("q_max",)),
    Column("step_mvar", "number"),
    Column("kind", "text"),
    Column("existing", "flag"),
    Column("fixed_cost", "money"),
    Column("cost_per_mvar", "money"),
)


@dataclass(frozen=True, eq=False)
class Sites(Columns):
    """In per unit, in the order of the grid's buses."""

    bus: Array  # a row of grid.buses
    label: Array
    q_min: Array
    q_max: Array
    step: Array  # zero where the output is continuous
    kind: Array
    existing: Array
    fixed_cost: Array  # zero for an existing device, as is the next
    unit_cost: Array

    @property
    def shunt(self) -> Array:
        return self.kind != "statcom"

    @property
    def largest_capacity(self) -> float:
        return float(np.maximum(-self.q_min, self.q_max).max(initial=0))

    @property
    def priced(self) -> bool:
        return bool(self.fixed_cost.any() or self.unit_cost.any())


@dataclass(frozen=True)
class Device:
    """What a new device is wherever the table of candidates does not say."""

    kind: str = KINDS[0]
    step_mvar: float = 0.0
    fixed_cost: float = 0.0
    cost_per_mvar: float = 0.0


def make_device(kind: Any, **amounts: Any) -> Device:
    kind = KINDS[0] if kind is None else one_of("kind", kind.strip().lower() if isinstance(kind, str) else kind, KINDS)
    return Device(kind, **{name: arguments.number(name, value) for name, value in amounts.items() if value is not None})


def make_sites(grid: Grid, scenarios: Iterable[Grid], candidates: Any, capacity_mvar: Any, device: Device) -> Sites:
    low, high = _capacity(grid, capacity_mvar)
    loads, usual = _load_buses(grid, scenarios)
    if candidates is None:
        rows = np.flatnonzero(usual)
        table = Table("The devices", [""] * len(rows), {}, [])
    else:
        table = _as_table(candidates)
        rows = bus_rows(grid, table)
        _check_buses(grid, table, rows, loads)
    existing, base = table.columns.get("existing", np.zeros(len(rows), dtype=bool)), grid.base_mva
    kind = _kinds(table, np.where(existing, KINDS[0], device.kind))
    q_min = numbers(table, "q_min_mvar", np.where(kind == "capacitor", max(low, 0), low))
    q_max = numbers(table, "q_max_mvar", np.where(kind == "reactor", min(high, 0), high))
    step, fixed, unit = (
        _amounts(table, name, np.where(existing, 0.0, getattr(device, name)))
        for name in ("step_mvar", "fixed_cost", "cost_per_mvar")
    )
    _check_ranges(table, kind, q_min, q_max, step)
    raise_together(table.where, list(dict.fromkeys(table.faults)))
    fixed, unit = np.where(existing, 0, fixed), np.where(existing, 0, unit)
    sites = Sites(
        rows, grid.buses.label[rows], q_min / base, q_max / base, step / base, kind, existing, fixed, unit * base
    )
    return sites.take(np.argsort(rows))


def whole_steps(q_min: Array, q_max: Array, step: Array) -> tuple[Array, Array]:
    """The fewest and the most steps within a range, forgiving the rounding of a limit that is a whole step."""
    return np.ceil(q_min / step - 1e-9), np.floor(q_max / step + 1e-9)


def _load_buses(grid: Grid, scenarios: Iterable[Grid]) -> tuple[Array, Array]:
    """The buses that no source regulates in one scenario at least, and those of them that speak for a node there."""
    loads, usual = np.zeros((2, len(grid.buses)), dtype=bool)
    index = pd.Index(grid.buses.label)
    for scenario in scenarios:
        same = scenario.buses.label is grid.buses.label
        node = scenario.buses.node[slice(None) if same else pd.Index(scenario.buses.label).get_indexer(index)]
        free, first = ~scenario.regulated[node], np.unique(node, return_index=True)[1]
        loads |= free
        usual[first] |= free[first]
    return loads, usual


def _capacity(grid: Grid, capacity_mvar: Any) -> tuple[float, float]:
    if capacity_mvar is None:
        size = 0.5 * np.abs(grid.injection.imag[~grid.regulated]).max(initial=0) * grid.base_mva
        return -size, size
    if arguments.is_number(capacity_mvar):
        high = arguments.number("capacity_mvar", capacity_mvar)
        low = -high
    else:
        low, high = arguments.pair("capacity_mvar", capacity_mvar)
    if max(-low, high) > _LARGEST_MVAR:
        raise InputError(f"{Advice('capacity_mvar')} above {_LARGEST_MVAR:g} cannot be solved with.")
    if low > high:
        raise InputError(f"{Advice('capacity_mvar')} has q_min above q_max: {low:g} > {high:g} MVAr.")
    return low, high


def _as_table(candidates: Any) -> Table:
    if isinstance(candidates, str) and candidates.strip().lower() == "none":
        candidates = []
    if arguments.is_table(candidates):
        table = read_table(candidates, _COLUMNS)
        if not table.places:
            table.faults.append("it lists no bus")
        return table
    if not isinstance(candidates, Iterable) or isinstance(candidates, Mapping):
        raise InputError(
            f"{Advice('candidates')} must be a list of buses, a DataFrame or a table file, not {candidates!r}."
        )
    given = candidates.values.tolist() if hasattr(candidates, "values") else list(candidates)
    return Table(str(Advice("candidates")), [""] * len(given), {"bus": np.fromiter(given, dtype=object)}, [])


def _check_buses(grid: Grid, table: Table, rows: Array, loads: Array) -> None:
    label = grid.buses.label
    for position in np.flatnonzero((rows >= 0) & ~loads[rows]).tolist():
        fault = f"bus {label[rows[position]]} is regulated: a source holds its voltage, so a device there has no effect"
        add_fault(table, position, fault)
    for position, _ in repeats(rows):
        add_fault(table, position, f"bus {label[rows[position]]} is listed twice")


def _kinds(table: Table, default: Array) -> Array:
    given = table.columns.get("kind", np.full(len(table.places), ""))
    kind = np.where(given == "", default, np.char.lower(given))
    for position in np.flatnonzero(~np.isin(kind, KINDS)).tolist():
        text = str(given[position])
        add_fault(table, position, f"unknown kind {text!r}: choose from {', '.join(KINDS)}.{suggestion(text, KINDS)}")
    return kind


def _amounts(table: Table, name: str, default: Array) -> Array:
    values = numbers(table, name, default)
    for position in np.flatnonzero(values < 0).tolist():
        add_fault(table, position, f"{name} must not be negative")
    return values


def _check_ranges(table: Table, kind: Array, q_min: Array, q_max: Array, step: Array) -> None:
    fewest, most = whole_steps(q_min, q_max, np.where(step > 0, step, 1))
    given_as = "step_mvar" if "step_mvar" in table.columns else Advice("step_mvar")
    no_step = (step > 0) & (q_min < q_max) & ((fewest > most) | ((fewest == 0) & (most == 0)))
    for faulty, fault in (
        (np.maximum(-q_min, q_max) > _LARGEST_MVAR, f"a capacity above {_LARGEST_MVAR:g} MVAr cannot be solved with"),
        (q_min > q_max, "q_min_mvar is above q_max_mvar"),
        ((kind == "capacitor") & (q_min < 0), "a capacitor cannot absorb, so q_min_mvar must not be negative"),
        ((kind == "reactor") & (q_max > 0), "a reactor only absorbs, so q_max_mvar must not be positive"),
        (no_step | ((step > 0) & (q_min == q_max) & (fewest > most)), f"no multiple of {given_as} is in the range"),
    ):
        for position in np.flatnonzero(faulty).tolist():
            add_fault(table, position, f"{fault} ({q_min[position]:g} to {q_max[position]:g} MVAr)")
