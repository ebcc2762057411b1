"""A sheet of a pandapower workbook, which its owner may have edited by hand since pandapower wrote it."""

import re
from collections.abc import Sequence
from typing import Any

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.cells import Row, Unreadable, is_blank
from pyomo_stress.files.numerals import decimal_mark, to_number
from pyomo_stress.files.tables import HEADER_SEARCH, heading_key
from pyomo_stress.files.text import plain


def respelt(names: Sequence[Any], known: Sequence[str]) -> list[Any]:
    """Names of sheets or columns in pandapower's spelling. Under another, an optional one would be passed over."""
    absent = {heading_key(name): name for name in known if name not in names}
    return [name if name in known else absent.pop(heading_key(name), name) for name in names]


def sheet_table(
    rows: list[Row], known: Sequence[str], numeric: Sequence[str], where: str
) -> tuple[list[Any], list[Any], list[list[Any]]]:
    """The index, the headings and the cells, given the columns that the workbook declares."""
    keys = set(map(heading_key, known))
    scores = [len(keys.intersection(map(heading_key, cells))) for _, cells in rows[:HEADER_SEARCH]]
    top, width = scores.index(max(scores)), max(len(cells) for _, cells in rows)
    if width * len(rows) > limits.TABLE_CELLS:
        raise InputError(f"{where} spans more than the limit of {limits.TABLE_CELLS:,} cells.")
    header, *body = ([*cells, *[None] * (width - len(cells))] for _, cells in rows[top:])
    header = respelt(header, known)
    if any(sum(isinstance(cell, int | float) for cell in cells) > len(keys) / 2 for _, cells in rows[:top]):
        raise InputError(f"{where}: there is data above the headings in row {rows[top][0]}.")
    index = _index_column(header, body, known, where)
    named = [at for at, name in enumerate(header) if at != index and not is_blank(name)]
    for (number, _), cells in zip(rows[top + 1 :], body, strict=True):
        for at in (index, *named):
            if isinstance(cell := cells[at], Unreadable):
                # pandapower writes a name that starts with "=" as a formula.
                if header[at] != "name":
                    raise InputError(f"{where}, row {number}: {plain(header[at] or 'the index')} {cell.reason}.")
                cells[at] = None
    _read_numbers(body, [index, *(at for at in named if header[at] in numeric)], where)
    labels = [_whole(row[index]) for row in body]
    return labels, [header[at] for at in named], [[row[at] for at in named] for row in body]


def _index_column(header: list[Any], body: list[list[Any]], known: Sequence[str], where: str) -> int:
    """pandapower writes the index first, and with no heading unless it has a name."""
    if not known or not (is_blank(header[0]) or header[0] in known):
        return 0
    for at, name in enumerate(header):
        if is_blank(name) and (not body or any(not is_blank(row[at]) for row in body)):
            return at
    raise InputError(f"{where} has no index: it belongs in a first column with no heading.")


def _read_numbers(body: list[list[Any]], columns: list[int], where: str) -> None:
    """Numbers that are stored as text. What is none stays, for the checks of the net to name."""
    texts = [(row, at) for row in body for at in columns if isinstance(row[at], str)]
    mark = decimal_mark(row[at] for row, at in texts)
    for row, at in texts:
        try:
            row[at] = None if is_blank(row[at]) else _whole(to_number(row[at], mark, ""))
        except ValueError as error:
            if re.fullmatch(r"\s*[+-]?\d+\.\d+\s*", row[at]):  # 1.250 among decimal commas, which pandas would take
                raise InputError(f"{where}: a cell {error}.") from None


def _whole(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
