"""One plan: its devices, its proof and its AC check."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted
from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.results.kinds import HAS_PLAN, setting
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.security import sound, state_name
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.equipment import loadings, moves, prices
from pyomo_stress.results.tables.table import Summary, Table

_TIGHTEST = 10


def summarise_plan(plan: xr.Dataset, most: int) -> Summary:
    title, verdict = f"plan by the {setting(plan, 'method', 'given')} method", t.lines_of(plan["message"])
    if plan["status"].item() not in HAS_PLAN:
        return Summary(title, verdict, alarming=True)
    tables = [_devices(plan, most), *moves(plan, most), _totals(plan), _proof(plan), _ac_check(plan)]
    tables += [tightest_buses(plan, most), *loadings(plan, most), *prices(plan, most)]
    if "scenario" in plan.dims:
        tables.append(_states(plan, most))
    return Summary(title, verdict, not sound(plan), [*tables, *skipped_outages(plan, most)])


def by_state(result: xr.Dataset, name: str) -> Array:
    """States × buses, also where there is one state."""
    return np.atleast_2d(result[name].transpose(..., "bus").values)


def _devices(plan: xr.Dataset, most: int) -> Table:
    placed = np.flatnonzero(plan["placed"].values == 1)
    rows = np.sort(placed[t.highest(plan["size_mvar"].values[placed], most)])
    columns, kinds = t.bus_columns(plan, rows), plan["kind"].values[rows]
    if "existing" in plan:
        kinds = np.where(plan["existing"].values[rows], kinds + " (existing)", kinds)
    if (kinds != "statcom").any():
        columns.append(t.texts("Kind", kinds))
    q = by_state(plan, "q_mvar")[:, rows]
    if len(q) > 1 or not np.allclose(plan["size_mvar"].values[rows], np.abs(q[0])):
        columns.append(t.numbers("Size MVAr", plan["size_mvar"].values[rows], t.MVAR))
    if len(q) > 1:
        columns.append(t.numbers("Lowest MVAr", q.min(axis=0), t.INJECTION))
        columns.append(t.numbers("Highest MVAr", q.max(axis=0), t.INJECTION))
        if "needed_for" in plan:
            columns.append(t.texts("Gives most in", plan["needed_for"].values[rows]))
    else:
        columns.append(t.numbers("MVAr", q[0], t.INJECTION))
        for heading, name in (("V before", "v_before_pu"), ("V after", "v_ac_pu")):
            columns.append(t.numbers(heading, by_state(plan, name)[0, rows], t.VOLTAGE))
    if "cost" in plan:
        columns.append(t.numbers("Cost", plan["cost"].values[rows], t.MONEY))
    legend = "+ injects, - absorbs." + " Voltages in p.u., on the AC flow." * (len(q) == 1)
    note = f"{legend} {t.cut(len(rows), len(placed), 'largest')}" if len(placed) else "The plan uses no device."
    return Table("Devices", columns, note.strip())


def _totals(plan: xr.Dataset) -> Table:
    rows = [("Installed MVAr", t.figure(installed_mvar(plan), t.MVAR))]
    if "scenario" in plan.dims:
        rows += t.scalars(plan, ("total_mvar", "MVAr in use, in the state with most", t.MVAR))
    rows += t.scalars(
        plan,
        ("n_devices", "New devices", t.COUNT),
        ("total_cost", "Cost", t.MONEY),
        ("max_load_factor_before", "Load factor without the plan", t.FACTOR),
        ("max_load_factor", "Load factor with the plan", t.FACTOR),
        ("losses_before_mw", "Losses without the plan, MW", t.LOSSES),
        ("losses_mw", "Losses with the plan, MW", t.LOSSES),
        ("yearly_saving_mwh", "Yearly saving, MWh", t.MVAR),
        ("yearly_saving", "Yearly saving", t.MONEY),
        ("payback_years", "Payback, years", ".3g"),
        ("lifetime_cost", "Cost of devices and losses", t.MONEY),
        ("collapse_index_before", "Collapse index without the plan", t.STRESS),
        ("collapse_index", "Collapse index with the plan", t.STRESS),
        ("stress", "Stress in the method's model", t.STRESS),
        ("stress_decoupled", "Stress in the nonlinear flow", t.STRESS),
        ("excess", "Stress beyond the floors (excess)", t.STRESS),
    )
    return t.pairs("Plan", rows)


def installed_mvar(plans: xr.Dataset) -> xr.DataArray:
    """From the sizes, since a stored result may be older than the variable."""
    return plans["size_mvar"].sum("bus", min_count=1)


def _proof(plan: xr.Dataset) -> Table:
    rows = t.scalars(
        plan,
        ("lower_bound", f"Lower bound on the {plan.attrs.get('objective', 'stress')}", t.STRESS),
        ("load_factor_bound", "Upper bound on the load factor", t.FACTOR),
        ("losses_bound_mw", "Lower bound on the losses, MW", t.LOSSES),
        ("devices_bound", "Lower bound on new devices", t.COUNT),
        ("cost_bound", "Lower bound on the cost", t.MONEY),
        ("lifetime_cost_bound", "Lower bound on devices and losses", t.MONEY),
        ("gap", "Gap", ".3%"),
        ("gamma_used", "Weight of sparsity (gamma)", ".4g"),
        ("solve_seconds", "Seconds", t.SECONDS),
    )
    return t.pairs("Proof", [("Status", plan["status"].item()), *rows])


def _ac_check(plan: xr.Dataset) -> Table:
    rows = [("Secure", t.yes_or_no(plan["secure_ac"].item()))]
    if "margin_met" in plan:
        rows.append(("Required load factor met", t.yes_or_no(plan["margin_met"].item())))
    for words, name in (("without", "v_before_pu"), ("with", "v_ac_pu")):
        rows.append((f"Load voltages {words} the plan", _span(plan, name)))
    rows += t.scalars(
        plan,
        ("band_violation_pu", "Worst band violation, p.u.", t.ERROR),
        ("max_loading_percent_before", "Highest loading without the plan, %", t.LOADING),
        ("max_loading_percent", "Highest loading with the plan, %", t.LOADING),
        ("voltage_error_pu", "Worst error of the model, p.u.", t.ERROR),
    )
    return t.pairs("AC check", rows)


def _span(plan: xr.Dataset, name: str) -> str:
    v = by_state(plan, name)
    unsolved, loads = int(np.isnan(v).all(axis=1).sum()), v[(by_state(plan, "regulated") == 0) & ~np.isnan(v)]
    if not loads.size:
        return "no solution" if unsolved else t.NOTHING
    but = f"; no solution in {counted(unsolved, 'state')}" if unsolved else ""
    return f"{loads.min():{t.VOLTAGE}} to {loads.max():{t.VOLTAGE}} p.u.{but}"


def tightest_buses(plan: xr.Dataset, most: int) -> Table:
    """The buses outside the band, or else those nearest to its edges, each in its worst state."""
    v, low, high = (by_state(plan, name) for name in ("v_ac_pu", "v_min_pu", "v_max_pu"))
    beyond = np.maximum(low - v, v - high)
    unbanded = by_state(plan, "banded") == 0 if "banded" in plan else by_state(plan, "regulated") == 1
    beyond = np.where(np.isnan(beyond) | unbanded, -np.inf, beyond)
    worst = beyond.max(axis=0)
    outside = int((worst > BAND_TOLERANCE).sum())
    rows = t.highest(worst, min(most, outside or min(_TIGHTEST, int(np.isfinite(worst).sum()))))
    at = beyond.argmax(axis=0)[rows], rows
    columns = t.bus_columns(plan, rows)
    if "scenario" in plan.dims:
        columns.append(t.texts("State", plan["scenario"].values[at[0]]))
    if planned := plan.attrs.get("with_plan", True):
        columns.append(t.numbers("V before", by_state(plan, "v_before_pu")[at], t.VOLTAGE))
    columns += [
        t.numbers("V after" if planned else "V", v[at], ".5f"),
        t.Column("Band", [f"{a:.4g} to {b:.4g}" for a, b in zip(low[at], high[at], strict=True)], numeric=True),
        t.numbers("Outside by" if outside else "Inside by", np.abs(worst[rows]), ".5f"),
    ]
    if outside:
        return Table("Buses outside the band on the AC flow", columns, t.cut(len(rows), outside, "worst"))
    return Table("Buses nearest to the edge of the band", columns, report_only=True)


def _states(plan: xr.Dataset, most: int) -> Table:
    stress, secure = plan["scenario_stress"].values, plan["scenario_secure_ac"].values == 1
    violation, unstable = plan["scenario_band_violation_pu"].values, plan["stable_ac"].values == 0
    for_margin = "state_load_factor" in plan and ("load_factor_bound" in plan or "margin_met" in plan)
    nearness = plan["state_load_factor"].values if for_margin else -stress.round(6)
    in_use = np.abs(by_state(plan, "q_mvar")).sum(axis=1)
    rows = np.lexsort((-in_use, nearness, -np.where(secure, 0, np.nan_to_num(violation)), secure, ~unstable))[:most]
    rows = np.sort(rows) if len(rows) == len(stress) else rows
    figures = [("scenario_stress", "Stress", t.STRESS)]
    if for_margin:
        figures = [
            ("state_load_factor_before", "Factor before", t.FACTOR),
            ("state_load_factor", "Factor after", t.FACTOR),
        ]
    elif "yearly_saving_mwh" in plan:
        figures = [("scenario_losses_mw", "Losses MW", t.LOSSES)]
    if "state_load_factor" in plan and not for_margin:
        figures.append(("state_load_factor", "Load factor", t.FACTOR))
    if plan.attrs.get("ratings") and "scenario_max_loading_percent" in plan:
        figures.append(("scenario_max_loading_percent", "Loading %", t.LOADING))
    columns = [
        t.texts("State", (state_name(plan, name) for name in plan["scenario"].values[rows])),
        *(t.numbers(heading, plan[name].values[rows], form) for name, heading, form in figures),
        t.numbers("MVAr in use", in_use[rows], t.MVAR),
        t.numbers("Band violation", violation[rows], t.ERROR),
        t.texts("Secure", ("NO flow" if unstable[row] else t.yes_or_no(secure[row]) for row in rows)),
    ]
    return Table("States", columns, t.cut(len(rows), len(stress), "worst"))


def skipped_outages(result: xr.Dataset, most: int) -> list[Table]:
    if "skip_reason" not in result:
        return []
    names, reasons = (np.atleast_1d(result[name].values) for name in ("skipped_outage", "skip_reason"))
    columns = [t.texts("Outage", names[:most]), t.texts("Why", map(plain, reasons[:most]))]
    return [Table("Outages that are not covered", columns, t.cut(len(names[:most]), len(names), "first"))]
