"""The one reader of users' tables: a CSV file, a workbook or a DataFrame, checked against a list of columns."""

from __future__ import annotations

import difflib
import re
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyomo_stress.errors import InputError, counted, listing, raise_together, warn
from pyomo_stress.files import limits
from pyomo_stress.files.cells import Row, Unreadable, is_blank, text_rows, workbook_rows
from pyomo_stress.files.money import CODES, amount_in, currency, to_money
from pyomo_stress.files.numerals import decimal_mark, to_number
from pyomo_stress.files.text import CODE_PAGE_NOTE, as_typed, decode, quoted, read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

_FLAGS = {
    **dict.fromkeys(["1", "1.0", "1,0", "true", "yes", "y", "x", "on"], True),
    **dict.fromkeys(["0", "0.0", "0,0", "false", "no", "n", "off"], False),
}
_BLANKS = {"number": np.nan, "money": np.nan, "text": "", "flag": False, "bus": ""}
_TYPES = {"number": float, "money": float, "text": str, "flag": bool, "bus": object}
_NOT_GIVEN = re.compile(r"n\s?/\s?a|n\.a\.?|[-–—−]{1,3}", re.IGNORECASE)
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
HEADER_SEARCH = 100  # rows


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["number", "money", "text", "flag", "bus"]
    required: bool = False
    aliases: tuple[str, ...] = ()


@dataclass
class Table:
    """The columns that are present. A blank or faulty cell is NaN, "" or False, by its column's kind."""

    where: str  # the file's name, or "the table"
    places: list[str]  # per row: "line 7" or "row 3"
    columns: dict[str, np.ndarray]
    faults: list[str]  # the caller adds its own and passes them to ``raise_together``


@dataclass
class _Cells:
    """A table before its cells are read."""

    where: str
    header: Sequence[Any]
    rows: list[Row]
    unit: str = "row"
    delimiter: str = ""


def read_table(source: DataFrame | str | PathLike[str], columns: Sequence[Column]) -> Table:
    """Read a table. A missing file or required column raises; faults in cells are collected in the Table."""
    known = {heading_key(name): column for column in columns for name in (column.name, *column.aliases)}
    known |= {heading_key(each.name + code): each for each in columns if each.kind == "money" for code in CODES}
    if isinstance(source, str | PathLike):
        cells = _from_file(Path(source).expanduser(), known)
    elif "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame):
        cells = _from_frame(source, known)
    else:
        raise InputError(f"A table is a DataFrame or the path of a .csv or .xlsx file, not {type(source).__name__}.")
    positions, faults = _match_header(cells, known)
    missing = [column.name for column in columns if column.required and column not in positions]
    table = _convert(cells, positions)
    table.faults[:0] = faults
    if missing:
        found = listing(quoted(name) for name in cells.header if not is_blank(name))
        raise_together(cells.where, [*(f"no column {name!r} among {found}" for name in missing), *table.faults])
    return table


def heading_key(name: object) -> str:
    """What is left of a heading without case, spaces and punctuation: "Q min (MVAr)" is q_min_mvar."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold()) if name is not None else ""


def _score(cells: Sequence[Any], known: dict[str, Column]) -> int:
    return len({known[key] for key in map(heading_key, cells) if key in known})


def _from_file(path: Path, known: dict[str, Column]) -> _Cells:
    content, where = read_bytes(path, limits.TABLE_BYTES), path.name
    if content.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".xlsb", ".numbers"):
        raise InputError(f"{where} is in a format that is not read, or has a password. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        sheets = workbook_rows(content, where)
        scores = {name: _best_header(rows, known)[0] for name, rows in sheets.items()}
        best = [name for name, score in scores.items() if score and score == max(scores.values())]
        if len(best) > 1:
            raise InputError(f"{where} has such a table on several sheets ({listing(map(quoted, best))}). Keep one.")
        if best and len(sheets) > 1:
            where = f"{where} (sheet {quoted(best[0])})"
            if others := [name for name, score in scores.items() if score and name not in best]:
                warn(f"{where} was read, as it has most of the columns. Not read: {listing(map(quoted, others))}.")
        rows = sheets[best[0]] if best else next(filter(None, sheets.values()), [])
        return _below_header(_Cells(where, (), rows), known)
    text, guessed = decode(content, where)
    if guessed:
        warn(f"{where}: {CODE_PAGE_NOTE}")
    rows, delimiter = text_rows(text, where, lambda cells: _score(cells, known))
    return _below_header(_Cells(where, (), rows, "line", delimiter), known)


def _best_header(rows: list[Row], known: dict[str, Column]) -> tuple[int, int]:
    scores = [_score(cells, known) for _, cells in rows[:HEADER_SEARCH]] or [0]
    return max(scores), scores.index(max(scores))


def _below_header(cells: _Cells, known: dict[str, Column]) -> _Cells:
    if not cells.rows:
        raise InputError(f"{cells.where} is empty.")
    score, at = _best_header(cells.rows, known)
    if not score:
        number, first = cells.rows[0]
        raise InputError(
            f"{cells.where} has no header row with any of {listing(dict.fromkeys(c.name for c in known.values()))}. "
            f"{cells.unit.capitalize()} {number} holds {listing(quoted(cell) for cell in first if not is_blank(cell))}."
        )
    cells.header = cells.rows[at][1]
    width = sum(not is_blank(name) for name in cells.header)
    for number, row in cells.rows[:at]:
        filled = [str(cell).strip() for cell in row if not is_blank(cell)]
        if len(filled) == width and all(re.fullmatch(r"[-+.,\d]+", cell) for cell in filled):
            raise InputError(f"{cells.where}: {cells.unit} {number} holds data, but the header is below it.")
    heading = list(map(heading_key, cells.header))
    cells.rows = [
        (number, row)
        for number, row in cells.rows[at + 1 :]
        if not _is_comment(row) and not (heading_key(row[0]) == heading[0] and list(map(heading_key, row)) == heading)
    ]
    return cells


def _is_comment(row: Sequence[Any]) -> bool:
    # With the space, so that a bus named "#4" is still data.
    return isinstance(row[0], str) and (row[0].startswith("# ") or (row[0] == "#" and len(row) == 1))


def _from_frame(frame: DataFrame, known: dict[str, Column]) -> _Cells:
    header = list(frame.columns)
    # pandas has only NaN for a blank, so here NaN is one.
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    present = {known.get(heading_key(name)) for name in header}
    for level, name in enumerate(frame.index.names):
        if name is None and frame.index.nlevels == 1 and type(frame.index).__name__ != "RangeIndex":
            name = next((c.name for c in known.values() if c.kind == "bus" and c.required), None)
        if heading_key(name) in known and known[heading_key(name)] not in present:
            header.append(name)
            for row, label in zip(rows, frame.index.get_level_values(level).tolist(), strict=True):
                row.append(label)
    return _Cells("the table", header, [(n, row) for n, row in enumerate(rows, 1) if not all(map(is_blank, row))])


def _match_header(cells: _Cells, known: dict[str, Column]) -> tuple[dict[Column, int], list[str]]:
    positions: dict[Column, int] = {}
    faults, ignored = [], []
    for position, name in enumerate(cells.header):
        key = heading_key(name)
        if key in known:
            if known[key] in positions:
                faults.append(f"the column {known[key].name!r} is given twice")
            positions.setdefault(known[key], position)
        elif near := _near_miss(key, known):
            faults.append(f"unknown column {quoted(name)}. Did you mean {near.name!r}?")
        elif not is_blank(name):
            ignored.append(quoted(name))
    if ignored:
        warn(f"{cells.where}: columns not used: {listing(ignored)}.")
    return positions, faults


def _near_miss(key: str, known: dict[str, Column]) -> Column | None:
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    # A name without its unit, such as q_max for q_max_mvar, is too short for the ratio to catch.
    unitless = [
        column for column in known.values() if "_" in column.name and key == heading_key(column.name.rsplit("_", 1)[0])
    ]
    return known[nearest[0]] if nearest else next(iter(unitless), None)


def _convert(cells: _Cells, positions: dict[Column, int]) -> Table:
    table = Table(cells.where, [f"{cells.unit} {number}" for number, _ in cells.rows], {}, [])
    numeric = [position for column, position in positions.items() if column.kind == "number"]
    priced = [position for column, position in positions.items() if column.kind == "money"]
    amounts = [amount_in(row[position]) for _, row in cells.rows for position in priced if position < len(row)]
    figures = (row[position] for _, row in cells.rows for position in numeric if position < len(row))
    mark = decimal_mark(chain(figures, (amount.figure for amount in amounts)))
    in_headings = (currency(word) for at in priced for word in re.findall(r"[^\W_]+|\S", str(cells.header[at])))
    if len(currencies := sorted({*in_headings, *(amount.currency for amount in amounts)} - {""})) > 1:
        table.faults.append(f"its costs are in several currencies ({listing(currencies)}). Convert them to one")
    values: dict[Column, list[Any]] = {column: [] for column in positions}
    named = max(position for position, name in enumerate(cells.header) if not is_blank(name)) + 1 if positions else 0
    for place, (_, row) in zip(table.places, cells.rows, strict=True):
        # In a workbook a cell beside the table is a remark. In text it means that the cells before it have shifted.
        if cells.delimiter and not all(map(is_blank, row[named:])):
            hint = ". Is a decimal comma or a name with a comma not in quotes?" if cells.delimiter == "," else ""
            table.faults.append(f"{place}: {len(row)} cells under {named} headings{hint}")
        elif cells.delimiter and len(row) <= max(positions.values(), default=-1):
            table.faults.append(
                f"{place}: {counted(len(row), 'cell')} under {named} headings. Mark a blank with its delimiter"
            )
        for column, position in positions.items():
            try:
                value = _value(row[position] if position < len(row) else None, column, mark, cells.delimiter)
            except ValueError as error:
                table.faults.append(f"{place}: {column.name} {error}")
                value = _BLANKS[column.kind]
            values[column].append(value)
    table.columns = {column.name: np.array(values[column], dtype=_TYPES[column.kind]) for column in positions}
    return table


def _value(cell: Any, column: Column, mark: str | None, delimiter: str) -> Any:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.reason)
    if isinstance(cell, str):
        cell = as_typed(cell.strip().strip("\u200b\ufeff"))
    if is_blank(cell) or (isinstance(cell, str) and not column.required and _NOT_GIVEN.fullmatch(cell)):
        if column.required:
            raise ValueError("is blank")
        return _BLANKS[column.kind]
    if column.kind == "number":
        return to_number(cell, mark, delimiter)
    if column.kind == "money":
        return to_money(amount_in(cell), mark, delimiter)
    if column.kind == "flag":
        if str(cell).lower() not in _FLAGS:
            raise ValueError(f"is {quoted(cell)}: write yes or no")
        return _FLAGS[str(cell).lower()]
    if column.kind == "text":
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return cell if isinstance(cell, str | Real) else str(cell)
