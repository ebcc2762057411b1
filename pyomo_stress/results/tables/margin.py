"""The load margin."""

from __future__ import annotations

import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.table import Column, Summary, Table

_WEAKEST = 10
# The words, the variable with the plan, the variable without it, and the format.
_FIGURES = (
    ("Greatest load factor", "max_load_factor", "max_load_factor_before", ".4f"),
    ("Margin, MW", "margin_mw", "margin_before_mw", t.MVAR),
    ("Margin, MVAr", "margin_mvar", "margin_before_mvar", t.MVAR),
    ("The curve ends at", "ending", "ending_before", ""),
    ("Critical bus", "critical_bus", "critical_bus_before", ""),
)


def summarise_margin(result: xr.Dataset, most: int) -> Summary:
    def column(heading: str, which: int) -> Column:
        values = [(result[row[which]].item(), row[3]) for row in _FIGURES]
        return Column(heading, [t.figure(v, form) if form else plain(v) or t.NOTHING for v, form in values], True)

    planned = bool(result.attrs["with_plan"])
    columns = [column("Without the plan", 2), column("With the plan", 1)] if planned else [column("", 1)]
    tables = [Table("Margin", [t.texts("", (row[0] for row in _FIGURES)), *columns]), _weakest(result, most)]
    alarming = result["status"].item() != "complete" or not result["max_load_factor"].item() >= 1
    return Summary("load margin", t.lines_of(result["message"]), alarming, tables)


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
