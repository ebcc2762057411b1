"""The tables of a PSS/E case, whether they came from RAW or RAWX."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, listing
from pyomo_stress.files.text import plain, quoted
from pyomo_stress.grid.model import Array

LOAD_BUS, SWING, ISOLATED = 1, 3, 4
REQUIRED = None
_HUGE = 1e25


@dataclass(frozen=True, eq=False)
class Table:
    """Fields as they are written, by name. An empty or missing one takes the default that its reader gives."""

    name: str
    where: str  # the start of a message, up to the number of a line or row
    places: Sequence[Sequence[int]]  # for each record the numbers of its lines, or of its row, from 0
    columns: dict[str, Sequence[str]]
    positions: dict[str, tuple[int, int]] = field(default_factory=dict)  # in RAW, each field's line and place on it

    def __len__(self) -> int:
        return len(self.places)

    def take(self, chosen: Array) -> Table:
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen).tolist()
        columns: dict[str, Sequence[str]] = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(self.name, self.where, [self.places[row] for row in rows], columns, self.positions)

    def place(self, row: int, name: str) -> int:
        lines = self.places[row]
        return lines[min(self.positions.get(name, (0, 0))[0], len(lines) - 1)]

    def refuse(self, faulty: Array, name: str, fault: str) -> None:
        """Raise for the first faulty record. ``{}`` in ``fault`` stands for its field ``name``."""
        if faulty.any():
            row = int(np.argmax(faulty))
            cell = quoted(self.texts(name)[row].strip())
            raise InputError(f"{self.where} {self.place(row, name) + 1}: {fault.replace('{}', cell)}.")

    def texts(self, name: str, default: str = "") -> list[str]:
        if name not in self.columns:
            return [default] * len(self)
        return [unquoted(cell).rstrip() or default for cell in self.columns[name]]

    def numbers(self, name: str, default: Any = 0.0) -> Array:
        """``default`` is a number, one for each record, or REQUIRED."""
        values = self.limits(name, default)
        self.refuse(np.isinf(values), name, f"{{}} is too large for {name.upper()}")
        return values

    def limits(self, name: str, default: Any = 0.0) -> Array:
        """Numbers that may be infinite, for which programs write their largest float."""
        cells = self.columns.get(name, [""] * len(self))
        try:
            values, blank = np.fromiter(map(float, cells), float, len(cells)), np.zeros(len(cells), dtype=bool)
        except ValueError:
            values = np.array([number(cell) if cell else 0.0 for cell in cells], dtype=float)
            blank = np.array([not cell for cell in cells], dtype=bool)
        self.refuse(np.isnan(values), name, f"{{}} is not a number, as {name.upper()} must be")
        values[np.abs(values) < 1 / _HUGE] *= 0
        values[np.abs(values) > _HUGE] *= np.inf
        if default is REQUIRED:
            self.refuse(blank, name, f"{name.upper()} is missing")
            return values
        return np.where(blank, default, values)

    def complex(self, real: str, imaginary: str) -> Array:
        return self.numbers(real) + 1j * self.numbers(imaginary)

    def positive(self, name: str, default: Any = REQUIRED) -> Array:
        values = self.numbers(name, default)
        self.refuse(values <= 0, name, f"{name.upper()} must be positive, not {{}}")
        return values

    def integers(self, name: str, default: Any = 0, among: range = range(-(10**9), 10**9)) -> Array:
        values = self.numbers(name, default)
        wanted = f"from {among[0]} to {among[-1]}" if len(among) < 1000 else "a whole number of at most nine digits"
        wrong = (values % 1 != 0) | (values < among[0]) | (values > among[-1])
        self.refuse(wrong, name, f"{name.upper()} is {{}}, and must be {wanted}")
        return values.astype(np.int64)


def unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"" else cell


def number(cell: str) -> float:
    """NaN for what is none. Fortran writes 1.0D-3."""
    try:
        return float(unquoted(cell).lower().replace("d", "e"))
    except ValueError:
        return np.nan


@dataclass(eq=False)
class Case:
    where: str
    header: Table
    revision: int
    tables: dict[str, Table]
    ends: dict[str, int] = field(default_factory=dict)  # in RAW, the line that closes each section
    notes: list[str] = field(default_factory=list)

    @cached_property
    def base_mva(self) -> float:
        return float(self.header.positive("sbase", 100)[0])

    @cached_property
    def numbers(self) -> Array:
        """Of the buses."""
        bus = self.tables["bus"]
        if not len(bus):
            raise InputError(f"{self.end_of('bus')}: the case has no buses.")
        numbers = bus.integers("ibus", REQUIRED)
        wrong = np.ones(len(bus), dtype=bool)
        wrong[np.unique(numbers, return_index=True)[1]] = False
        bus.refuse(wrong | (numbers < 1), "ibus", "the bus number {} is a duplicate, or not valid")
        return numbers

    @cached_property
    def kinds(self) -> Array:
        return np.abs(self.tables["bus"].integers("ide", LOAD_BUS, range(-ISOLATED, ISOLATED + 1)))

    @cached_property
    def base_kv(self) -> Array:
        return self.tables["bus"].numbers("baskv")

    @cached_property
    def voltage(self) -> Array:
        """As saved, and NaN where that is no voltage in per unit."""
        bus = self.tables["bus"]
        magnitude = bus.numbers("vm", 1)
        return np.where((magnitude > 0) & (magnitude < 3), magnitude, np.nan) * np.exp(
            1j * np.deg2rad(bus.numbers("va"))
        )

    @cached_property
    def _by_number(self) -> Array:
        return np.argsort(self.numbers)

    def find_buses(self, table: Table, name: str) -> Array:
        """The row in the bus table of each record's bus, -1 if it has none. A minus sign marks a metered end."""
        numbers = np.abs(table.integers(name))
        at = np.searchsorted(self.numbers, numbers, sorter=self._by_number)
        rows = self._by_number[np.minimum(at, len(self.numbers) - 1)]
        return np.where(self.numbers[rows] == numbers, rows, -1)

    def buses(self, table: Table, name: str = "ibus") -> Array:
        rows = self.find_buses(table, name)
        table.refuse(rows < 0, name, f"{name.upper()} is {{}}, an unknown bus")
        return rows

    def end_of(self, section: str) -> str:
        """The start of a message about a whole section."""
        if section in self.ends:
            return f"{self.where}, line {self.ends[section] + 1}"
        return f"{self.header.where} 1" if self.header.positions else f'{self.where}, table "{section}"'

    def note(self, what: str, names: Iterable[object]) -> None:
        self.notes.append(f"{what} ({listing(plain(name).strip() for name in names)}).")

    def in_service(self, name: str, status: str = "stat", default: int = 1) -> Table:
        table = self.tables[name]
        return table.take(table.integers(status, default) != 0)

    def labels(self, table: Table, pattern: str, *fields: str) -> Array:
        """For every record, from its bus numbers and, in the last of the ``fields``, its identifier."""
        numbers = (np.abs(table.integers(name)).tolist() for name in fields[:-1])
        return distinct(map(pattern.format, *numbers, table.texts(fields[-1], "1")))


def distinct(labels: Iterable[str]) -> Array:
    """Files do repeat a circuit's identifier, and mean two circuits."""
    seen: Counter[str] = Counter()
    result = []
    for text in labels:
        label = text if text.isprintable() else plain(text)
        seen[label] += 1
        result.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return np.array(result, dtype=str)
