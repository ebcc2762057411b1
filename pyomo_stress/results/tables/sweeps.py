"""Several plans for one problem: a comparison, a frontier, a sweep of γ."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import HAS_PLAN, setting, swept
from pyomo_stress.results.plan_variables import MEASURES, Measure
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import installed_mvar, skipped_outages
from pyomo_stress.results.tables.sweep_verdict import insecure_plans, named, points_of, sweep_summary
from pyomo_stress.results.tables.table import Column, Summary, Table

_COMPARED = (
    ("stress", "Stress in its own model", t.STRESS),
    ("stress_decoupled", "Stress in the nonlinear flow", t.STRESS),
    ("excess", "Stress beyond the floors", t.STRESS),
    ("max_load_factor", "Load factor at collapse", t.FACTOR),
    ("losses_mw", "Losses, MW", t.LOSSES),
    ("lower_bound", "Proven lower bound", t.STRESS),
    ("load_factor_bound", "Upper bound on the load factor", t.FACTOR),
    ("losses_bound_mw", "Lower bound on the losses, MW", t.LOSSES),
    ("gap", "Gap", ".3%"),
    ("collapse_index", "Collapse index", t.STRESS),
    ("voltage_error_pu", "Voltage error on AC, p.u.", t.ERROR),
    ("band_violation_pu", "Band violation on AC, p.u.", t.ERROR),
    ("max_loading_percent", "Highest loading, %", t.LOADING),
    ("n_devices", "New devices", t.COUNT),
    ("installed_mvar", "Installed MVAr", t.MVAR),
    ("total_cost", "Cost", t.MONEY),
    ("lifetime_cost", "Cost of devices and losses", t.MONEY),
    ("solve_seconds", "Seconds", t.SECONDS),
)
_FORMS = {name: form for name, _, form in _COMPARED}


def summarise_comparison(result: xr.Dataset, most: int) -> Summary:
    result = result.assign(installed_mvar=installed_mvar(result))
    compared = [row for row in _COMPARED if row[0] in result and result[row[0]].notnull().any()]
    columns = [t.texts("", ["Status", *(words for _, words, _ in compared), "Solver", "Secure on AC"])]
    for plan in points_of(result):
        figures = (t.figure(plan[name], form) for name, _, form in compared)
        cells = [plan["status"].item(), *figures, str(setting(plan, "solver")) or t.NOTHING, _secure(plan)]
        columns.append(Column(plain(plan["method"].item()), [plain(cell) for cell in cells], numeric=True))
    tables = [Table("Methods", columns), _outputs(result, most), *skipped_outages(result, most)]
    return sweep_summary("methods compared", result, _cost_of_linearising(result) + _margins(result), tables)


def _outputs(result: xr.Dataset, most: int) -> Table:
    several = "scenario" in result.dims
    q = result["size_mvar" if several else "q_mvar"].transpose("method", "bus").values
    used = np.flatnonzero((result["placed"] == 1).any("method").values)
    rows = np.sort(used[t.highest(np.nan_to_num(np.abs(q[:, used])).max(axis=0), most)])
    form = t.MVAR if several else t.INJECTION
    columns = [t.numbers(name, q[i, rows], form) for i, name in enumerate(result["method"].values)]
    title = "Device sizes, MVAr" if several else "Injections, MVAr"
    note = t.cut(len(rows), len(used), "largest")
    return Table(title, [*t.bus_columns(result, rows), *columns], note, report_only=True)


def _cost_of_linearising(result: xr.Dataset) -> list[str]:
    stress = dict(zip(result["method"].values, result["stress_decoupled"].values, strict=True))
    linear, nonconvex = stress.get("linear", np.nan), stress.get("nonconvex", np.nan)
    if result.attrs.get("objective") != "stress" or not (nonconvex > 0 and np.isfinite(linear)):
        return []
    change, plan = linear / nonconvex - 1, by_method(result)["linear"]
    beyond = np.maximum(plan["v_min_pu"] - plan["v_decoupled_pu"], plan["v_decoupled_pu"] - plan["v_max_pu"])
    but = " But there it leaves the band." * bool(((beyond > BAND_TOLERANCE) & (plan["regulated"] == 0)).any())
    return [
        f"On the nonlinear decoupled flow the linear plan has {abs(change):.2%} {'less' if change < 0 else 'more'} "
        f"stress than the nonconvex plan: {linear:{t.STRESS}} against {nonconvex:{t.STRESS}}.{but}"
    ]


def _margins(result: xr.Dataset) -> list[str]:
    plans = [plan for plan in points_of(result) if np.isfinite(plan.get("max_load_factor", np.nan))]
    if not plans:
        return []
    best, before = max(plans, key=lambda plan: plan["max_load_factor"].item()), result["max_load_factor_before"].item()
    without = f" Without a plan it is {before:{t.FACTOR}}." if np.isfinite(before) else ""
    factor = best["max_load_factor"].item()
    return [f"The greatest load factor at collapse is {factor:{t.FACTOR}}, by {named(swept(result), [best])}.{without}"]


def summarise_frontier(result: xr.Dataset, most: int) -> Summary:
    each, measure = by_method(result), measure_of(result)
    counts = t.numbers("Devices", result["devices"].values, t.COUNT)
    columns, factors, sites = [counts], [counts], [counts]
    for method, plans in each.items():
        points, unit = points_of(plans), f" {measure.unit}" * (measure.unit != "1")
        cells = [_level(plan, measure.variable) for plan in points]
        columns.append(Column(f"{measure.words.capitalize()}{unit}, {method}", cells, numeric=True))
        if method != "reweighted" and plans["gap"].notnull().any():
            columns.append(t.numbers("Gap", plans["gap"].values, ".2%"))
        if len(sites) == 1 and len(each) < 3 and measure.bound == "lower_bound":
            columns.append(t.numbers("Collapse index", plans["collapse_index"].values, t.STRESS))
        if "max_load_factor" in plans and not measure.maximised:
            factors.append(t.numbers(method, plans["max_load_factor"].values, t.FACTOR))
        sites.append(t.texts(method, (_sites(plan, most) for plan in points)))
    findings = []
    if "heuristic_excess" in result and (excess := result["heuristic_excess"].values)[np.isfinite(excess)].size:
        columns.append(t.numbers("Heuristic excess", excess, ".1%"))
        worst = int(np.nanargmax(excess))
        findings.append(
            f"The reweighted plan is above the exact one by up to {excess[worst]:.1%}, with "
            f"{counted(int(result['devices'].values[worst]), 'device')}, and by {np.nanmean(excess):.1%} on average."
            if excess[worst] > 1e-4
            else "The reweighted plan is as good as the exact one wherever both have a plan."
        )
    note = "! marks a plan that is not secure on the AC flow." * bool(insecure_plans(result).any())
    tables = [Table("Frontier", columns, note), *[Table("Load factor at collapse", factors)] * (len(factors) > 1)]
    tables += [Table("Sites", sites), *skipped_outages(result, most)]
    title = f"{measure.words if measure.bound != 'lower_bound' else 'stress'} against the number of devices"
    return sweep_summary(title, result, findings + _margins(result), tables)


def by_method(result: xr.Dataset) -> dict[str, xr.Dataset]:
    if "method" not in result.dims:
        return {plain(setting(result, "method")): result}
    return {plain(name): result.isel(method=i) for i, name in enumerate(result["method"].values)}


def measure_of(result: xr.Dataset) -> Measure:
    """Of the result's objective."""
    return MEASURES.get(str(setting(result, "objective")), MEASURES["excess" if "excess" in result else "stress"])


def minimised(result: xr.Dataset) -> str:
    """The variable that holds the objective's figure."""
    return measure_of(result).variable


def _level(plan: xr.Dataset, name: str) -> str:
    if plan["status"].item() not in HAS_PLAN:
        return plain(plan["status"].item())
    return "! " * (not plan["secure_ac"].item()) + t.figure(plan[name], _FORMS[name])


def summarise_gamma_sweep(result: xr.Dataset, most: int) -> Summary:
    points, level = points_of(result), minimised(result)
    columns = [
        t.numbers("Gamma", result["gamma"].values, ".4g"),
        t.numbers("Devices", result["n_devices"].values, t.COUNT),
        Column(level.capitalize(), [_level(plan, level).removeprefix("! ") for plan in points], numeric=True),
        t.numbers("Installed MVAr", installed_mvar(result).values, t.MVAR),
        t.texts("Secure", map(_secure, points)),
        t.texts("Sites", (_sites(plan, most) for plan in points)),
    ]
    tables = [Table("Plans", columns), *skipped_outages(result, most)]
    return sweep_summary("reweighted placement against gamma", result, [], tables)


def _secure(plan: xr.Dataset) -> str:
    return t.yes_or_no(plan["secure_ac"].item()) if plan["status"].item() in HAS_PLAN else t.NOTHING


def _sites(plan: xr.Dataset, most: int) -> str:
    return listing(plan["bus"].values[plan["placed"].values == 1], most) or t.NOTHING
