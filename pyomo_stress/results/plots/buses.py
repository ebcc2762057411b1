"""Plots along the buses: voltages, injections and stress."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pyomo_stress.grid.model import Array
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.tables.plan import by_state
from pyomo_stress.results.tables.sweeps import by_method
from pyomo_stress.results.tables.table import highest
from pyomo_stress.results.voltages import beyond_band

_IN_ORDER = 60  # with more load buses than this, a profile is readable only when sorted
_BARS, _NAMED = 40, 4
_FARTHEST_EDGE = 0.06  # p.u.; a band's edge further than this from every voltage is left off the plot


def voltages(ax: Axes, result: xr.Dataset) -> None:
    """Load buses without the plan and with it. Of several states, each bus in the one nearest to the band's edge."""
    planned = bool(result.attrs.get("with_plan", True))
    after = by_state(result, "v_ac_pu")
    at, order = _profile(ax, result, after, by_state(result, "v_before_pu"))
    x, size = np.arange(len(at[1])), s.dot_size(len(at[1]))
    dots: s.Look = {"linestyle": "none", "markersize": size, "markeredgewidth": size / 5, "rasterized": len(x) > 3000}
    ax.plot(x, by_state(result, "v_open_pu")[at], marker="_", color=s.GREEN, label="open circuit, V*", **dots)
    if planned and np.isfinite(before := by_state(result, "v_before_pu")[at]).any():
        rings: s.Look = dots | {"markersize": 1.4 * size, "markerfacecolor": "none"}
        ax.plot(x, before, marker="o", color=s.ORANGE, label="AC, without the plan", **rings)
    if np.isnan(after[at]).all() and "v_model_pu" in result:
        model = by_state(result, "v_model_pu")[at]
        ax.plot(x, model, marker="o", color=s.PURPLE, label="model only: the AC flow\nhas no solution", **dots)
    elif np.isfinite(after[at]).any():
        ax.plot(x, after[at], marker="o", color=s.BLUE, label="AC, with the plan" if planned else "AC", **dots)
    low, high = (by_state(result, name)[at] for name in ("v_min_pu", "v_max_pu"))
    if (outside := np.maximum(low - after[at], after[at] - high) > BAND_TOLERANCE).any():
        marks: s.Look = dots | {"markersize": size + 3, "markeredgewidth": 1}
        ax.plot(x[outside], after[at][outside], marker="x", color=s.BLACK, label="outside the band", **marks)
    _band(ax, low, high)
    _name_buses(ax, result, at)
    title = "voltages, each bus in its tightest state" if len(after) > 1 else "voltages"
    s.finish(ax, result, title, order, "Voltage (p.u.)")
    s.legend(ax)


def _name_buses(ax: Axes, result: xr.Dataset, at: tuple[Array, Array]) -> None:
    """The worst buses with the plan and without it, and the largest devices."""
    labels, after, points = result["bus"].values[at[1]], by_state(result, "v_ac_pu")[at], []
    planned = bool(result.attrs.get("with_plan", True))
    for name, colour in [("v_ac_pu", s.BLACK), *[("v_before_pu", s.VERMILION)] * planned]:
        v, beyond = by_state(result, name)[at], beyond_band(result, name)[at]
        worst = [x for rank, x in enumerate(highest(beyond, _NAMED)) if not rank or beyond[x] > BAND_TOLERANCE]
        points += [(x, v[x], f"bus {s.literal(labels[x], 16)}", colour) for x in worst if np.isfinite(v[x])]
    q = np.where(np.isfinite(after), signed_sizes(result)[at[1]], 0)
    if len(devices := np.flatnonzero(q)):
        size = s.dot_size(len(q)) + 4
        look: s.Look = {"markerfacecolor": "none", "markeredgewidth": 0.8, "markersize": size}
        ax.plot(devices, after[devices], "D", color=s.BLUE, label="device, with its MVAr", **look)
        largest = devices[highest(np.abs(q[devices]), 2 * _NAMED)]
        points += [(x, after[x], device_label(labels[x], q[x]), s.BLUE) for x in largest]
    s.name_points(ax, points)


def device_label(bus: object, mvar: float) -> str:
    return f"{s.literal(bus, 16)}: {mvar:{'+,.0f' if abs(mvar) >= 100 else '+.3g'}}"


def voltages_by_method(ax: Axes, result: xr.Dataset) -> None:
    plans = {name: plan for name, plan in by_method(result).items() if plan["v_ac_pu"].count()}
    first = next(iter(plans.values()), result.isel(method=0))
    at, order = _profile(ax, first, by_state(first, "v_ac_pu"))
    x, size = np.arange(len(at[1])), s.dot_size(len(at[1]))
    dots: s.Look = {"linestyle": "none", "markersize": size, "markeredgewidth": size / 5, "markerfacecolor": "none"}
    ax.plot(x, by_state(result, "v_before_pu")[at], marker="+", color=s.GREY, label="without a plan", **dots)
    ax.plot(x, by_state(first, "v_open_pu")[at], marker="_", color=s.BLACK, label="open circuit, V*", **dots)
    for number, (name, plan) in enumerate(plans.items()):
        ax.plot(x, by_state(plan, "v_ac_pu")[at], label=s.literal(name), **s.series(number) | dots)
    _band(ax, *(by_state(result, name)[at] for name in ("v_min_pu", "v_max_pu")))
    s.finish(ax, result, "AC voltages under each plan", order, "Voltage (p.u.)")
    s.legend(ax)


def _profile(ax: Axes, result: xr.Dataset, *voltages: Array) -> tuple[tuple[Array, Array], str]:
    """The state and the bus at each position, and the name of that order.

    A bus is shown in the state in which any of the ``voltages`` is worst, but first of all the first of them.
    """
    loads = by_state(result, "regulated") == 0
    v, every = voltages[0], np.array(voltages)
    beyond = np.maximum(by_state(result, "v_min_pu") - every, every - by_state(result, "v_max_pu"))
    beyond = np.nan_to_num(beyond, nan=-1e9)
    worst = np.where(beyond[0] > BAND_TOLERANCE, beyond[0] + 10, beyond.max(axis=0))
    state = np.where(loads, worst, -np.inf).argmax(axis=0)
    buses = np.flatnonzero(loads.any(axis=0))
    if len(buses) <= _IN_ORDER:
        s.label_positions(ax, result["bus"].values[buses])
        return (state[buses], buses), "Load bus"
    key = v if np.isfinite(v).any() else by_state(result, "v_open_pu")
    buses = buses[np.argsort(key[state[buses], buses], kind="stable")]
    return (state[buses], buses), "Load buses, from the lowest voltage to the highest"


def _band(ax: Axes, low: Array, high: Array) -> None:
    if not len(low):
        s.say_empty(ax, "There is no load bus.")
        return
    bottom, top = ax.get_ylim() if np.isfinite(ax.dataLim.intervaly).all() else (low.min(), high.max())
    bottom, top = min(bottom, high.max() - _FARTHEST_EDGE / 2), max(top, low.min() + _FARTHEST_EDGE / 2)
    edges = np.arange(len(low) + 1) - 0.5
    ax.stairs(high, edges, baseline=low, fill=True, color=s.SKY, alpha=0.16, zorder=0.9, label="band")
    near = np.concatenate([low[low > bottom - _FARTHEST_EDGE], high[high < top + _FARTHEST_EDGE], [bottom, top]])
    room = 0.03 * np.ptp(near)
    ax.set_ylim(near.min() - room, near.max() + room)


def injections(ax: Axes, plan: xr.Dataset) -> None:
    placed = np.flatnonzero(plan["placed"].values == 1)
    q = by_state(plan, "q_mvar")[:, placed]
    order = np.arange(len(placed)) if len(placed) <= _BARS else np.argsort(-signed_sizes(plan)[placed])
    up, down, x = q.max(axis=0).clip(min=0)[order], q.min(axis=0).clip(max=0)[order], np.arange(len(placed))
    for values, colour, words in ((up, s.BLUE, "injects"), (down, s.VERMILION, "absorbs")):
        if values.any() and len(placed) <= _BARS:
            ax.bar(x, values, color=colour, label=words)
        elif values.any():
            ax.stairs(values, np.arange(len(x) + 1) - 0.5, fill=True, color=colour, label=words)
    if not len(placed):
        s.say_empty(ax, "The plan uses no device.")
    elif len(placed) <= _BARS:
        s.label_positions(ax, plan["bus"].values[placed])
        ax.set_xlim((len(x) - 1) / 2 + np.array([-0.55, 0.55]) * max(len(x), 8))  # a few bars stay slim
    else:
        sizes = signed_sizes(plan)[placed][order]
        named = [
            (x, sizes[x], device_label(plan["bus"].values[placed[order[x]]], sizes[x]), s.BLACK)
            for x in (0, len(x) - 1)
        ]
        s.name_points(ax, named)
    title = "each device's range over the states" if len(q) > 1 else "injections"
    s.finish(ax, plan, title, "Bus" if len(placed) <= _BARS else "Devices, by output", "Reactive power (MVAr)")
    s.legend(ax)


def signed_sizes(result: xr.Dataset) -> Array:
    """Each bus's largest output in any state, with its sign."""
    q = np.nan_to_num(by_state(result, "q_mvar"))
    return q[np.abs(q).argmax(axis=0), np.arange(q.shape[1])]


def ranking(ax: Axes, result: xr.Dataset) -> None:
    stress = result["bus_stress"].values
    ranked = int(np.isfinite(stress).sum())
    rows = highest(stress, min(_BARS, ranked))
    outside, x = result["outside_band"].values[rows], np.arange(len(rows))
    if outside.any():
        ax.bar(x[outside], stress[rows][outside], color=s.VERMILION, hatch="//", label="outside the band")
    if not outside.all():
        ax.bar(x[~outside], stress[rows][~outside], color=s.BLUE, label="inside the band" if outside.any() else None)
    s.label_positions(ax, result["bus"].values[rows])
    title = f"the {len(rows)} most stressed of {ranked:,} load buses" if len(rows) < ranked else "buses by stress"
    s.finish(ax, result, title, "Bus", "Stress, |V/V* − 1|")
    s.legend(ax)
