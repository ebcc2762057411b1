"""What a plan does to the grid: the whole of it before and after, and its worst states."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import by_state
from pyomo_stress.results.tables.table import Column, Table
from pyomo_stress.results.voltages import beyond_band, severity, state_names, worst_first

Row = tuple[str, str, str]  # what, before, after

_SIDES = ("v_before_pu", "v_ac_pu")
_WORST = 15
_SAME_VOLTAGE = 1e-5  # p.u.
_FIGURES = (
    ("Load factor at collapse", "max_load_factor_before", "max_load_factor", ".4f"),
    ("Losses, MW", "losses_before_mw", "losses_mw", t.MVAR),
    ("Highest branch loading, %", "max_loading_percent_before", "max_loading_percent", ".1f"),
    ("Collapse index", "collapse_index_before", "collapse_index", ".4f"),
)


def before_and_after(plan: xr.Dataset, margins: list[xr.Dataset]) -> Table:
    several = "scenario" in plan.dims
    before, after = (_band(plan, name) for name in _SIDES)
    rows = [(words, before[words], after[words]) for words in before]
    traced = [row for margin in margins if (row := _traced(plan, margin))]
    figures = [
        (words, t.figure(plan[without], form), t.figure(plan[name], form))
        for words, without, name, form in _FIGURES
        if name in plan and without in plan
    ]
    traced = [row for row in traced if row[1:] not in [own[1:] for own in figures]]
    rows += [row for row in (*traced, *figures) if row[1:] != (t.NOTHING, t.NOTHING)]
    notes = [
        "Each figure is the worst of all the states that have one, but losses are the mean of the intact states."
        * several,
        "The load margin was not computed. For it, give the report the result of margin with this plan."
        * (not traced and "max_load_factor" not in plan),
        "No branch has a rating, so there is no loading." * ("losses_mw" in plan and "loading_percent" not in plan),
    ]
    if "yearly_saving_mwh" in plan:
        money = t.scalars(plan, ("yearly_saving_mwh", "Losses saved in a year, MWh", t.MVAR))
        money += t.scalars(plan, ("yearly_saving", "Their worth", t.MONEY))
        money += t.scalars(plan, ("payback_years", "Years until that pays for the devices", ".1f"))
        rows += [(words, "", value) for words, value in money]
    words, without, planned = zip(*rows, strict=True)
    columns = [t.texts("", words), Column("Before", without, numeric=True), Column("After", planned, numeric=True)]
    return Table("The grid before and after", columns, " ".join(filter(None, notes)))


def _band(plan: xr.Dataset, name: str) -> dict[str, str]:
    beyond, worst = beyond_band(plan, name), severity(plan, name)
    v = by_state(plan, name)[np.isfinite(beyond)]
    figures = {}
    if "scenario" in plan.dims:
        figures["States inside the band"] = f"{(worst <= BAND_TOLERANCE).sum():,} of {len(worst):,}"
        figures["States without a solution"] = f"{np.isposinf(worst).sum():,}"
    outside = f"{(beyond > BAND_TOLERANCE).any(axis=0).sum():,}"
    return figures | {
        "Buses outside the band": "no solution" if np.isposinf(worst).all() else outside,
        "Lowest voltage, p.u.": t.figure(v.min(), t.VOLTAGE) if v.size else t.NOTHING,
        "Highest voltage, p.u.": t.figure(v.max(), t.VOLTAGE) if v.size else t.NOTHING,
    }


def _traced(plan: xr.Dataset, margin: xr.Dataset) -> Row | None:
    """A margin speaks for the plan only if its curve starts at the plan's own voltages, in one of its states."""
    if not np.array_equal(margin["bus"].values, plan["bus"].values):
        return None
    own, start = bool(margin.attrs["with_plan"]), margin["curve_v_pu"].transpose("point", "bus").values[0]
    v = by_state(plan, "v_ac_pu" if own else "v_before_pu")
    if np.isnan(start).all() or not np.isclose(v, start, rtol=0, atol=_SAME_VOLTAGE, equal_nan=True).all(axis=1).any():
        return None
    state = plain(margin.attrs.get("scenario", "none"))
    where = f"worst of {margin.sizes['scenario']:,} states" if "scenario" in margin.dims else f"in state {state}"
    conditions = [where * (state != "none"), "with reactive limits" * bool(margin.attrs["q_limits"])]
    conditions.append("for the chosen loads" * (margin.attrs["direction"] != "all load"))
    return (
        ", ".join(filter(None, ["Load factor at collapse", *conditions])),
        t.figure(margin["max_load_factor_before"], ".4f"),
        t.figure(margin["max_load_factor"], ".4f") if own else t.NOTHING,
    )


def worst_states(plan: xr.Dataset) -> list[Table]:
    if "scenario" not in plan.dims:
        return []
    order = worst_first(plan)
    rows = order[np.argsort(plan["scenario_secure_ac"].values[order], kind="stable")][:_WORST]
    columns = [t.texts("State", np.array(state_names(plan), dtype=object)[rows])]
    before, after = (beyond_band(plan, name)[rows] for name in _SIDES)
    buses = np.where(after.max(axis=1) > BAND_TOLERANCE, after.argmax(axis=1), before.argmax(axis=1))
    buses = np.where(np.isinf(before).all(axis=1), after.argmax(axis=1), buses)
    known = np.isfinite(np.maximum(before, after)).any(axis=1)
    columns.append(t.texts("Worst bus", np.where(known, plan["bus"].values[buses].astype(str), t.NOTHING)))
    for heading, name, beyond in zip(("V before", "V after"), _SIDES, (before, after), strict=True):
        cells = map(_voltage, by_state(plan, name)[rows], beyond, buses)
        columns.append(Column(heading, list(cells), numeric=True))
    if "state_load_factor" in plan:
        columns.append(t.numbers("Load factor after", plan["state_load_factor"].values[rows], ".4f"))
    if "lost_load_mw" in plan and plan["lost_load_mw"].values[rows].any():
        columns.append(t.numbers("Load cut off, MW", plan["lost_load_mw"].values[rows], t.MVAR))
    columns.append(t.texts("Secure after", map(t.yes_or_no, plan["scenario_secure_ac"].values[rows])))
    note = "Voltages in p.u. ! marks one outside its band."
    title = "The worst outages" if plan.attrs.get("contingencies", "none") != "none" else "The worst states"
    return [Table(title, columns, f"{note} {t.cut(len(rows), len(order), 'worst')}".strip())]


def _voltage(v: Array, beyond: Array, bus: int) -> str:
    if np.isnan(v).all():
        return "no solution"
    return "! " * bool(beyond[bus] > BAND_TOLERANCE) + t.figure(v[bus], t.VOLTAGE)
