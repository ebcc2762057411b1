"""A study: one row for each run."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.errors import counted, listing
from pyomo_stress.files.text import plain
from pyomo_stress.options import DISPATCH_METHODS
from pyomo_stress.results.kinds import HAS_PLAN, objectives_of, setting, swept
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.sweep_verdict import reasons
from pyomo_stress.results.tables.table import Column, Summary, Table

_FIGURES = ("status", "message", "stress", "n_devices", "secure_ac", "solve_seconds")
_WHERE_PRESENT = {
    "max_load_factor": ("Nose at", ".4f"),
    "losses_mw": ("Losses MW", ".5g"),
    "total_cost": ("Cost", t.MONEY),
}
_AXES_IN_A_TABLE = 3  # more do not fit in 80 columns, so the first ones become headings
_ROWS_PER_LIMIT = 4  # the runs are the whole of what a study has to show


def summarise_study(result: xr.Dataset, most: int) -> Summary:
    runs, varied = runs_of(result), [dim for dim in swept(result) if result.sizes[dim] > 1]
    planned = runs["status"].isin(HAS_PLAN)
    insecure = planned & (runs["secure_ac"] == 0)
    shown = runs.assign(status=runs["status"] + np.where(insecure, " !", "")).iloc[: most * _ROWS_PER_LIMIT]
    if "losses" not in objectives_of(result):
        shown = shown.drop(columns="losses_mw", errors="ignore")
    split = varied[: max(len(varied) - _AXES_IN_A_TABLE, 0)]
    parts = [part for _, part in shown.groupby(split, sort=False, dropna=False)] if split else [shown]
    tables = [Table(run_name(part.iloc[0], split) or "Runs", _columns(part, varied[len(split) :])) for part in parts]
    legend = "! marks a plan that is not secure on the AC flow. " * bool(insecure.any())
    tables[-1] = replace(tables[-1], note=(legend + t.cut(len(shown), len(runs), "first")).strip())
    fixed = [(_words(dim), label(result[dim].values[0])) for dim in swept(result) if dim not in varied]
    tables.insert(0, t.pairs("In every run", fixed))

    statuses = ", ".join(f"{count} {status}" for status, count in Counter(runs["status"]).most_common())
    verdict = [f"{counted(len(runs), 'run')}: {statuses}."]
    if insecure.any():
        verdict.append(f"NOT SECURE on the full AC flow: {insecure.sum()} of {counted(planned.sum(), 'plan')}.")
    elif planned.any():
        verdict.append("Every plan is secure on the full AC flow.")
    # A failure comes before an infeasibility, which is an answer.
    missing = runs[~planned].sort_values("status", kind="stable").to_dict("records")
    verdict += reasons(
        [(run_name(run, varied) or "the run", run["message"]) for run in missing], partial(listing, most=4)
    )
    alarming = bool(insecure.any() or (runs["status"] == "failed").any() or not planned.any())
    return Summary(f"study {result.attrs.get('study', '')}".strip(), [*map(plain, verdict)], alarming, tables)


def _columns(runs: pd.DataFrame, axes: list[str]) -> list[Column]:
    return [
        *(_axis(dim, runs[dim]) for dim in axes),
        t.texts("Status", runs["status"]),
        t.numbers("Stress", runs["stress"], t.STRESS),
        *(t.numbers(words, runs[name], form) for name, (words, form) in _WHERE_PRESENT.items() if name in runs),
        t.numbers("Placed", runs["n_devices"], t.COUNT),
        t.numbers("Seconds", runs["solve_seconds"], t.SECONDS),
    ]


def runs_of(result: xr.Dataset) -> pd.DataFrame:
    """A method that is ``unlimited`` by ``devices`` and ``gamma`` runs once, and then has NaN there."""
    names = [*_FIGURES, *(name for name in _WHERE_PRESENT if name in result)]
    dims, figures = swept(result), result[names].reset_coords(drop=True)
    if dims:
        runs = figures.to_dataframe(dim_order=dims).reset_index()
    else:
        runs = pd.DataFrame({name: [figures[name].item()] for name in names})
    methods = runs["method"] if "method" in dims else pd.Series(str(setting(result, "method")), runs.index)
    dispatching = [method for method in DISPATCH_METHODS if method != "ac" or not result.attrs.get("ac_places")]
    runs["unlimited"] = methods.isin(dispatching) & ("repeated" in result)
    if along := [dim for dim in ("devices", "gamma") if dim in dims]:
        runs[along] = runs[along].astype(float).mask(runs["unlimited"], axis=0)
        return runs[~(runs["unlimited"] & runs.duplicated(list(dims)))]
    return runs


def label(value: object) -> str:
    return (t.NOTHING if np.isnan(value) else f"{value:g}") if isinstance(value, float) else plain(value)


def run_name(run: Any, dims: list[str]) -> str:
    """Names speak for themselves, and numbers need their dimension."""
    parts = ((dim, run[dim]) for dim in dims if label(run[dim]) != t.NOTHING)
    return " / ".join(label(v) if isinstance(v, str) else f"{_words(dim).lower()} {label(v)}" for dim, v in parts)


def _words(dim: str) -> str:
    return dim.replace("_", " ").capitalize()


def _axis(dim: str, values: pd.Series) -> Column:
    return Column(plain(_words(dim)), [label(value) for value in values], pd.api.types.is_numeric_dtype(values))
