"""A grid's weak buses, their relief and the guarantees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.security import state_name
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import tightest_buses
from pyomo_stress.results.tables.table import Summary, Table

_BEST_SITES = _NEAREST_STATES = 5


def summarise_assessment(result: xr.Dataset, most: int) -> Summary:
    title = "the grid with the plan" if result.attrs["with_plan"] else "the grid as it is"
    by_state = "scenario" in result.dims
    shown = result.drop_dims("scenario") if by_state else result
    tables = [_ranking(shown, most), _relief(shown, most), tightest_buses(shown, most)]
    if by_state:
        name = plain(state_name(result, result.attrs["scenario"]))
        tables = [_states(result, most), *(replace(table, title=f"{table.title}, in {name}") for table in tables)]
    tables += [_overloads(result, most)] if "branch" in result.dims else []
    return Summary(title, t.lines_of(result["message"]), not result["secure_ac"].item(), [*tables, _figures(result)])


def _states(result: xr.Dataset, most: int) -> Table:
    failing = int((~result["scenario_secure_ac"].values.astype(bool)).sum())
    rows = _first(result["scenario_rank"], min(most, failing or _NEAREST_STATES))
    state = result.isel(scenario=rows)
    stable = state["scenario_stable_ac"].values
    columns = [
        t.texts("State", (state_name(result, name) for name in state["scenario"].values)),
        t.texts("Worst bus", np.where(stable, state["scenario_worst_bus"].values, "no AC solution")),
        t.numbers("V", state["scenario_v_pu"].values, t.VOLTAGE),
    ]
    if failing:
        columns.append(t.numbers("Outside by", state["scenario_band_violation_pu"].values, ".5f"))
    if "scenario_max_loading_percent" in state:
        columns.append(t.numbers("Loading, %", state["scenario_max_loading_percent"].values, ".1f"))
    if "lost_load_mw" in state and state["lost_load_mw"].any():
        columns.append(t.numbers("MW cut off", state["lost_load_mw"].values, t.MVAR))
    if failing:
        return Table("States that fail, the worst first", columns, t.cut(len(rows), failing, "worst"))
    return Table("States nearest to a limit", columns)


def _overloads(result: xr.Dataset, most: int) -> Table:
    percent = result["loading_percent"].values
    count = int((percent > 100).sum())
    rows = t.highest(percent, min(most, count))
    columns = [t.texts("Branch", result["branch_name"].values[rows]), t.numbers("Loading, %", percent[rows], ".1f")]
    if "scenario" in result.dims:
        columns.append(t.texts("State", result["loading_scenario"].values[rows]))
    return Table("Branches beyond their rating", columns, t.cut(len(rows), count, "worst"))


def _first(rank: xr.DataArray, most: int) -> np.ndarray:
    return t.highest(-rank.values, min(most, int(rank.count())))


def _ranking(result: xr.Dataset, most: int) -> Table:
    by_stress = result["stress_model"].item() != "none"
    rank = result["rank"] if by_stress else -result["l_index"].where(result["regulated"] == 0)
    rows = _first(rank, most)
    columns = [
        *t.bus_columns(result, rows),
        t.numbers("Stress", result["bus_stress"].values[rows], t.STRESS),
        t.numbers("V on AC", result["v_ac_pu"].values[rows], t.VOLTAGE),
        t.numbers("V*", result["v_open_pu"].values[rows], t.VOLTAGE),
        t.numbers("dV/dQ", result["dv_dq"].values[rows], ".2e"),
        t.numbers("L-index", result["l_index"].values[rows], ".4f"),
    ]
    note = f"Voltages in p.u., dV/dQ in p.u./MVAr. {t.cut(len(rows), int(rank.count()), 'worst')}"
    columns = [column for column in columns if by_stress or column.heading not in ("Stress", "V*")]
    return Table("Buses by stress" if by_stress else "Buses by L-index", columns, note.strip() if len(rows) else "")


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
        ("losses_mw", "Losses, MW", t.MVAR),
        ("max_loading_percent", "Highest loading, %", ".1f"),
    )
    if result["stress_model"].item() != "none":
        rows += [
            ("-Q_crit is an M-matrix", "yes" if result["m_matrix"].item() else "no"),
            ("Injections have one sign", "yes" if result["one_sign"].item() else "no"),
        ]
    return t.pairs(
        "Indices and guarantees", [*rows, ("Secure on the AC flow", t.yes_or_no(result["secure_ac"].item()))]
    )
