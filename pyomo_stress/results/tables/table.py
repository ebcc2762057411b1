"""Tables of plain text, which the terminal and the report each lay out in their own way."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain

NOTHING = "-"
_CUT = "Shown: the"
# Formats, by what a figure is.
STRESS, VOLTAGE, MONEY, ERROR, COUNT, SECONDS = ".6f", ".4f", ",.2f", ".2g", ",.0f", ".2f"
FACTOR, LOSSES, LOADING = ".4f", ".6g", ".1f"
# Powers run from kvar to GVAr, so their decimals are fitted to the largest in a column.
MVAR, INJECTION = "z,.{}f", "+z,.{}f"


@dataclass(frozen=True)
class Column:
    heading: str
    cells: Sequence[str]
    numeric: bool = False


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    note: str = ""
    report_only: bool = False

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def is_cut(self) -> bool:
        return _CUT in self.note

    @property
    def headed(self) -> bool:
        return any(column.heading for column in self.columns)


@dataclass(frozen=True)
class Summary:
    title: str
    verdict: Sequence[str]
    alarming: bool  # the reader must not take the result as it stands
    tables: Sequence[Table] = field(default_factory=list)


def figure(value: Any, form: str) -> str:
    return numbers("", [np.asarray(value).item()], form).cells[0]


def numbers(heading: str, values: Iterable[Any], form: str) -> Column:
    figures = [float(value) for value in values]
    largest = max((abs(number) for number in figures if math.isfinite(number)), default=0) or 10
    form = form.format(min(max(3 - math.floor(math.log10(largest)), 1), 7))
    cells = [NOTHING if math.isnan(number) else format(number, form) for number in figures]
    return Column(plain(heading), cells, numeric=True)


def texts(heading: str, values: Iterable[Any]) -> Column:
    return Column(plain(heading), [plain(value) for value in values])


def yes_or_no(value: Any) -> str:
    return "yes" if value == 1 else "NO"


def lines_of(text: Any) -> list[str]:
    return [plain(line) for line in str(np.asarray(text).item()).splitlines() if line.strip()]


def pairs(title: str, rows: Sequence[tuple[str, str]], note: str = "") -> Table:
    """A table of names and values, without headings."""
    return Table(title, [texts("", (row[0] for row in rows)), texts("", (row[1] for row in rows))], note)


def scalars(result: xr.Dataset, *wanted: tuple[str, str, str]) -> list[tuple[str, str]]:
    """A row for each (variable, words, format) that the result has a figure for."""
    rows = [(words, figure(result[name], form)) for name, words, form in wanted if name in result]
    return [row for row in rows if row[1] != NOTHING]


def bus_columns(result: xr.Dataset, rows: Any) -> list[Column]:
    labels = result["bus"].values[rows]
    columns = [Column("Bus", [plain(label) for label in labels], numeric=labels.dtype.kind in "iu")]
    if "bus_name" in result:
        names = result["bus_name"].values[rows]
        if any(name not in ("", str(label)) for name, label in zip(names, labels, strict=True)):
            columns.append(texts("Name", names))
    return columns


def highest(scores: Any, most: int) -> Any:
    """The positions of the ``most`` highest scores, the highest first."""
    return np.argsort(-np.nan_to_num(np.asarray(scores, dtype=float), nan=-np.inf), kind="stable")[:most]


def cut(shown: int, total: int, which: str) -> str:
    """The note under a table that leaves rows out."""
    return f"{_CUT} {which} {shown:,} of {total:,}." if shown < total else ""
