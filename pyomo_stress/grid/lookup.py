"""Find the buses and the equipment that a user means, by label or by name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from pyomo_stress.errors import listing, suggestion
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.model import Array, Grid, Label

_WHOLE = re.compile(r"(?P<digits>[+-]?[0-9]{1,18})(?:[.,](?P<zeros>0*))?")
_SUGGESTIONS = 5  # each one scans every name


def find_buses(grid: Grid, cells: Iterable[object]) -> tuple[Array, dict[int, str]]:
    """The row in ``grid.buses`` for each cell, -1 if it has none, and a message for each position that failed.

    A label (8, 8.0, "8", "8.0") comes before a name, and a name as written before one in another case or spacing.
    Numbers are either all labels or all names.
    """
    index, cells = _Index(grid), list(cells)
    rows: list[int] = []
    faults: dict[int, str] = {}
    for position, cell in enumerate(cells):
        try:
            rows.append(index.find(cell, suggest=len(faults) < _SUGGESTIONS))
        except LookupError as error:
            rows.append(-1)
            faults[position] = str(error)
    for position, fault in _mixed_readings(grid, cells, rows).items():
        rows[position], faults[position] = -1, fault
    return np.array(rows, dtype=np.intp), dict(sorted(faults.items()))


def _mixed_readings(grid: Grid, cells: list[object], rows: list[int]) -> dict[int, str]:
    """pandapower's cases label their buses from 0 and name them from 1, so a list of names nearly passes for labels."""
    labels, names = grid.buses.label.tolist(), grid.buses.name.tolist()
    as_label: int | None = None
    as_name: dict[int, int] = {}
    for position, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        try:
            number = _whole_number(cell)
        except LookupError:  # a text label such as 1.000
            continue
        if row < 0 or number is None:
            continue
        if str(labels[row]) not in (str(number), str(cell).strip()):
            as_name[position] = number
        elif as_label is None and loose(names[row]) != str(number):  # one that is both fits either reading
            as_label = number
    if as_label is None:
        return {}
    named = [label for label, name in zip(labels, names, strict=True) if loose(name) == str(as_label)]
    other = f" (the bus named {as_label} has the label {listing(named)})" if named else ""
    return {
        position: f"labels and names are mixed: {as_label} is read as a label, but {number} is only the name of the "
        f"bus labelled {labels[rows[position]]}. Give every bus by its label{other}"
        for position, number in as_name.items()
    }


def _whole_number(cell: object) -> int | None:
    if isinstance(cell, bool | np.bool_):
        return None
    if isinstance(cell, Integral):
        return int(cell)
    if isinstance(cell, Real):
        return int(float(cell)) if float(cell).is_integer() else None
    match = _WHOLE.fullmatch(str(cell).strip())
    if match and match["zeros"] == "000" and 0 < int(match["digits"]) < 1000:
        raise LookupError(f"bus {quoted(cell)} could be {int(match['digits'])} or {int(match['digits'])}000")
    return int(match["digits"]) if match else None


def loose(name: str) -> str:
    """A name without its case, its spacing and its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Labels:
    """The labels of equipment, found in any case and spacing."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._alike = defaultdict(list)
        for label in filter(None, dict.fromkeys(labels)):
            self._alike[self._key(label)].append(label)

    def __contains__(self, text: str) -> bool:
        return self._key(text) in self._alike

    def find(self, text: str) -> str | None:
        # PSS/E and CGMES labels have capitals, and two may differ in nothing else.
        alike = self._alike.get(self._key(text), [])
        if text.strip() in alike:
            return text.strip()
        if len(alike) > 1:
            raise LookupError(f"{text!r} could be any of {listing(alike)}: write one exactly")
        return alike[0] if alike else None

    @staticmethod
    def _key(text: str) -> str:
        return re.sub(r"\s*:\s*", ":", loose(text))


class _Index:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.labels: dict[Label, int] = {label: row for row, label in enumerate(grid.buses.label.tolist())}
        self.left_out = {key for label, name in grid.left_out for key in (label, loose(name)) if key != ""}

    @cached_property
    def names(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, (label, name) in enumerate(zip(self.labels, self.grid.buses.name.tolist(), strict=True)):
            for key in {loose(name), loose(label) if isinstance(label, str) else ""} - {""}:
                rows[key].append(row)
        return dict(rows)

    def find(self, cell: object, *, suggest: bool) -> int:
        text = str(cell).strip()
        if text in self.labels:
            return self.labels[text]
        number = _whole_number(cell)
        label = text if number is None else number
        for key in (label, str(label)):
            if key in self.labels:
                return self.labels[key]
        shown = quoted(text) if number is None else number
        # A number that is some bus's label never falls through to another bus's name.
        rows = [] if label in self.left_out and number is not None else self.names.get(loose(str(label)), [])
        exact = [row for row in rows if self.grid.buses.name[row] == text] or rows
        if len(exact) == 1:
            return exact[0]
        if exact:
            raise LookupError(
                f"the bus name {quoted(label)} is ambiguous: buses {listing(self.grid.buses.label[exact])} have it"
            )
        if label in self.left_out or loose(text) in self.left_out:
            raise LookupError(f"bus {shown} is not energised: it is out of service or has no path to a reference")
        if not text:
            raise LookupError("no bus is given")
        offer = suggestion(text, filter(None, self.grid.buses.name.tolist())) if suggest and number is None else ""
        raise LookupError(f"unknown bus {shown}: {self.grid.name} has no such bus{'.' if offer else ''}{offer}")
