"""A figure of every run of a study: lines if there are few enough to tell apart, and else rows of dots."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyomo_stress.results.kinds import HAS_PLAN, swept
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.plots.sweeps import scale_for_gamma
from pyomo_stress.results.tables.study import run_name, runs_of

_ALONG = {"devices": "New devices allowed", "gamma": "γ, the weight of sparsity (1/p.u.)", "load_factor": "Load factor"}
_LIMITS = ("devices", "gamma")
_RIVALS = ("method", "solver", "network")  # ways to solve one problem, which belong side by side
_UNLIMITED = "no device limit"
_MOST_ROWS, _ROW_INCHES = 120, 0.26
_ZERO = 1e-6  # below this a figure is rounding, which would stretch a logarithmic axis over many decades


@dataclass(frozen=True, eq=False)
class _Layout:
    runs: pd.DataFrame  # with the name of each one's series, and of its row unless it is on a line
    along: str | None = None
    remark: str = ""


def stress(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "stress", "stress", s.LEVELS["stress"])


def margin(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "max_load_factor", "load margin", s.LEVELS["max_load_factor"])


def losses(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "losses_mw", "losses", s.LEVELS["losses_mw"])


def time(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "solve_seconds", "time", "Wall time (s)")


def inches_high(result: xr.Dataset) -> float:
    layout = _layout(result)
    return 0 if layout.along else 1 + _ROW_INCHES * min(layout.runs["row"].nunique(), 2 * _MOST_ROWS)


def _layout(result: xr.Dataset) -> _Layout:
    runs = runs_of(result)
    # The want of a limit needs saying only where other runs have one, or a coordinate suggests one.
    if runs["unlimited"].all() and not any(dim in result.coords for dim in _LIMITS):
        runs = runs.assign(unlimited=False)
    varied = sorted((dim for dim in swept(result) if runs[dim].nunique(dropna=False) > 1), key=_LIMITS.__contains__)
    if along := next((dim for dim in _ALONG if dim in varied and runs[dim].notna().all()), None):
        series = _names(runs, [dim for dim in varied if dim != along], limit=True)
        if series.nunique() <= len(s.COLOURS):
            return _Layout(runs.assign(series=series), along)
    rivals: list[str] = []
    for dim in _RIVALS:
        if dim in varied and math.prod(result.sizes[one] for one in (*rivals, dim)) <= len(s.COLOURS):
            rivals.append(dim)
    if len(rivals) == len(varied):
        rivals = rivals[1:]
    rows, folded = [dim for dim in varied if dim not in rivals], list[str]()
    while (row := _names(runs, rows, limit=True)).nunique() > _MOST_ROWS and len(rows) > 1:
        folded.append(rows.pop().replace("_", " "))
    # A case's rows stay together, in the study's order, with those that have no limit last.
    order = pd.DataFrame({dim: pd.factorize(runs[dim])[0] for dim in rows if dim not in _LIMITS}, runs.index)
    order = order.assign(unlimited=runs["unlimited"], position=runs.index)
    runs = runs.assign(series=_names(runs, rivals), row=row).loc[order.sort_values(list(order)).index]
    return _Layout(runs, remark=f", each row over all values of {' and '.join(folded)}" if folded else "")


def _names(runs: pd.DataFrame, dims: list[str], *, limit: bool = False) -> pd.Series:
    names = (
        " / ".join(filter(None, [run_name(run, dims), _UNLIMITED if limit and run["unlimited"] else ""]))
        for run in runs.to_dict("records")
    )
    return pd.Series(list(names), runs.index, dtype=object)


def _draw(ax: Axes, result: xr.Dataset, name: str, title: str, axis: str) -> None:
    layout = _layout(result)
    runs, along = layout.runs, layout.along
    runs = runs.assign(y=runs[name].astype(float), insecure=runs["status"].isin(HAS_PLAN) & (runs["secure_ac"] == 0))
    if along:
        _lines(ax, runs, along)
        s.finish(ax, result, title, _ALONG[along], axis)
    else:
        _dots(ax, runs)
        s.finish(ax, result, title + layout.remark, axis, "")
        ax.grid(False, axis="y")
    drawn = runs["y"].dropna()
    if drawn.empty:
        s.say_empty(ax, "No run has a plan.")
    elif drawn.min() > _ZERO and drawn.max() > 30 * drawn.min():
        (ax.set_yscale if along else ax.set_xscale)("log")
    s.legend(ax)


def _lines(ax: Axes, runs: pd.DataFrame, along: str) -> None:
    for number, (name, group) in enumerate(runs.groupby("series", sort=False)):
        points, lacking = group.sort_values(along), ": no plan" * bool(group["y"].isna().all())
        label = s.literal(name) + lacking if name else None
        ax.plot(points[along], points["y"], label=label, markerfacecolor="none", **s.series(number))
    if runs["insecure"].any():
        ax.plot(runs[along][runs["insecure"]], runs["y"][runs["insecure"]], **s.INSECURE)
    if along == "gamma":
        scale_for_gamma(ax, runs[along].unique())
    elif along == "devices":
        ax.xaxis.set_major_locator(MaxNLocator(13, integer=True))


def _dots(ax: Axes, runs: pd.DataFrame) -> None:
    rows = pd.Index(runs["row"].unique())
    runs = runs.sort_index()
    number, series = pd.factorize(runs["series"])
    # Each series has its own lane within a row, so that equal figures do not hide each other.
    lanes = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.7 / len(series), 0.2)
    runs = runs.assign(height=rows.get_indexer(pd.Index(runs["row"])) + lanes[number])
    for position, name in enumerate(series):
        group = runs[number == position]
        look: s.Look = s.series(position) | {"linestyle": "none", "markerfacecolor": "none"}
        ax.plot(group["y"], group["height"], label=s.literal(name) or None, **look)
    if runs["insecure"].any():
        ax.plot(runs["y"][runs["insecure"]], runs["height"][runs["insecure"]], **s.INSECURE)
    note: s.Look = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center", "fontsize": 8}
    for row, group in runs[runs["y"].isna()].groupby("row"):
        whole = len(group) == (runs["row"] == row).sum()
        words = group["status"] if whole else (group["series"] + " " + group["status"]).str.strip()
        ax.text(0.99, rows.get_indexer(pd.Index([row]))[0], s.literal(", ".join(words.unique())), color=s.GREY, **note)
    for position in range(0, len(rows), 2):
        ax.axhspan(position - 0.5, position + 0.5, color="#f5f5f5", lw=0, zorder=0)
    ax.set_yticks(range(len(rows)), [s.literal(name, 64) for name in rows], fontsize=8)
    ax.set_ylim(len(rows) - 0.5, -0.5)
