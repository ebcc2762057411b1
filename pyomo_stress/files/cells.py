"""The rows of a CSV file or a workbook, before any column has a meaning."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.text import check_archive

Row = tuple[int, Sequence[Any]]  # its line or row number, and its cells

_DELIMITERS = ",;\t| "
_HEADER_SEARCH = 100  # lines
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Unreadable:
    """A cell whose value is not in the file."""

    reason: str


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def text_rows(text: str, where: str, score: Callable[[Sequence[Any]], int]) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter: the one under which some line scores best as a header."""
    if hint := _EXCEL_HINT.match(text):
        delimiter, text = hint[1], text[hint.end() - 1 :]
    else:
        head = [line for line in text[:200_000].split("\n") if line.strip()][:_HEADER_SEARCH]
        delimiter = max(_DELIMITERS, key=lambda mark: _fit(head, mark, score))
    # Trailing spaces would open an empty last cell, or follow a closing quote.
    lines = (line.strip(" ") if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_closed_quote(cells, delimiter, f"{where}, line {line}")
            if any(cell.strip() for cell in cells):
                rows.append((line, cells))
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise InputError(f"{where}, line {line}: {error}. Is a quote left open?") from error
    return rows, delimiter


def _check_closed_quote(cells: list[str], delimiter: str, place: str) -> None:
    """A stray quote makes one cell of the lines after it, and their rows would vanish."""
    for cell in cells:
        later_lines = cell.split("\n")[1:]
        if any(line.count(delimiter) >= max(len(cells) - 1, 1) and re.search(r"\d", line) for line in later_lines):
            raise InputError(f"{place}: a quote opens here and takes in the rows below it.")


def _fit(head: list[str], delimiter: str, score: Callable[[Sequence[Any]], int]) -> tuple[int, int]:
    best = (0, 0)
    for line in head:
        cells = next(csv.reader([line[:20_000]], delimiter=delimiter, skipinitialspace=True))
        # Spaces delimit only where they give more known names than anything else.
        best = max(best, (score(cells), 0 if delimiter == " " else len(cells)))
    return best


def workbook_rows(content: bytes, where: str, *, hidden: bool = False) -> dict[str, list[Row]]:
    """The rows that are not empty, for each sheet that is visible, or for the ``hidden`` ones too."""
    check_archive(content, where, limits.GRID_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions, which hold no data
            return _sheets(content, where, hidden=hidden)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{where} cannot be read as an .xlsx workbook: {error}") from error


def _sheets(content: bytes, where: str, *, hidden: bool) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    values, formulas = (load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False))
    sheets: dict[str, list[Row]] = {}
    count = 0
    for sheet, written in zip(values.worksheets, formulas.worksheets, strict=True):
        if sheet.sheet_state != "visible" and not hidden:
            continue
        sheet.reset_dimensions()  # some writers state a size smaller than the data
        written.reset_dimensions()
        rows = sheets[sheet.title] = []
        for number, (cells, sources) in enumerate(zip(sheet.iter_rows(), written.iter_rows(), strict=True), 1):
            count += len(cells) + 1
            if count > limits.TABLE_CELLS:
                raise InputError(f"{where} has more than the limit of {limits.TABLE_CELLS:,} cells.")
            row = [_value(cell, source) for cell, source in zip(cells, sources, strict=True)]
            if not all(map(is_blank, row)):
                rows.append((number, row))
    return sheets


def _value(cell: Any, source: Any) -> Any:
    if cell.data_type == "e":
        return Unreadable(f"holds the spreadsheet error {cell.value}")
    if cell.value is None and source.data_type == "f" and cell.data_type != "str":
        return Unreadable("is a formula with no saved result: open the workbook in a spreadsheet program and save it")
    return cell.value
