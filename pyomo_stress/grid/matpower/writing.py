"""A MATPOWER case with devices added, as a .m file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_stress.files.matlab.source import assignments, comment, function_name
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.grid.devices import Devices
from pyomo_stress.grid.matpower import case as mp
from pyomo_stress.grid.matpower.case import Case
from pyomo_stress.grid.matpower.checks import bus_rows
from pyomo_stress.grid.model import Array

# What a solved case carries about its last solution.
_RESULTS = {"order", "success", "et", "iterations", "f", "x", "mu", "var", "nle", "nli", "lin", "raw", "om", "userfcn"}
_POLYNOMIAL, _COST_MODEL, _COST_TERMS = 2, 0, 3
_GEN_COLUMNS = 21


def with_devices(case: Case, rows: Array, devices: Devices) -> Case:
    """Shunts go into the Bs of their bus rows. A constant injection is a generator, so that it is no load."""
    bus, q_mvar, is_shunt = case.bus.copy(), devices.q_mvar, devices.is_shunt
    np.add.at(bus[:, mp.BS], rows[is_shunt], q_mvar[is_shunt])
    rows, devices = rows[~is_shunt], devices.take(~is_shunt)
    # A PV bus whose generators are all off would start to regulate.
    running = bus_rows(case, case.gen[case.gen[:, mp.GEN_STATUS] > 0, mp.GEN_BUS])
    bus[np.setdiff1d(rows, running), mp.BUS_TYPE] = mp.PQ
    held = bus[rows, mp.BUS_TYPE] != mp.PQ  # where another generator would dispute the set point
    np.subtract.at(bus[:, mp.QD], rows[held], devices.q_mvar[held])
    rows, devices = rows[~held], devices.take(~held)
    added = np.zeros((len(rows), case.gen.shape[1]))
    added[:, mp.GEN_BUS] = bus[rows, mp.BUS_I]
    added[:, [mp.QG, mp.QMAX, mp.QMIN]] = np.column_stack([devices.q_mvar, devices.q_max_mvar, devices.q_min_mvar])
    added[:, mp.VG] = np.where(devices.q_max_mvar > devices.q_min_mvar, bus[rows, mp.VM], 1)
    added[:, [mp.MBASE, mp.GEN_STATUS]] = case.base_mva, 1
    others = {name: _extended(name, value, len(case.gen), len(added)) for name, value in case.others.items()}
    return replace(case, bus=bus, gen=np.vstack([case.gen, added]), others=others)


def _extended(name: str, value: Any, old: int, new: int) -> Any:
    """A table with a row per generator, after ``new`` free ones are added."""
    if not (name.startswith("gen") and isinstance(value, np.ndarray) and value.ndim == 2 and new):
        return value
    if name == "gencost" and len(value) in (old, 2 * old) and value.shape[1] > _COST_TERMS + 1:
        free = np.zeros((new, value.shape[1]))
        free[:, [_COST_MODEL, _COST_TERMS]] = _POLYNOMIAL, 1
        return np.vstack([block for costs in np.split(value, len(value) // old) for block in (costs, free)])
    if len(value) != old:
        return value
    filler = {"gentype": "UN", "genfuel": "other"}.get(name, "statcom") if value.dtype == object else 0
    return np.vstack([value, np.full((new, value.shape[1]), filler, dtype=value.dtype)])


def write_m(case: Case, path: str | PathLike[str], remarks: Sequence[str]) -> None:
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in _lines(case, function_name(Path(path).stem), remarks))


def _lines(case: Case, name: str, remarks: Sequence[str]) -> Iterator[str]:
    yield f"function mpc = {name}"
    yield from map(comment, remarks)
    yield ""
    yield from assignments("mpc", {"version": "2", "baseMVA": case.base_mva})
    # The later columns of a solved case hold its old flows and prices.
    tables = {
        "bus": case.bus[:, : mp.VMIN + 1],
        "gen": _widened(case.gen, [0] * _GEN_COLUMNS),
        "branch": _widened(case.branch, [0] * mp.ANGMIN + [-360, 360]),
        **({"dcline": case.dcline} if len(case.dcline) else {}),
    }
    for table, values in tables.items():
        yield from ("", "%\t" + mp.HEADINGS[table].replace(" ", "\t"), *assignments(f"mpc.{table}", values))
    for field, value in case.others.items():
        if field not in _RESULTS and (lines := list(assignments("mpc", {field: value}))):
            yield from ("", *lines)


def _widened(table: Array, defaults: list[int]) -> Array:
    missing = np.array(defaults[table.shape[1] :], dtype=float)
    return np.hstack([table[:, : len(defaults)], np.tile(missing, (len(table), 1))])
