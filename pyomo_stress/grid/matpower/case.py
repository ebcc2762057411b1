"""A MATPOWER case as its file gives it, and the meaning of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.model import Array

PQ, PV, REF, ISOLATED = 1, 2, 3, 4
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(13)
DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1 = 2, 3, 5, 6, 15, 16

HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
}
# What pandapower's to_mpc writes beside the branch table, with one figure for each of its rows.
BRANCH_EXTRAS = ("branch_r_asym", "branch_x_asym", "branch_g", "branch_g_asym", "branch_b_asym")
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17}


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_* functions return, in the order of their outputs, which is not always that of the columns.
CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
CONSTANTS["define_constants"] = {name: number for names in CONSTANTS.values() for name, number in names.items()}


@dataclass(frozen=True, eq=False)
class Case:
    where: str
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    dcline: Array
    others: dict[str, Any] = field(default_factory=dict)  # costs, names and the rest, kept for writing back
    row_lines: Mapping[str, Array] = field(default_factory=dict)
    guessed_code_page: bool = False

    def place(self, table: str, row: int) -> str:
        lines = self.row_lines.get(table, ())
        return f"line {lines[row]} ({table} row {row + 1})" if row < len(lines) else f"{table} row {row + 1}"


def make_case(fields: Mapping[str, Any], where: str, row_lines: Mapping[str, Any] | None = None) -> Case:
    """Check that the fields have the shape of a case. Their values are checked when it becomes a Grid."""
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]:
        raise InputError(f"{where} is not a whole MATPOWER case: it has no {' and no '.join(missing)}.")
    version = "".join(map(str, np.ravel(np.asarray(fields.get("version", "2"), dtype=object))[:9].tolist())).strip()
    if version not in ("1", "2", "1.0", "2.0"):
        raise InputError(f"{where} is in version {quoted(version)} of MATPOWER's format. Versions 1 and 2 are read.")
    base = _numbers(fields["baseMVA"], "baseMVA", where)
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: baseMVA must be one positive number.")
    lines = {name: np.array(numbers, dtype=np.int32) for name, numbers in (row_lines or {}).items() if name in HEADINGS}
    tables = {name: _table(fields.get(name, []), name, where, lines.get(name, ())) for name in HEADINGS}
    if not len(tables["bus"]):
        raise InputError(f"{where}: the bus table is empty.")
    check_bus_count(where, len(tables["bus"]))
    if version.startswith("1"):  # whose later columns hold results where version 2 has data
        tables["gen"], tables["branch"] = tables["gen"][:, : PMIN + 1], tables["branch"][:, : BR_STATUS + 1]
    others = {name: value for name, value in fields.items() if name not in (*HEADINGS, "baseMVA", "version")}
    return Case(where, base.item(), tables["bus"], tables["gen"], tables["branch"], tables["dcline"], others, lines)


def _numbers(value: Any, name: str, where: str) -> Array:
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"{where}: the rows of {name} differ in length.") from None
    if array.dtype.kind not in "biufc" or array.ndim > 2 or (array.dtype.kind == "c" and array.imag.any()):
        raise InputError(f"{where}: {name} must hold real numbers.")
    return np.array(array.real, dtype=float, ndmin=2, order="C")


def _table(value: Any, name: str, where: str, lines: Any) -> Array:
    table, least = _numbers(value, name, where), _LEAST_COLUMNS[name]
    if not table.size:
        return np.empty((0, least))
    if table.shape[1] < least:
        raise InputError(
            f"{where}{f', line {lines[0]}' if len(lines) else ''}: the {name} table has {table.shape[1]} columns and "
            f"needs {least}: {' '.join(HEADINGS[name].split()[:least])}."
        )
    return table
