"""A private, checked copy of a net for pandapower to work on, since its routines write into what they are given."""

import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.files.text import plain, quoted
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.model import Array

Net = Any

SAVED_SOLVED = "_saved_solved"  # a key of a net that was read from a file, and had been solved when it was saved

_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
LOAD_SHARES = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# Per table: the columns that must be finite, then those that must be positive too.
_NUMBERS = {
    "bus": ("", "vn_kv"),
    "load": (f"p_mw q_mvar scaling {' '.join(LOAD_SHARES)}", ""),
    "sgen": ("p_mw q_mvar scaling", ""),
    "storage": ("p_mw q_mvar scaling", ""),
    "motor": ("pn_mech_mw loading_percent scaling", "cos_phi efficiency_percent"),
    "asymmetric_load": (_PHASES, ""),
    "asymmetric_sgen": (_PHASES, ""),
    "gen": ("p_mw scaling", "vm_pu"),
    "ext_grid": ("va_degree", "vm_pu"),
    "shunt": ("p_mw q_mvar step", ""),
    "ward": (_WARD, ""),
    "xward": (f"{_WARD} r_ohm x_ohm", "vm_pu"),
    "line": ("r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km", "length_km parallel"),
    "trafo": ("vk_percent vkr_percent pfe_kw i0_percent shift_degree", "sn_mva vn_hv_kv vn_lv_kv parallel"),
    "trafo3w": (
        "vk_hv_percent vk_mv_percent vk_lv_percent",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    ),
    "impedance": ("rft_pu xft_pu rtf_pu xtf_pu", "sn_mva"),
    "dcline": ("p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
}
# Columns that may be blank. Text in one must not pass for a blank, which means no limit or no tap.
_OPTIONAL_NUMBER = re.compile(
    r"(?:min|max)_(?:vm_pu|q(?:_from|_to)?_mvar)|tap2?_(?:pos|neutral|min|max|step_percent|step_degree)"
    r"|max_i_ka|max_step|max_loading_percent"
)
_TAP_WORDS = {"side": ("hv", "mv", "lv"), "changer_type": ("Ratio", "Symmetrical", "Ideal", "Tabular")}
CONVERTERS = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
ELEMENTS = (*_NUMBERS, *CONVERTERS, "switch", "bus_dc", "line_dc", "source_dc", "load_dc")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# The options of runpp that change the answer. The others only change the way to it.
_PHYSICAL_OPTIONS = {
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("enforce_p_lims", "enforce_q_lims", "voltage_depend_loads", "distributed_slack", "consider_line_temperature"),
    *("tdpf", "tdpf_delay_s", "tdpf_update_r_theta", "delta_q", "trafo_loading"),
}


@contextmanager
def quietly() -> Iterator[None]:
    """Keep pandapower's remarks on its own internals from the user. What bears on the answer becomes a note."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def floats(table: pd.DataFrame, name: str) -> Array:
    if name not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def names(table: pd.DataFrame) -> Array:
    return np.array([_name(name) for name in table.get("name", [None] * len(table))], dtype=object)


def _name(name: object) -> str:
    if pd.isna(name) is True:
        return ""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip()


def in_service(net: Net, table: str, among: Any = True) -> str:
    """Such as "svc 0, 3", or nothing."""
    rows = net[table]
    index = rows.get("label", rows.index.to_series())[rows.in_service.isin([True]) & among]
    return f"{plain(table)} {listing(map(plain, index))}" if len(index) else ""


def empty_net() -> Net:
    return deepcopy(_template())  # ten times faster than making one


@cache
def _template() -> Net:
    import pandapower

    return pandapower.create_empty_network(add_stdtypes=False)


def working_copy(net: Mapping[str, Any], where: str) -> Net:
    """The net with its buses numbered by position and, where no switch can name it, nothing out of service."""
    if not len(net["bus"]):
        raise InputError(f"{where} has no buses.")
    check_bus_count(where, len(net["bus"]))
    copy = empty_net()
    for key, value in net.items():
        if isinstance(value, pd.DataFrame) and not key.startswith(("_", "res_")):
            if len(value) or key not in copy:
                copy[key] = value.copy()
        elif key in ELEMENTS:
            raise InputError(f"{where}: {key} is not a table.")
    for key in ("sn_mva", "f_hz"):
        value = pd.to_numeric(pd.Series([net.get(key)], dtype=object), errors="coerce").iloc[0]
        if not 0 < value < np.inf:
            raise InputError(f"{where}: {key} is {quoted(net.get(key))}, not a positive number.")
        copy[key] = float(value)
    copy.user_pf_options = {k: v for k, v in dict(net.get("user_pf_options") or {}).items() if k in _PHYSICAL_OPTIONS}
    tables = [name for name in ELEMENTS if len(copy[name])]
    raise_together(where, [fault for name in tables for fault in _structure(copy[name], name)])
    checks = (_numbers, _optional_numbers, _taps, _references)
    raise_together(where, [fault for name in tables for check in checks for fault in check(copy, name)])
    _renumber(copy, tables)
    return copy


def _faults(table: pd.DataFrame, name: str, column: str, wrong: Any, complaint: str) -> Iterator[str]:
    rows = table[column][np.asarray(wrong)]
    for index, value in rows.iloc[:20].items():
        yield f"{name} {index} has {column} = {quoted(value) if isinstance(value, str) else value}, {complaint}"
    if len(rows) > 20:
        yield f"{len(rows) - 20} more {name} rows have that fault in {column}"


def _structure(table: pd.DataFrame, name: str) -> Iterator[str]:
    if table.index.inferred_type != "integer":
        yield f"the index of the {name} table is not made of whole numbers"
    elif table.index.has_duplicates:
        yield f"the index of the {name} table repeats {listing(table.index[table.index.duplicated()].unique())}"
    flags = ["closed"] if name == "switch" else ["in_service", "slack"] if name == "gen" else ["in_service"]
    needed = [
        *flags,
        *" ".join(_NUMBERS.get(name, ())).split(),
        *(["bus", "element", "et", "z_ohm"] if name == "switch" else []),
    ]
    if missing := [column for column in needed if column not in table]:
        yield f"the {name} table has no {listing(missing)}. If the net is old, run pandapower.convert_format on it"
        return
    for column in flags:
        # To NumPy the text "False" and NaN are both true.
        yield from _faults(table, name, column, ~table[column].isin([True, False, 0, 1]), "not True or False")
        table[column] = table[column].isin([True, 1])


def _numbers(net: Net, name: str) -> Iterator[str]:
    table = net[name]
    finite, positive = (columns.split() for columns in _NUMBERS.get(name, ("", "")))
    for column in (*finite, *positive):
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        usable = np.isfinite(values) & ((values > 0) | (column in finite))
        complaint = f"not a {'finite' if column in finite else 'positive'} number"
        yield from _faults(table, name, column, table["in_service"].to_numpy() & ~usable, complaint)
        table[column] = np.where(usable, values, 1.0)  # pandapower computes with rows out of service too


def _filled(cells: pd.Series) -> pd.Series:
    # pandapower's conversions leave the text of a missing value behind.
    return cells.notna() & ~cells.astype(str).str.strip().isin(["", "nan", "None", "<NA>"])


def _optional_numbers(net: Net, name: str) -> Iterator[str]:
    table = net[name]
    for column in filter(_OPTIONAL_NUMBER.fullmatch, map(str, table.columns)):
        if not pd.api.types.is_numeric_dtype(table[column]):
            values = pd.to_numeric(table[column], errors="coerce")
            wrong = values.isna() & _filled(table[column]) & table.get("in_service", True)
            yield from _faults(table, name, column, wrong, "not a number. Leave it blank for none")
            table[column] = values.astype(float)


def _taps(net: Net, name: str) -> Iterator[str]:
    """pandapower ignores a tap whose side or type it does not know, even "HV"."""
    table = net[name]
    for tap in ("tap", "tap2"):
        if not {f"{tap}_pos", f"{tap}_neutral"} <= set(table):
            continue
        moved = table["in_service"] & ((table[f"{tap}_pos"] - table[f"{tap}_neutral"]).fillna(0) != 0)
        for ending, words in _TAP_WORDS.items():
            if (column := f"{tap}_{ending}") in table:
                known = [word for word in words if word != "mv" or name == "trafo3w"]
                wrong = moved & _filled(table[column]) & ~table[column].isin(known)
                yield from _faults(table, name, column, wrong, f"not one of {listing(known)}")


def _references(net: Net, name: str) -> Iterator[str]:
    table = net[name]
    for column in _BUS_COLUMNS:
        if column in table and name != "bus":
            unknown = ~table[column].isin(net.bus.index)
            yield from _faults(table, name, column, unknown, "an unknown bus: it is not in the bus table")
    if name == "switch":
        yield from _faults(table, name, "et", ~table["et"].isin(_SWITCHED), f"not one of {listing(_SWITCHED)}")
        # pandapower takes such a switch as closed or as open, depending on whether numba is installed.
        blank = (table["et"] == "b") & table["closed"] & pd.to_numeric(table["z_ohm"], errors="coerce").isna()
        yield from _faults(table, name, "z_ohm", blank, "not a number. Write 0 for an ideal switch")
        for kind, target in _SWITCHED.items():
            unknown = (table["et"] == kind) & ~table["element"].isin(net[target].index)
            yield from _faults(table, name, "element", unknown, f"which is not in the {target} table")


def _renumber(net: Net, tables: list[str]) -> None:
    """pandapower allocates arrays as long as the largest index. The user's index moves to the column ``label``."""
    buses = net.bus.index
    for name in tables:
        table = net[name]
        for column in _BUS_COLUMNS:
            if column in table and name != "bus":
                table[column] = buses.get_indexer(table[column])
        if name == "switch":
            element = table["element"].to_numpy(dtype=np.int64)
            table["element"] = np.where(table["et"] == "b", buses.get_indexer(element), element)
        table["label"] = table.index.to_numpy(dtype=np.int64)
        if name == "bus":
            net[name] = table.reset_index(drop=True)
        elif "bus" in table and name in _NUMBERS:
            net[name] = table[table["in_service"]].reset_index(drop=True)
