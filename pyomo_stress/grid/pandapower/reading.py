"""pandapower's JSON files and workbooks, read as data.

pandapower's own loaders import the modules that a file names. Here only tables and plain values are taken, and an
object such as a controller is never built. A characteristic is read as the points that it goes through.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.cells import Row, workbook_rows
from pyomo_stress.files.text import decode, plain
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.pandapower.curves import curve_in
from pyomo_stress.grid.pandapower.sheets import respelt, sheet_table
from pyomo_stress.grid.pandapower.working import ELEMENTS, SAVED_SOLVED, Net, empty_net, quietly

_SCALARS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "converged")
_NUMERIC = re.compile(r"(?:u?int|U?Int)(?:8|16|32|64)|[fF]loat(?:32|64)")
_CURVES = ("characteristic", "q_capability_characteristic")
_OBJECTS = ("controller", "protection", *_CURVES)
_UNUSED = ("group", "measurement", "line_geodata", "dtypes", "parameters", "user_pf_options")


def read_json(content: bytes, where: str) -> Net:
    try:
        document = json.loads(decode(content, where)[0])
        items = document
        if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
            items = document.get("_object")
            items = json.loads(items) if isinstance(items, str) else items
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where}, line {error.lineno}: not valid JSON ({error.msg}). Is the file cut short?"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{where} is nested too deeply, or holds a number that is too long.") from None
    if not isinstance(items, dict) or "bus" not in items or not {"ext_grid", "line", "version"} & set(items):
        raise InputError(f"{where} is not a pandapower net as pandapower.to_json writes it.")
    if len(items) > limits.NET_TABLES:
        raise InputError(f"{where} has {len(items):,} tables, and the limit is {limits.NET_TABLES:,}.")
    tables = {}
    for name, item in items.items():
        is_table = isinstance(item, dict) and (item.get("_class") == "DataFrame" or name in ("res_bus", "bus_geodata"))
        if _wanted(name) and (name in ELEMENTS or is_table):
            try:
                tables[name] = _json_table(item)
            except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
                if name in ELEMENTS:
                    raise InputError(f"{where}: the {name} table is damaged ({plain(error)}).") from error
    if isinstance(listed := items.get("parameters"), dict) and isinstance(listed.get("parameter"), dict):
        items = listed["parameter"] | items  # where versions 1.4 and 1.5 kept sn_kva and the like
    options = items.get("user_pf_options")
    options = {name: _plain_value(value) for name, value in options.items()} if isinstance(options, dict) else {}
    return _net(tables, {name: _plain_value(items[name]) for name in _SCALARS if name in items}, options, where)


def _wanted(name: str) -> bool:
    return name == "res_bus" or not (name.startswith(("_", "res_")) or name.endswith("std_types") or name in _UNUSED)


def _plain_value(value: Any) -> Any:
    """A NumPy scalar is written as an object too."""
    if isinstance(value, dict) and "_module" in value:
        inner = value.get("_object")
        if curve := curve_in(value):
            return curve
        if value["_module"] != "numpy" or not isinstance(inner, str | int | float):
            return None
        return str(inner).lower() in ("true", "1") if str(value.get("_class")).startswith("bool") else inner
    return value


def _json_table(item: dict[str, Any]) -> pd.DataFrame:
    if "_class" in item and item["_class"] != "DataFrame":
        raise ValueError("it is not a DataFrame")
    body = json.loads(item["_object"]) if "_class" in item else item
    if item.get("orient", "columns") == "split":
        return _frame(body["index"], body["columns"], body["data"], item.get("dtype") or {})
    index = list(dict.fromkeys(key for column in body.values() for key in column))
    if len(index) * len(body) > limits.SPARSENESS * (sum(map(len, body.values())) + len(body)):
        raise ValueError(
            f"its {len(index):,} rows and {len(body):,} columns are nearly all blank: the limit is "
            f"{limits.SPARSENESS} cells for each one that is written"
        )
    rows = [[column.get(key) for column in body.values()] for key in index]
    return _frame([int(key) for key in index], list(body), rows, item.get("dtype", {}) if "_class" in item else {})


def _frame(index: Sequence[Any], columns: Sequence[Any], rows: Sequence[Sequence[Any]], types: Mapping) -> pd.DataFrame:
    if len(index) != len(rows) or any(len(row) != len(columns) for row in rows):
        raise ValueError("its rows differ in length")
    if len(columns) > limits.TABLE_COLUMNS:
        raise ValueError(f"it has {len(columns):,} columns, and the limit is {limits.TABLE_COLUMNS:,}")
    if len(set(columns)) < len(columns):
        raise ValueError("a column is given twice")
    typed = {
        name: _typed(pd.Series([_plain_value(row[at]) for row in rows], dtype=object), str(types.get(name, "")))
        for at, name in enumerate(columns)
    }
    frame = pd.DataFrame(typed, index=pd.RangeIndex(len(rows)))
    return frame.set_axis(pd.Index(index, dtype=None if len(index) else np.int64, tupleize_cols=False))


def _typed(cells: pd.Series, declared: str) -> pd.Series:
    """The column in its declared type, if that changes no value. If it would, the checks of the net name the cell."""
    if declared in ("bool", "boolean"):
        known = cells.isin([True, False])
        return cells.astype(bool) if known.all() else cells
    if not _NUMERIC.fullmatch(declared):
        if declared:
            return cells
        return cells.infer_objects() if cells.notna().any() else cells.astype(float)
    numbers = pd.to_numeric(cells, errors="coerce")
    if (numbers.isna() & cells.notna()).any():
        return cells
    if "int" in declared.lower() and (numbers.dropna() % 1 == 0).all() and not (numbers.abs() >= 2**63).any():
        return numbers.astype("Int64" if declared[0].isupper() else float if numbers.hasnans else np.int64)
    return numbers.astype(float)


def read_workbook(content: bytes, where: str) -> Net:
    sheets = workbook_rows(content, where, hidden=True)
    sheets = dict(zip(respelt(list(sheets), [*ELEMENTS, *_OBJECTS, *_UNUSED]), sheets.values(), strict=True))
    if not sheets.get("bus") or not sheets.get("parameters"):
        raise InputError(f"{where} is not a net as pandapower.to_excel writes it: it needs sheets bus and parameters.")
    types: dict[str, dict[str, str]] = {}
    for declared in _sheet(sheets.get("dtypes", []), {}, f"{where}, sheet dtypes").itertuples(index=False):
        if len(declared) == 3:
            types.setdefault(declared[0], {})[declared[1]] = declared[2]
    tables = {
        name: _sheet(rows, types.get(name, {}), f"{where}, sheet {plain(name)}")
        for name, rows in sheets.items()
        if rows and _wanted(name) and (name in types or name in ELEMENTS or not types)
    }
    parameters, options = (
        _sheet(sheets.get(name, []), {}, f"{where}, sheet {name}") for name in ("parameters", "user_pf_options")
    )
    if "parameter" in parameters:  # older versions wrote them downwards
        parameters = parameters[["parameter"]].T
    scalars = {name: value for name, value in _first_row(parameters).items() if name in _SCALARS}
    return _net(tables, scalars, _first_row(options), where)


def _first_row(table: pd.DataFrame) -> dict[str, Any]:
    return table.to_dict("records")[0] if len(table) and len(table.columns) else {}


def _sheet(rows: list[Row], types: Mapping[str, str], where: str) -> pd.DataFrame:
    if not rows:
        return pd.DataFrame()
    numeric = [name for name, declared in types.items() if _NUMERIC.fullmatch(str(declared))]
    index, header, body = sheet_table(rows, list(types), numeric, where)
    try:
        return _frame(index, header, body, types)
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from error


def _as_curve(cell: Any) -> Any:
    return (curve_in(cell) or cell) if isinstance(cell, str) else cell


def _check_characteristics(table: pd.DataFrame, curves: pd.DataFrame | None, where: str) -> None:
    if "tap_dependent_impedance" not in table:
        return
    table["tap_dependent_impedance"] = table["tap_dependent_impedance"].isin([True])
    known = {} if curves is None else curves.get("object", {})
    used = table[table["tap_dependent_impedance"]].filter(regex=r"^vk.*_characteristic$")
    for (index, column), number in used.stack().dropna().items():
        if not callable(known.get(number)):
            raise InputError(
                f"{where} {index} has {column} = {plain(number)}, which is no characteristic that can be read as "
                "points. If you trust the file, open it with pandapower and pass the net."
            )


def _net(tables: dict[str, pd.DataFrame], scalars: dict[str, Any], options: dict[str, Any], where: str) -> Net:
    """A net in the format of the installed pandapower."""
    check_bus_count(where, len(tables["bus"]))
    if "sn_mva" not in scalars and "sn_kva" not in scalars and not str(scalars.get("version")).startswith("1"):
        raise InputError(f"{where} does not give sn_mva.")
    curves = {name: tables[name].map(_as_curve) for name in _CURVES if name in tables}
    for name in ("trafo", "trafo3w"):
        if name in tables:
            _check_characteristics(tables[name], curves.get("characteristic"), f"{where}: {name}")
    with quietly():
        import pandapower

        net = empty_net()
        net.update({name: table for name, table in tables.items() if name not in _OBJECTS})
        net.update({name: value for name, value in scalars.items() if value is not None}, user_pf_options=options)
        net.version, net.format_version = str(net.version), str(net.format_version)
        net.line["geo"] = None
        flags = {name: table.filter(["in_service", "closed"]) for name, table in tables.items() if name in ELEMENTS}
        try:
            pandapower.convert_format(net, drop_invalid_geodata=True)
        except Exception as error:  # pandapower has no exception of its own for bad data
            raise InputError(f"pandapower cannot convert {where} from version {net.version}: {plain(error)}") from error
        for name, table in flags.items():  # the conversion would make True of any text
            net[name][table.columns] = table
    net.update(curves, res_bus=tables.get("res_bus", net.res_bus))  # the conversion clears old results
    net[SAVED_SOLVED] = scalars.get("converged") in (True, 1)
    net["controller"] = tables.get("controller", net.controller)
    return net
