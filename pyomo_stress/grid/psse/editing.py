"""Change and add records of a RAW or RAWX file, and leave the rest as it is.

Every edit is marked with what it replaced, so that the case from before the plan can be had back.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

from pyomo_stress.errors import InputError
from pyomo_stress.grid.psse.layouts import layouts
from pyomo_stress.grid.psse.raw import FIELD, fields_of
from pyomo_stress.grid.psse.rawx import rows_of
from pyomo_stress.grid.psse.records import Case, Table

MARK = "planned with pyomo_stress"
_MARKED_LINE = re.compile(rf"/ {MARK}(?:, was: (.*))?")
_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")

Value = float | int | str


@dataclass(frozen=True, eq=False)
class Change:
    table: Table
    row: int
    field: str
    value: Value


def edited_raw(text: str, case: Case, changes: list[Change], added: dict[str, list[dict[str, Value]]]) -> str:
    """``text`` has its own line ends."""
    parts = _LINE_END.split(text)
    for change in changes:
        at = 2 * change.table.place(change.row, change.field)
        mark = "" if MARK in parts[at] else f" / {MARK}, was: {parts[at]}"
        parts[at] = _with_field(parts[at], change.table.positions[change.field][1], _written(change.value)) + mark
    # Some readers take the separator from the first line.
    separator = "," if "," in parts[2 * case.header.place(0, "ic")].partition("/")[0] else " "
    for table, records in added.items():
        for record in reversed(records):
            cells = [_written(record[name]) for name in layouts(case.revision)[table][0] if name in record]
            parts[2 * case.ends[table]] = f"{separator.join(cells)} / {MARK}{parts[1]}{parts[2 * case.ends[table]]}"
    return "".join(parts)


def _written(value: Value) -> str:
    return f"'{value}'" if isinstance(value, str) else f"{value:.12g}"


def _with_field(line: str, position: int, cell: str) -> str:
    fields = list(FIELD.finditer(line))[: len(fields_of(line))]
    if position < len(fields):
        start, end = fields[position].span(1)
        return line[:start] + cell + line[end:]
    end = fields[-1].end(1)
    return line[:end] + "," * (position - len(fields) + 1) + cell + line[end:]


def raw_before_plan(text: str) -> str:
    marks = ((line, _MARKED_LINE.search(line)) for line in text.split("\n"))
    return "\n".join((mark[1] or "") if mark else line for line, mark in marks)


def edited_rawx(document: dict[str, Any], changes: list[Change], added: dict[str, list[dict[str, Value]]]) -> str:
    """JSON has no comments, so the marks stand together under "general"."""
    network = document["network"]
    marks = document.setdefault("general", {}).setdefault(MARK, {})

    def put(name: str, row: int | None, record: dict[str, Value]) -> None:
        table = network[name] = network.get(name) or {"fields": [], "data": []}
        rows = table["data"] = rows_of(table)
        mark = marks.setdefault(name, {"rows": len(rows), "was": {}})
        known = [str(field).lower() for field in table["fields"]]
        table["fields"] += (new := [field for field in record if field not in known])
        if row is None:
            rows.append([])
        elif row < mark["rows"]:
            mark["was"].setdefault(str(row), list(rows[row]))
        cells = rows[-1 if row is None else row]
        for padded in rows if new else [cells]:
            padded += [None] * (len(table["fields"]) - len(padded))
        for field, value in record.items():
            cells[(known + new).index(field)] = value

    for change in changes:
        put(change.table.name, change.table.place(change.row, change.field), {change.field: change.value})
    for name, records in added.items():
        for record in records:
            put(name, None, record)
    return _row_by_row(document, "") + "\n"


def _row_by_row(value: Any, indent: str) -> str:
    inner = indent + "    "
    if isinstance(value, dict) and value:
        items = [f"{inner}{json.dumps(key)}: {_row_by_row(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + json.dumps(row, ensure_ascii=False) for row in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)


def rawx_before_plan(document: dict[str, Any], where: str) -> dict[str, Any]:
    try:
        for name, mark in document.get("general", {}).get(MARK, {}).items():
            rows = document["network"][name]["data"]
            del rows[mark["rows"] :]
            for row, cells in mark["was"].items():
                rows[int(row)] = cells
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f'{where}: the entry "{MARK}" does not fit the tables. Delete it.') from None
    return document
