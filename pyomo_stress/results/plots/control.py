"""The controller's trajectories."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pyomo_stress.errors import counted
from pyomo_stress.grid.model import Array
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.tables.control import events_of, manner, seeks_optimum
from pyomo_stress.results.tables.table import highest


def injections(ax: Axes, result: xr.Dataset) -> None:
    """The devices that move most, by name, and the range of the rest."""
    steps, q, optimal = result["step"].values, _by_step(result, "q_mvar"), _by_step(result, "q_optimal_mvar")
    placed = np.flatnonzero(result["placed"].values)
    named = np.sort(placed[highest(np.ptp(q[:, placed], axis=0), len(s.COLOURS))])
    for colour, row in zip(s.COLOURS, named, strict=False):
        label, switched = _bus(result, row), "step_mvar" in result and result["step_mvar"].values[row] > 0
        if switched:
            label += f", {counted(int(result['switching_operations'].values[row]), 'operation')}"
        ax.plot(steps, q[:, row], color=colour, lw=1.3, label=label, drawstyle="steps-post" if switched else "default")
        ax.plot(steps, optimal[:, row], color=colour, lw=0.9, linestyle=":", drawstyle="steps-post")
    ax.plot([], [], color=s.GREY, linestyle=":", label="central optimum")
    _rest(ax, steps, q[:, np.setdiff1d(placed, named)], "other devices")
    _finish(ax, result, "injections", "Reactive power (MVAr)")


def voltages(ax: Axes, result: xr.Dataset) -> None:
    """The load buses that come nearest to the band's edges, and the range of the rest."""
    steps, v = result["step"].values, _by_step(result, "v_pu")
    loads, low, high = np.flatnonzero(~result["regulated"].values), result["v_min_pu"].values, result["v_max_pu"].values
    beyond = np.fmax.reduce(np.maximum(low - v, v - high), axis=0)
    named = np.sort(loads[highest(beyond[loads], 4)])
    for colour, row in zip(s.COLOURS, named, strict=False):
        unseen = "unseen" in result and bool(result["unseen"].values[row])
        ax.plot(steps, v[:, row], color=colour, lw=1.3, label=_bus(result, row) + ", no agent" * unseen)
    _rest(ax, steps, v[:, np.setdiff1d(loads, named)], "other load buses")
    for position, edge in enumerate(np.unique([low[named], high[named]])):
        ax.axhline(edge, color=s.BLACK, linestyle="--", lw=0.8, label=None if position else "band of those named")
    _finish(ax, result, "voltages", "Voltage (p.u.)")


def convergence(ax: Axes, result: xr.Dataset) -> None:
    steps, tolerance = result["step"].values, result.attrs["tolerance"]
    # The scale has no zero, and a diverging run may end in any number.
    ax.plot(steps, result["distance_pu"].values.clip(tolerance * 1e-8, 1e12), color=s.BLUE, label="distance")
    if (outside := result["band_violation_pu"].values).any():
        shown = np.where(outside > tolerance * 1e-8, outside, np.nan)
        ax.plot(steps, shown, color=s.VERMILION, lw=1, marker=".", markersize=2, label="voltage outside\nthe band")
    ax.axhline(tolerance, color=s.BLACK, linestyle="--", lw=0.8, label="tolerance")
    ax.set_yscale("log")
    goal = "the optimum" if seeks_optimum(result) else "rest"
    _finish(ax, result, f"distance from {goal}", "Largest distance of an injection (p.u.)")


def _bus(result: xr.Dataset, row: int) -> str:
    return f"bus {s.literal(result['bus'].values[row], 16)}"


def _by_step(result: xr.Dataset, name: str) -> Array:
    return result[name].transpose("step", "bus").values


def _rest(ax: Axes, steps: Array, values: Array, words: str) -> None:
    if values.size:
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        ax.fill_between(steps, low, high, color="#e2e2e2", zorder=0, label=f"range of {values.shape[1]:,}\n{words}")


def _finish(ax: Axes, result: xr.Dataset, title: str, y: str) -> None:
    if isinstance(jump := result.attrs.get("jump_at"), int) and result["step"][0] <= jump <= result["step"][-1]:
        ax.axvline(jump, color=s.GREY, lw=0.8, linestyle="-.", label="load jump")
    lost: dict[int, list[str]] = {}
    for step, name in events_of(result):
        if result["step"][0] <= step <= result["step"][-1]:
            lost.setdefault(step, []).append(name)
    for step, names in lost.items():
        ax.axvline(step, color=s.GREY, lw=0.8)
        place: s.Look = {"xycoords": ("data", "axes fraction"), "xytext": (-2, -2), "textcoords": "offset points"}
        words = f"{s.literal(', '.join(names), 32)} lost"
        ax.annotate(words, (step, 1), **place, rotation=90, ha="right", va="top", fontsize=8, color="#555555")
    s.finish(ax, result, f"{title}, {s.literal(result.attrs['algorithm'])}{manner(result)}", "Step", y)
    s.legend(ax)
