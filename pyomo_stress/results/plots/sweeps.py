"""Plots over several plans."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyomo_stress.grid.model import Array
from pyomo_stress.results.kinds import HAS_PLAN
from pyomo_stress.results.plan_variables import MEASURES
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.tables.sweep_verdict import insecure_plans
from pyomo_stress.results.tables.sweeps import by_method, minimised

_MEASURE_OF = {measure.variable: measure for measure in MEASURES.values()}
_BEFORE = {"max_load_factor": "max_load_factor_before", "losses_mw": "losses_before_mw"}


def methods(ax: Axes, result: xr.Dataset) -> None:
    x = np.arange(result.sizes["method"])
    for shift, name, colour, words in (
        (-0.19, "stress", s.SKY, "in its own model"),
        (0.19, "stress_decoupled", s.BLUE, "in the nonlinear\ndecoupled flow"),
    ):
        bars = ax.bar(x + shift, result[name].values, 0.36, color=colour, label=words)
        ax.bar_label(bars, fmt="%.4g", fontsize=8, padding=2)
    _name_methods(ax, result, "stress")


def methods_by(level: str, ax: Axes, result: xr.Dataset) -> None:
    bars = ax.bar(np.arange(result.sizes["method"]), result[level].values, 0.6, color=s.BLUE, label="with its plan")
    ax.bar_label(bars, fmt="%.5g", fontsize=8, padding=2)
    _without_a_plan(ax, result, level)
    _name_methods(ax, result, level)


def _without_a_plan(ax: Axes, result: xr.Dataset, level: str) -> None:
    if _BEFORE.get(level) in result and result[_BEFORE[level]].count():
        ax.axhline(result[_BEFORE[level]].max().item(), color=s.GREY, linestyle=":", label="without a plan")


def _name_methods(ax: Axes, result: xr.Dataset, level: str) -> None:
    x = np.arange(result.sizes["method"])
    remarks = [
        ("" if secure else "\nnot secure on AC") if status in HAS_PLAN else f"\n{s.literal(status)}"
        for status, secure in zip(result["status"].values, result["secure_ac"].values, strict=True)
    ]
    ax.set_xticks(x, [s.literal(name) + remark for name, remark in zip(result["method"].values, remarks, strict=True)])
    ax.set_xlim(-0.6, len(x) - 0.4)
    s.finish(ax, result, f"the {_MEASURE_OF[level].words} of each method's plan", "Method", s.LEVELS[level])
    s.legend(ax)


def frontier(ax: Axes, result: xr.Dataset) -> None:
    frontier_by(minimised(result), ax, result)


def frontier_by(level: str, ax: Axes, result: xr.Dataset) -> None:
    result, bounded = result.sortby("devices"), _MEASURE_OF[level].bound
    counts = result["devices"].values
    for number, (name, plans) in enumerate(by_method(result).items()):
        look: s.Look = s.series(number) | (
            {"markerfacecolor": "none", "markersize": 9, "linestyle": "--"} if number else {}
        )
        ax.plot(counts, plans[level].values, label=s.literal(name), **look)
        if name != "reweighted" and bounded in plans and plans[bounded].where(plans["status"] == "feasible").count():
            bound, words = plans[bounded].values, f"{s.literal(name)}: not ruled out"
            ax.fill_between(counts, bound, plans[level].values, color=look["color"], alpha=0.15, lw=0, label=words)
    _mark_insecure(ax, result, "devices", level)
    without = counts[~result["status"].isin(HAS_PLAN).transpose(..., "devices").values.reshape(-1, len(counts)).any(0)]
    for position, count in enumerate(without):
        ax.axvspan(count - 0.5, count + 0.5, color="#eeeeee", lw=0, zorder=0, label=None if position else "no plan")
    ax.xaxis.set_major_locator(MaxNLocator(13, integer=True, min_n_ticks=1))
    _without_a_plan(ax, result, level)
    if level not in _BEFORE:
        _from_zero(ax)
    s.finish(
        ax, result, f"{_MEASURE_OF[level].words} against the number of devices", "New devices allowed", s.LEVELS[level]
    )
    s.legend(ax)


def gamma(ax: Axes, result: xr.Dataset) -> None:
    """The stress on the left axis and the device count on the right, as in the paper."""
    result, level = result.sortby("gamma"), minimised(result)
    weights, counts = result["gamma"].values, ax.twinx()
    ax.plot(weights, result[level].values, label=f"{level} (left)", **s.series(0))
    _mark_insecure(ax, result, "gamma", level)
    look: s.Look = s.series(1) | {"linestyle": "--", "markerfacecolor": "none"}
    counts.plot(weights, result["n_devices"].values, label="devices (right)", **look)
    scale_for_gamma(ax, weights)
    _from_zero(ax)
    _from_zero(counts)
    counts.set_ylabel("New devices", color=s.VERMILION)
    counts.yaxis.set_major_locator(MaxNLocator(integer=True))
    counts.spines["top"].set_visible(False)
    s.finish(ax, result, "reweighted placement against γ", "γ, the weight of sparsity (1/p.u.)", s.LEVELS[level])
    ax.yaxis.label.set_color(s.BLUE)
    handles = [*ax.get_legend_handles_labels()[0], *counts.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize=9)


def scale_for_gamma(ax: Axes, weights: Array) -> None:
    """Logarithmic if the weights span decades, with room for zero."""
    positive = weights[weights > 0]
    if len(positive) > 1 and positive.max() > 50 * positive.min():
        if len(positive) == len(weights):
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=(least := 10 ** np.floor(np.log10(positive.min()))), linscale=0.5)
            ax.set_xlim(-0.2 * least, 1.3 * positive.max())


def _from_zero(ax: Axes) -> None:
    ax.set_ylim(0, 1.04 * ax.get_ylim()[1])


def _mark_insecure(ax: Axes, result: xr.Dataset, along: str, level: str) -> None:
    insecure = insecure_plans(result).values
    if insecure.any():
        x = result[along].broadcast_like(result[level]).transpose(*result[level].dims).values
        ax.plot(x[insecure], result[level].values[insecure], **s.INSECURE)
