"""Several plans for one problem: a comparison, a frontier, a sweep of γ."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import HAS_PLAN, setting, swept
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import skipped_outages
from pyomo_stress.results.tables.table import Column, Summary, Table

_COMPARED = (
    ("stress", "Stress in its own model", t.STRESS),
    ("stress_decoupled", "Stress in the nonlinear flow", t.STRESS),
    ("excess", "Stress beyond the floors", t.STRESS),
    ("lower_bound", "Proven lower bound", t.STRESS),
    ("gap", "Gap", ".3%"),
    ("collapse_index", "Collapse index", t.STRESS),
    ("voltage_error_pu", "Voltage error on AC, p.u.", t.ERROR),
    ("band_violation_pu", "Band violation on AC, p.u.", t.ERROR),
    ("n_devices", "New devices", t.COUNT),
    ("total_mvar", "Total MVAr", t.MVAR),
    ("total_cost", "Cost", t.MONEY),
    ("solve_seconds", "Seconds", t.SECONDS),
)
_REASONS = 3  # distinct ones in a verdict


def summarise_comparison(result: xr.Dataset, most: int) -> Summary:
    compared = [row for row in _COMPARED if row[0] in result]
    columns = [t.texts("", ["Status", *(words for _, words, _ in compared), "Solver", "Secure on AC"])]
    for _, plan in _points(result):
        figures = (t.figure(plan[name], form) for name, _, form in compared)
        cells = [plan["status"].item(), *figures, str(setting(plan, "solver")) or t.NOTHING, _secure(plan)]
        columns.append(Column(plain(plan["method"].item()), [plain(cell) for cell in cells], numeric=True))
    tables = [Table("Methods", columns), _outputs(result, most), *skipped_outages(result, most)]
    return _summary("methods compared", result, _cost_of_linearising(result), tables)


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


def summarise_frontier(result: xr.Dataset, most: int) -> Summary:
    each = by_method(result)
    counts = t.numbers("Devices", result["devices"].values, t.COUNT)
    level = minimised(result)
    columns, sites = [counts], [counts]
    for method, plans in each.items():
        points = [plan for _, plan in _points(plans)]
        columns.append(Column(f"{level.capitalize()}, {method}", [_level(p, level) for p in points], numeric=True))
        if method != "reweighted":
            columns.append(t.numbers("Gap", plans["gap"].values, ".2%"))
        if len(sites) == 1:
            columns.append(t.numbers("Collapse index", plans["collapse_index"].values, t.STRESS))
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
    note = "! marks a plan that is not secure on the AC flow." * bool(_insecure(result))
    tables = [Table("Frontier", columns, note), Table("Sites", sites), *skipped_outages(result, most)]
    return _summary("stress against the number of devices", result, findings, tables)


def by_method(result: xr.Dataset) -> dict[str, xr.Dataset]:
    if "method" not in result.dims:
        return {plain(setting(result, "method")): result}
    return {plain(name): result.isel(method=i) for i, name in enumerate(result["method"].values)}


def minimised(result: xr.Dataset) -> str:
    return "excess" if "excess" in result else "stress"


def _level(plan: xr.Dataset, name: str) -> str:
    if plan["status"].item() not in HAS_PLAN:
        return plain(plan["status"].item())
    return "! " * (not plan["secure_ac"].item()) + t.figure(plan[name], t.STRESS)


def summarise_gamma_sweep(result: xr.Dataset, most: int) -> Summary:
    points, level = [plan for _, plan in _points(result)], minimised(result)
    columns = [
        t.numbers("Gamma", result["gamma"].values, ".4g"),
        t.numbers("Devices", result["n_devices"].values, t.COUNT),
        Column(level.capitalize(), [_level(plan, level).removeprefix("! ") for plan in points], numeric=True),
        t.numbers("Total MVAr", result["total_mvar"].values, t.MVAR),
        t.texts("Secure", map(_secure, points)),
        t.texts("Sites", (_sites(plan, most) for plan in points)),
    ]
    tables = [Table("Plans", columns), *skipped_outages(result, most)]
    return _summary("reweighted placement against gamma", result, [], tables)


def _points(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each run of a sweep, with its name."""
    dims = swept(result)
    for index in np.ndindex(result["status"].shape):
        point = result.isel(dict(zip(dims, index, strict=True)))
        yield " with ".join(_named(dim, point[dim].item()) for dim in dims), point


def _named(dim: str, value: object) -> str:
    return (
        f"gamma {value:g}" if dim == "gamma" else counted(int(str(value)), "device") if dim == "devices" else str(value)
    )


def _secure(plan: xr.Dataset) -> str:
    return t.yes_or_no(plan["secure_ac"].item()) if plan["status"].item() in HAS_PLAN else t.NOTHING


def _sites(plan: xr.Dataset, most: int) -> str:
    return listing(plan["bus"].values[plan["placed"].values == 1], most) or t.NOTHING


def _insecure(result: xr.Dataset) -> int:
    return int((result["status"].isin(HAS_PLAN) & (result["secure_ac"] == 0)).sum())


def _summary(title: str, result: xr.Dataset, findings: list[str], tables: list[Table]) -> Summary:
    points = list(_points(result))
    plans = [(name, plan) for name, plan in points if plan["status"].item() in HAS_PLAN]
    insecure = [(name, plan) for name, plan in plans if not plan["secure_ac"].item()]
    verdict = []
    if insecure:
        verdict.append(f"NOT SECURE on the full AC flow: {len(insecure)} of {counted(len(plans), 'plan')}.")
        name, worst = max(insecure, key=lambda point: np.nan_to_num(point[1]["band_violation_pu"].item(), nan=np.inf))
        verdict += grouped([(name + " (the worst)" * (len(insecure) > 1), t.lines_of(worst["message"])[:1])])
    elif plans:
        verdict.append("Secure: on the full AC flow every plan holds every load bus inside its band.")
    if left := result.sizes.get("skipped_outage"):
        verdict.append(f"The plans do not cover {counted(left, 'outage')}.")
    if missing := [(name, plan) for name, plan in points if plan["status"].item() not in HAS_PLAN]:
        verdict.append(f"No plan in {len(missing)} of {counted(len(points), 'run')}.")
        verdict += grouped([(name, t.lines_of(plan["message"])) for name, plan in missing])
    if soft := [name for name, plan in plans if plan["least_violating"].item()]:
        verdict.append(f"The band cannot be held, and the plan is the least-violating one, for {listing(soft, 4)}.")
    if open_ := [name for name, plan in plans if plan["status"].item() != "optimal" and _seeks_proof(plan)]:
        verdict.append(f"Not proven optimal: {listing(open_, 4)}.")
    if pinned := sorted({plan["pinned_bus"].item() for _, plan in plans if "excess" not in plan} - {""}):
        verdict.append(
            f"The band alone forces the stress at bus {listing(pinned)} in some plans, which more devices cannot "
            "lower. The objective excess improves the other buses further."
        )
    return Summary(title, [plain(line) for line in (*verdict, *findings)], bool(insecure) or not plans, tables)


def _seeks_proof(plan: xr.Dataset) -> bool:
    return setting(plan, "method") != "reweighted"


def grouped(messages: list[tuple[str, list[str]]]) -> list[str]:
    """Each message once, after the names of the runs that share it."""
    names: dict[str, list[str]] = {}
    for name, lines in messages:
        names.setdefault(" ".join(line.strip() for line in lines).removeprefix("NOT SECURE: "), []).append(name)
    shown = [f"For {listing(who, 4)}: {message}" for message, who in list(names.items())[:_REASONS]]
    rest = sum(map(len, list(names.values())[_REASONS:]))
    return shown + [f"The variable message has the reasons for {rest} more."] * bool(rest)
