"""Tables for spreadsheets, in which text from a user's file stays text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import defused, plain
from pyomo_stress.files.writing import atomic_write

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["plain", "write_table"]

_SHEET_ROWS, _SHEET_COLUMNS, _TITLE_LENGTH = 2**20, 2**14, 31  # Excel's limits


def write_table(frames: Mapping[str, DataFrame], path: str | PathLike[str]) -> None:
    """Write the first frame to a .csv file, or each frame to a sheet of an .xlsx file. A named index is written too."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(f"Cannot write {path}: a table's name ends in .csv or .xlsx.")
    if not frames:
        raise InputError(f"Cannot write {path}: there is no table to put in it.")
    with atomic_write(path) as temporary:
        if suffix == ".csv":
            _write_csv(next(iter(frames.values())), temporary)
        else:
            _write_workbook(frames, temporary)


def _rows(frame: DataFrame) -> Iterator[list[Any]]:
    """The header and the rows, as None, flags, numbers and plain text."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    yield [plain(" ".join(map(str, name)).strip() if isinstance(name, tuple) else name) for name in frame.columns]
    for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None):
        cells = (cell.item() if getattr(cell, "shape", None) == () else cell for cell in row)
        yield [cell if cell is None or isinstance(cell, int | float) else plain(cell) for cell in cells]


def _write_csv(frame: DataFrame, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines((",".join(map(_csv_cell, row)) or '""') + "\n" for row in _rows(frame))


def _csv_cell(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else repr(cell)
    text = defused(cell)
    return '"{}"'.format(text.replace('"', '""')) if re.search('[",;]', text) else text


def _write_workbook(frames: Mapping[str, DataFrame], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for title, frame in frames.items():
        if len(frame) >= _SHEET_ROWS or frame.shape[1] + frame.index.nlevels > _SHEET_COLUMNS:
            raise InputError(f"The table {title!r} is too large for a worksheet. Write it as .csv.")
    workbook, bold = Workbook(write_only=True), Font(bold=True)

    def text_cell(sheet: Any, text: str, *, heading: bool = False) -> Any:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl takes "=..." for a formula and "#N/A" for an error
        if heading:
            cell.font = bold
        return cell

    for title, frame in frames.items():
        # Short enough for the number that openpyxl adds to a repeated title.
        sheet = workbook.create_sheet(re.sub(r"[\\/*?:\[\]']", " ", plain(title))[: _TITLE_LENGTH - 3].strip() or None)
        rows = _rows(frame)
        header = next(rows)
        sheet.freeze_panes = "A2"
        for number, name in enumerate(header, 1):
            sheet.column_dimensions[get_column_letter(number)].width = min(max(len(name) + 3, 12), 40)
        sheet.append([text_cell(sheet, name, heading=True) for name in header])
        for row in rows:
            finite = (str(cell) if isinstance(cell, float) and math.isinf(cell) else cell for cell in row)
            sheet.append([text_cell(sheet, cell) if isinstance(cell, str) and cell else cell for cell in finite])
    workbook.save(path)
