"""Everything in a case's values that would make a power flow meaningless, reported together."""

from collections.abc import Iterator

import numpy as np

from pyomo_stress.errors import raise_together
from pyomo_stress.grid.matpower import case as mp
from pyomo_stress.grid.matpower.case import Case
from pyomo_stress.grid.model import Array

_MOST_OF_A_KIND = 20


def bus_rows(case: Case, numbers: Array) -> Array:
    """The row in the bus table of each bus number, -1 if it has none."""
    order = np.argsort(case.bus[:, mp.BUS_I], kind="stable")
    rows = order[np.searchsorted(case.bus[order, mp.BUS_I], numbers).clip(max=len(order) - 1)]
    return np.where(case.bus[rows, mp.BUS_I] == numbers, rows, -1)


def in_service(case: Case, table: str) -> Array:
    """Which rows are switched on and touch no isolated bus."""
    live = case.bus[:, mp.BUS_TYPE] != mp.ISOLATED
    if table == "bus":
        return live
    values = getattr(case, table)
    status = values[:, {"gen": mp.GEN_STATUS, "branch": mp.BR_STATUS, "dcline": mp.DC_STATUS}[table]]
    ends = bus_rows(case, values[:, : 1 if table == "gen" else 2])
    return (status > 0) & ((ends >= 0) & live[ends]).all(axis=1)


def check(case: Case) -> None:
    raise_together(case.where, [*_buses(case), *_generators(case), *_branches(case), *_dc_lines(case)])


def _faults(case: Case, table: str, column: int, wrong: Array, complaint: str) -> Iterator[str]:
    values, rows = getattr(case, table), np.flatnonzero(wrong)
    heading = mp.HEADINGS[table].split()[column]
    for row in rows[:_MOST_OF_A_KIND]:
        first, second = (f"{number:.15g}" for number in values[row, :2])
        subject = {"bus": f"bus {first}", "gen": f"the generator at bus {first}"}.get(
            table, f"{table} {first}-{second}"
        )
        value = f"{values[row, column]:.15g}".replace("nan", "NaN").replace("inf", "Inf")
        yield f"{case.place(table, row)}: {subject} has {heading} = {value}, {complaint}"
    if len(rows) > _MOST_OF_A_KIND:
        yield f"{len(rows) - _MOST_OF_A_KIND} more {table} rows have that fault in {heading}"


def _finite(case: Case, table: str, columns: list[int], used: Array | bool = True) -> Iterator[str]:
    for column in columns:
        yield from _faults(
            case, table, column, used & ~np.isfinite(getattr(case, table)[:, column]), "not a finite number"
        )


def _known_buses(case: Case, table: str, columns: list[int]) -> Iterator[str]:
    for column in columns:
        unknown = bus_rows(case, getattr(case, table)[:, column]) < 0
        yield from _faults(case, table, column, unknown, "an unknown bus: it is not in the bus table")


def _buses(case: Case) -> Iterator[str]:
    number, live = case.bus[:, mp.BUS_I], in_service(case, "bus")
    whole = (number >= 0) & (number <= 2**53) & (number == np.floor(number))
    yield from _faults(case, "bus", mp.BUS_I, ~whole, "not a whole number from 0 to 2^53")
    repeated = whole & (bus_rows(case, number) != np.arange(len(number)))
    yield from _faults(case, "bus", mp.BUS_I, repeated, "a duplicate of an earlier row's bus number")
    kinds = [mp.PQ, mp.PV, mp.REF, mp.ISOLATED]
    yield from _faults(case, "bus", mp.BUS_TYPE, ~np.isin(case.bus[:, mp.BUS_TYPE], kinds), "not 1, 2, 3 or 4")
    yield from _finite(case, "bus", [mp.PD, mp.QD, mp.GS, mp.BS, mp.VM, mp.VA], live)
    for column in (mp.VMAX, mp.VMIN):
        yield from _faults(case, "bus", column, live & np.isnan(case.bus[:, column]), "not a number")


def _generators(case: Case) -> Iterator[str]:
    gen, on = case.gen, in_service(case, "gen")
    yield from _known_buses(case, "gen", [mp.GEN_BUS])
    yield from _finite(case, "gen", [mp.GEN_STATUS])
    yield from _finite(case, "gen", [mp.PG, mp.QG], on)
    regulating = on & (case.bus[bus_rows(case, gen[:, mp.GEN_BUS]), mp.BUS_TYPE] != mp.PQ)
    usable = (gen[:, mp.VG] > 0) & np.isfinite(gen[:, mp.VG])
    yield from _faults(case, "gen", mp.VG, regulating & ~usable, "not a positive voltage set point")
    for column in (mp.QMAX, mp.QMIN):
        yield from _faults(case, "gen", column, regulating & np.isnan(gen[:, column]), "not a number")


def _branches(case: Case) -> Iterator[str]:
    branch, on = case.branch, in_service(case, "branch")
    yield from _known_buses(case, "branch", [mp.F_BUS, mp.T_BUS])
    # MATPOWER multiplies the admittance by the status in some routines and only tests it in others.
    yield from _faults(case, "branch", mp.BR_STATUS, ~np.isin(branch[:, mp.BR_STATUS], [0, 1]), "not 0 or 1")
    yield from _finite(case, "branch", [mp.BR_R, mp.BR_X, mp.BR_B, mp.TAP, mp.SHIFT], on)
    shorted = on & (branch[:, mp.BR_R] == 0) & (branch[:, mp.BR_X] == 0)
    advice = "and r = 0 too: zero impedance. Merge its buses or give it a small reactance"
    yield from _faults(case, "branch", mp.BR_X, shorted, advice)
    yield from _faults(case, "branch", mp.TAP, on & (branch[:, mp.TAP] < 0), "a negative tap ratio")


def _dc_lines(case: Case) -> Iterator[str]:
    yield from _known_buses(case, "dcline", [mp.F_BUS, mp.T_BUS])
    yield from _finite(case, "dcline", [mp.DC_STATUS])
    columns = [mp.DC_PF, mp.DC_QF, mp.DC_QT, mp.DC_LOSS0, mp.DC_LOSS1]
    yield from _finite(case, "dcline", columns, in_service(case, "dcline"))
