"""From RAWX, which holds the tables of a RAW file as JSON, to those tables."""

import json
from typing import Any

from pyomo_stress.errors import InputError
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.psse.layouts import REVISIONS, layouts
from pyomo_stress.grid.psse.records import Case, Table


def read_rawx(document: dict[str, Any], where: str) -> Case:
    network = document["network"]
    wanted = {name: {field for line in layout for field in line} for name, layout in layouts(REVISIONS[-1]).items()}
    tables = {name: _table(network, name, fields, where) for name, fields in wanted.items()}
    check_bus_count(where, len(tables["bus"]))
    header = _table(network, "caseid", {"sbase", "xfrrat", "nxfrat"}, where)
    if len(header) != 1:
        raise InputError(f"{where} is not a whole RAWX case: it needs one row of caseid.")
    return Case(where, header, REVISIONS[-1], tables)


def parse_json(text: str, where: str) -> dict[str, Any]:
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{where}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise InputError(f"{where} is not a RAWX file: it is nested too deeply, or a number is too long.") from None
    if not isinstance(document, dict) or not isinstance(document.get("network"), dict):
        raise InputError(f'{where} is not a RAWX file: it has no "network".')
    return document


def rows_of(table: dict[str, Any]) -> list[list[Any]]:
    """A table of one record may hold it without the outer list."""
    data = table["data"]
    return [data] if data and not isinstance(data[0], list) else data


def _table(network: dict[str, Any], name: str, wanted: set[str], where: str) -> Table:
    table = network.get(name) or {"fields": [], "data": []}
    whole = isinstance(table, dict) and all(isinstance(table.get(part), list) for part in ("fields", "data"))
    if not whole or not all(isinstance(row, list) for row in rows_of(table)):
        raise InputError(f'{where}: the table "{name}" needs a list of "fields" and rows of "data".')
    rows = rows_of(table)
    columns = {
        field: [str(row[at]) if at < len(row) and row[at] is not None else "" for row in rows]
        for field, at in {str(field).lower(): at for at, field in enumerate(table["fields"])}.items()
        if field in wanted
    }
    return Table(name, f'{where}, table "{name}", row', [(row,) for row in range(len(rows))], columns)  # type: ignore[arg-type]
