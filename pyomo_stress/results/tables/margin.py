"""The load margin."""

from __future__ import annotations

import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.security import state_name
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.table import Column, Summary, Table

_WEAKEST = 10
# The words, the variable with the plan, the variable without it, and the format.
_FIGURES = (
    ("Greatest load factor", "max_load_factor", "max_load_factor_before", ".4f"),
    ("Worst state", "limiting_scenario", "limiting_scenario_before", ""),
    ("Margin, MW", "margin_mw", "margin_before_mw", t.MVAR),
    ("Margin, MVAr", "margin_mvar", "margin_before_mvar", t.MVAR),
    ("The curve ends at", "ending", "ending_before", ""),
    ("Critical bus", "critical_bus", "critical_bus_before", ""),
)


def summarise_margin(result: xr.Dataset, most: int) -> Summary:
    rows = [row for row in _FIGURES if row[1] in result]

    def column(heading: str, which: int) -> Column:
        values = [(result[row[which]].item(), row[3]) for row in rows]
        return Column(heading, [t.figure(v, form) if form else plain(v) or t.NOTHING for v, form in values], True)

    planned = bool(result.attrs["with_plan"])
    columns = [column("Without the plan", 2), column("With the plan", 1)] if planned else [column("", 1)]
    tables = [Table("Margin", [t.texts("", (row[0] for row in rows)), *columns])]
    if "scenario" in result.dims:
        tables.append(_states(result, most))
    sound = result["status"].item() == "complete" and result["max_load_factor"].item() >= 1
    alarming = not (sound and result.get("margin_met", True))
    return Summary("load margin", t.lines_of(result["message"]), alarming, [*tables, _weakest(result, most)])


def _states(result: xr.Dataset, most: int) -> Table:
    rows = t.highest(-result["state_load_factor"].values, most)
    columns = [t.texts("State", (state_name(result, name) for name in result["scenario"].values[rows]))]
    if planned := result.attrs["with_plan"]:
        columns.append(t.numbers("Without the plan", result["state_load_factor_before"].values[rows], ".4f"))
    columns.append(
        t.numbers("With the plan" if planned else "Load factor", result["state_load_factor"].values[rows], ".4f")
    )
    if "required_load_factor" in result:
        columns.append(t.numbers("Required", result["required_load_factor"].values[rows], ".4g"))
    columns.append(t.texts("Critical bus", result["state_critical_bus"].values[rows]))
    if "lost_load_mw" in result and result["lost_load_mw"].values[rows].any():
        columns.append(t.numbers("MW cut off", result["lost_load_mw"].values[rows], t.MVAR))
    return Table("States by load factor", columns, t.cut(len(rows), result.sizes["scenario"], "worst"))


def _weakest(result: xr.Dataset, most: int) -> Table:
    points, speed = int(result["curve_load_factor"].count()), result["participation"].values
    rows = t.highest(speed, min(most, _WEAKEST, int((speed > 0).sum()) if points else 0))
    v, factors = result["curve_v_pu"].transpose("point", "bus").values, result["curve_load_factor"].values
    last = int(t.highest(factors, 1)[0])
    columns = [
        *t.bus_columns(result, rows),
        t.numbers("Participation", speed[rows], ".3f"),
        t.numbers(f"V at {factors[0]:.4g}", v[0, rows], t.VOLTAGE),
        t.numbers(f"V at {factors[last]:.4g}", v[last, rows], t.VOLTAGE),
    ]
    title = "Buses whose voltage moves fastest at the end" + ", with the plan" * bool(result.attrs["with_plan"])
    return Table(title, columns, "Voltages in p.u., at the load factor named." * bool(len(rows)))
