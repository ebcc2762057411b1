"""A grid's weak buses, their relief and the guarantees."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import tightest_buses
from pyomo_stress.results.tables.table import Summary, Table

_BEST_SITES = 5


def summarise_assessment(result: xr.Dataset, most: int) -> Summary:
    title = "the grid with the plan" if result.attrs["with_plan"] else "the grid as it is"
    tables = [_ranking(result, most), _relief(result, most), tightest_buses(result, most), _figures(result)]
    return Summary(title, t.lines_of(result["message"]), not result["secure_ac"].item(), tables)


def _first(rank: xr.DataArray, most: int) -> np.ndarray:
    return t.highest(-rank.values, min(most, int(rank.count())))


def _ranking(result: xr.Dataset, most: int) -> Table:
    rows = _first(result["rank"], most)
    columns = [
        *t.bus_columns(result, rows),
        t.numbers("Stress", result["bus_stress"].values[rows], t.STRESS),
        t.numbers("V on AC", result["v_ac_pu"].values[rows], t.VOLTAGE),
        t.numbers("V*", result["v_open_pu"].values[rows], t.VOLTAGE),
        t.numbers("dV/dQ", result["dv_dq"].values[rows], ".2e"),
        t.numbers("L-index", result["l_index"].values[rows], ".4f"),
    ]
    note = f"Voltages in p.u., dV/dQ in p.u./MVAr. {t.cut(len(rows), int(result['rank'].count()), 'worst')}"
    return Table("Buses by stress", columns, note.strip() if len(rows) else "")


def _relief(result: xr.Dataset, most: int) -> Table:
    rows = _first(result["relief_rank"], min(most, _BEST_SITES))
    columns = [
        *t.bus_columns(result, rows),
        t.numbers("MVAr", result["relief_mvar"].values[rows], t.INJECTION),
        t.numbers("Stress taken off", result["relief"].values[rows], t.STRESS),
    ]
    return Table(f"Sites that best relieve bus {plain(result['worst_bus'].item())}, each alone", columns)


def _figures(result: xr.Dataset) -> Table:
    rows = t.scalars(
        result,
        ("stress", "Stress", t.STRESS),
        ("stress_bound", "Guaranteed bound on the stress", t.STRESS),
        ("collapse_index", "Collapse index", t.STRESS),
        ("matrix_norm", "Matrix norm", t.STRESS),
        ("qv_margin_mvar", f"QV margin at bus {result['qv_bus'].item()}, MVAr", t.MVAR),
    )
    rows += [
        ("-Q_crit is an M-matrix", "yes" if result["m_matrix"].item() else "no"),
        ("Injections have one sign", "yes" if result["one_sign"].item() else "no"),
        ("Secure on the AC flow", t.yes_or_no(result["secure_ac"].item())),
    ]
    return t.pairs("Indices and guarantees", rows)
