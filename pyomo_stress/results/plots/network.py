"""The grid, with its devices or its stress."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from pyomo_stress.grid.model import Array
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.plots.buses import device_label, signed_sizes
from pyomo_stress.results.plots.positions import links_of, positions_of
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.tables.plan import by_state
from pyomo_stress.results.tables.table import highest
from pyomo_stress.results.voltages import beyond_band

_ALL_NAMED, _NAMED = 60, 12
_OUTSIDE = (
    ("v_ac_pu", "x", s.BLACK, "outside the band\nwith the plan"),
    ("v_before_pu", "o", s.VERMILION, "outside the band\nwithout the plan"),
)


def devices_on_grid(ax: Axes, plan: xr.Dataset) -> None:
    """A marker's area is proportional to the device's size, down to the least that can be seen."""
    z, note = _network(ax, plan)
    q = signed_sizes(plan)
    used = np.flatnonzero((plan["placed"].values == 1) & (q != 0))
    handles = ax.get_legend_handles_labels()[0]
    if len(used):
        largest, area = np.abs(q).max(), float(np.clip(14_000 / len(used), 70, 330))
        for chosen, marker, colour, words in ((q > 0, "^", s.BLUE, "injects"), (q < 0, "v", s.VERMILION, "absorbs")):
            if len(rows := used[chosen[used]]):
                sizes = np.maximum(area * np.abs(q[rows]) / largest, area / 6)
                look: s.Look = {
                    "marker": marker,
                    "color": colour,
                    "edgecolors": "white",
                    "linewidths": 0.4,
                    "zorder": 3,
                }
                ax.scatter(z[rows].real, z[rows].imag, sizes, gid=words, **look)
                handles.append(_key(marker, colour, 9, words))
        handles += [_key("^", s.GREY, np.sqrt(area * part), f"{_rounded(largest * part)} MVAr") for part in (1, 0.25)]
    labels = plan["bus"].values
    named = {row: (f"{device_label(labels[row], q[row])} MVAr", s.BLUE) for row in used[highest(abs(q[used]), _NAMED)]}
    for name, marker, colour, words in _OUTSIDE:
        beyond = beyond_band(plan, name).max(axis=0)
        if count := int((beyond > BAND_TOLERANCE).sum()):
            rows, size = highest(beyond, count), 1.6 * s.dot_size(len(z)) + 1
            rings: s.Look = {"linestyle": "none", "markerfacecolor": "none", "markersize": size, "zorder": 2.5}
            handles += ax.plot(z[rows].real, z[rows].imag, marker=marker, color=colour, label=words, **rings)
            named |= {row: (s.literal(labels[row], 16), colour) for row in rows[: _NAMED // 2] if row not in named}
    _close(ax, plan, f"devices on the grid{note}" if len(used) else f"the grid, with no device{note}")
    _name(ax, plan, z, named)
    s.legend(ax, handles, least_marker=4, spacing=1.1)


def stress_on_grid(ax: Axes, result: xr.Dataset) -> None:
    z, note = _network(ax, result)
    stress = result["bus_stress"].values
    rows = highest(stress, int(np.isfinite(stress).sum()))[::-1]  # the worst are drawn last, on top
    area = (1.9 * s.dot_size(len(z)) + 0.5) ** 2
    dots = ax.scatter(z[rows].real, z[rows].imag, area, stress[rows], cmap="viridis_r", vmin=0, zorder=3, linewidths=0)
    ax.figure.colorbar(dots, cax=ax.inset_axes((1.04, 0.05, 0.025, 0.7)), label="Stress, |V/V* − 1|")
    _close(ax, result, f"stress on the grid{note}")
    _name(ax, result, z, {row: (s.literal(result["bus"].values[row], 16), s.BLACK) for row in rows[::-1][:_NAMED]})
    s.legend(ax, ax.get_legend_handles_labels()[0][:1])


def _network(ax: Axes, result: xr.Dataset) -> tuple[Array, str]:
    links = links_of(result)
    z, own = positions_of(result, links)
    size, many = s.dot_size(len(z)), len(z) > 3000
    ends = np.stack([z[links].real, z[links].imag], axis=-1)
    ax.add_collection(LineCollection(list(ends), colors=s.PALE, linewidths=max(size / 5, 0.4), rasterized=many))
    regulated = (by_state(result, "regulated") == 1).any(axis=0)
    dots: s.Look = {"linestyle": "none", "markeredgewidth": 0, "rasterized": many}
    for rows, marker, colour, scale, words in (
        (regulated, "s", "#444444", 1.1, "regulated bus"),
        (~regulated, "o", s.GREY, 0.8, "load bus"),
    ):
        ax.plot(z[rows].real, z[rows].imag, marker=marker, color=colour, markersize=size * scale, label=words, **dots)
    return z, "" if own else " (not to scale)"


def _name(ax: Axes, result: xr.Dataset, z: Array, notable: dict[int, tuple[str, str]]) -> None:
    """The notable buses, each with its text and colour, and then every other bus of a small grid."""
    others = [row for row in range(len(z)) if row not in notable] if len(z) <= _ALL_NAMED else []
    named = notable | {row: (s.literal(result["bus"].values[row], 16), "#555555") for row in others}
    s.name_points(ax, [(z[row].real, z[row].imag, *look) for row, look in named.items() if np.isfinite(z[row])])


def _key(marker: str, colour: str, size: float, words: str) -> Line2D:
    return Line2D([], [], marker=marker, color=colour, markersize=size, linestyle="none", label=words)


def _rounded(mvar: float) -> str:
    return f"{mvar:,.0f}" if mvar >= 100 else f"{mvar:.3g}"


def _close(ax: Axes, result: xr.Dataset, title: str) -> None:
    s.finish(ax, result, title, "", "")
    ax.margins(0.06)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
