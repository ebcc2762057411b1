"""A figure of every run of a study."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyomo_stress.results.kinds import HAS_PLAN, swept
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.plots.sweeps import LEVELS, scale_for_gamma
from pyomo_stress.results.tables.study import run_name, runs_of

_ALONG = {"devices": "New devices allowed", "gamma": "γ, the weight of sparsity (1/p.u.)", "load_factor": "Load factor"}
_MOST_SERIES, _MOST_ROWS = 18, 36


def stress(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "stress", "stress", LEVELS["stress"])


def time(ax: Axes, result: xr.Dataset) -> None:
    _draw(ax, result, "solve_seconds", "time", "Wall time (s)")


def _draw(ax: Axes, result: xr.Dataset, name: str, title: str, axis: str) -> None:
    """Lines along a dimension of numbers if the study has one, and else a row of dots for each case."""
    runs, varied = runs_of(result, repeats=True), [dim for dim in swept(result) if result.sizes[dim] > 1]
    runs = runs.assign(y=runs[name].astype(float), insecure=runs["status"].isin(HAS_PLAN) & (runs["secure_ac"] == 0))
    if along := next((dim for dim in _ALONG if dim in varied), None):
        rest = _lines(ax, runs.sort_values(along, kind="stable"), along, [dim for dim in varied if dim != along])
        s.finish(ax, result, title + rest, _ALONG[along], axis)
    else:
        s.finish(ax, result, title + _dots(ax, runs, varied), axis, "")
    drawn = runs["y"].dropna()
    if drawn.empty:
        s.say_empty(ax, "No run has a plan.")
    elif drawn.min() > 0 and drawn.max() > 30 * drawn.min():
        (ax.set_yscale if along else ax.set_xscale)("log")
    s.legend(ax)


def _names(runs: pd.DataFrame, dims: list[str]) -> pd.Series:
    return pd.Series([run_name(run, dims) for run in runs.to_dict("records")], runs.index, dtype=object)


def _lines(ax: Axes, runs: pd.DataFrame, along: str, others: list[str]) -> str:
    groups = list(runs.groupby(_names(runs, others), sort=False))
    # The last dimension picks the marker and the dashes, and the rest the colour, so that like goes with like.
    inner = runs[others[-1]].nunique() if len(others) > 1 else 1
    for number, (name, group) in enumerate(groups[:_MOST_SERIES]):
        look = s.series(number if inner == 1 else number % inner)
        if inner > 1:
            look |= {"color": s.series(number // inner)["color"], "linestyle": s.DASHES[number % inner % len(s.DASHES)]}
        ax.plot(group[along], group["y"], label=s.literal(name) or None, markerfacecolor="none", **look)
    shown = pd.concat([group for _, group in groups[:_MOST_SERIES]])
    if shown["insecure"].any():
        ax.plot(shown[along][shown["insecure"]], shown["y"][shown["insecure"]], **s.INSECURE)
    if along == "gamma":
        scale_for_gamma(ax, runs[along].unique())
    elif along == "devices":
        ax.xaxis.set_major_locator(MaxNLocator(13, integer=True))
    return f", the first {_MOST_SERIES} of {len(groups)} series" if len(groups) > _MOST_SERIES else ""


def _dots(ax: Axes, runs: pd.DataFrame, varied: list[str]) -> str:
    split = 1 if len(varied) < 3 else len(varied) - 2
    row, names = pd.factorize(_names(runs, varied[:split]))
    shown = runs.assign(row=row)[row < _MOST_ROWS]
    groups = list(shown.groupby(_names(shown, varied[split:]), sort=False))
    # Each series has its own lane within a row, so that equal figures do not hide each other.
    lanes = (np.arange(len(groups)) - (len(groups) - 1) / 2) * min(0.6 / len(groups), 0.15)
    insecure: list[tuple[float, float]] = []
    for number, (name, group) in enumerate(groups):
        y, bad = group["row"] + lanes[number], group["insecure"]
        ax.plot(group["y"], y, label=s.literal(name) or None, **s.series(number))[0].set_linestyle("none")
        insecure += zip(group["y"][bad], y[bad], strict=True)
    if insecure:
        ax.plot(*zip(*insecure, strict=True), **s.INSECURE)
    for position, (_, group) in enumerate(shown.groupby("row")):
        if group["y"].isna().all():
            words = s.literal(", ".join(group["status"].unique()))
            ax.text(0.02, position, words, transform=ax.get_yaxis_transform(), va="center", color=s.GREY, fontsize=8)
    ax.set_yticks(range(len(names[:_MOST_ROWS])), [s.literal(name) for name in names[:_MOST_ROWS]], fontsize=8)
    ax.set_ylim(len(names[:_MOST_ROWS]) - 0.5, -0.5)
    return f", the first {_MOST_ROWS} of {len(names)} rows" if len(names) > _MOST_ROWS else ""
