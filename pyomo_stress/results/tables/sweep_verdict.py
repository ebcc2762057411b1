"""What several plans amount to, in plain words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import HAS_PLAN, setting, swept
from pyomo_stress.results.security import held, uncovered
from pyomo_stress.results.tables.table import Summary, Table, lines_of
from pyomo_stress.results.verdict import beyond_the_pin, cut_off

_REASONS = 3  # distinct ones in a verdict


def points_of(result: xr.Dataset) -> list[xr.Dataset]:
    dims = swept(result)
    return [result.isel(dict(zip(dims, index, strict=True))) for index in np.ndindex(result["status"].shape)]


def insecure_plans(result: xr.Dataset) -> xr.DataArray:
    return result["status"].isin(HAS_PLAN) & (result["secure_ac"] == 0)


def sweep_summary(title: str, result: xr.Dataset, findings: list[str], tables: list[Table]) -> Summary:
    points, name = points_of(result), partial(named, swept(result))
    plans = [point for point in points if point["status"].item() in HAS_PLAN]
    verdict = _security(plans, name)
    if short := [plan for plan in plans if not plan.get("margin_met", True)]:
        verdict.append(f"MARGIN NOT MET: {name(short)}.")
    if left := uncovered(result):
        verdict.append(f"The plans do not cover {counted(len(left), 'outage')}.")
    if lost := cut_off(result):
        verdict.append(lost)
    if missing := [point for point in points if point["status"].item() not in HAS_PLAN]:
        verdict.append(f"No plan for {name(missing)}.")
        verdict += reasons([(point, point["message"].item()) for point in _telling(missing)], name)
    if soft := [plan for plan in plans if plan["least_violating"].item()]:
        verdict.append(f"The band cannot be held, and the plan is the least-violating one, for {name(soft)}.")
    # Nobody expects a proof of the heuristic.
    if unproven := [p for p in plans if p["status"].item() != "optimal" and setting(p, "method") != "reweighted"]:
        verdict.append(f"Not proven optimal: {name(unproven)}.")
    if "excess" not in result and (pinned := [plan for plan in plans if plan["pinned_bus"].item()]):
        buses = listing(dict.fromkeys(plan["pinned_bus"].item() for plan in pinned))
        verdict.append(
            f"Bus {buses} pins the optimum for {name(pinned)}: its band alone forces that stress. {beyond_the_pin()}"
        )
    alarming = bool(insecure_plans(result).any()) or bool(short) or not plans
    return Summary(
        title,
        [plain(line) for line in (*verdict, *findings, *lines_of(result.attrs.get("doubts", "")))],
        alarming,
        tables,
    )


def _telling(missing: list[xr.Dataset]) -> list[xr.Dataset]:
    """That so many devices cannot hold the band says the same of any fewer."""
    short = [point for point in missing if "devices" in point.coords and point["status"].item() == "infeasible"]
    most = max((point["devices"].item() for point in short), default=0)
    implied = {id(point) for point in short if point["devices"].item() < most}
    return [point for point in missing if id(point) not in implied]


def _security(plans: list[xr.Dataset], named: Callable[[list[xr.Dataset]], str]) -> list[str]:
    secure, insecure = ([plan for plan in plans if plan["secure_ac"].item() == wanted] for wanted in (True, False))
    if not insecure:
        return [f"Secure: on the full AC flow every plan holds {held(plans[0])}."] if plans else []
    worst = max(insecure, key=lambda plan: np.nan_to_num(plan["band_violation_pu"].item(), nan=np.inf))
    why = lines_of(worst["message"])[0].removeprefix("NOT SECURE")
    return [
        f"NOT SECURE on the full AC flow: {named(insecure)}." + f" Secure: {named(secure)}." * bool(secure),
        f"{'The worst is' if len(insecure) > 1 else 'For'} {named([worst])}{why}",
    ]


def named(dims: tuple[str, ...], points: Sequence[xr.Dataset]) -> str:
    """Such as "exact with 2, 3 devices; reweighted with 3 devices"."""
    if dims == ("method",):
        return listing(point["method"].item() for point in points)
    along, values = "devices" if "devices" in dims else "gamma", dict[str, list[str]]()
    for point in points:
        method = f"{point['method'].item()} with " if "method" in dims else ""
        values.setdefault(method, []).append(f"{point[along].item():g}")
    return "; ".join(
        f"{method}gamma {listing(some)}"
        if along == "gamma"
        else f"{method}{listing(some)} device{'s' * (some != ['1'])}"
        for method, some in values.items()
    )


def reasons(messages: list[tuple[Any, str]], named: Callable[[list[Any]], str]) -> list[str]:
    """Each message once, after the names of the runs that share it."""
    runs: dict[str, list[Any]] = {}
    for run, message in messages:
        runs.setdefault(" ".join(line.strip() for line in lines_of(message)), []).append(run)
    shown = [f"For {named(sharing)}: {message}" for message, sharing in list(runs.items())[:_REASONS]]
    rest = sum(map(len, list(runs.values())[_REASONS:]))
    return shown + [f"The result's `message` has the reasons for {rest} more."] * bool(rest)
