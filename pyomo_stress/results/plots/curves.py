"""Nose curves and QV curves."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pyomo_stress.results.plots import style as s
from pyomo_stress.results.tables.table import highest

_BUSES = 3


def nose(ax: Axes, result: xr.Dataset) -> None:
    """The buses that move fastest at the end of the curve. Each has one colour, with the plan and without."""
    planned = bool(result.attrs["with_plan"])
    curves = [("curve_load_factor", "curve_v_pu", "max_load_factor", "-", "with the plan" if planned else "")]
    if planned:
        curves.append(("curve_load_factor_before", "curve_v_before_pu", "max_load_factor_before", "--", "without"))
    fastest = [*highest(result["participation"], 1), *highest(result["participation_before"], 1)]
    rows = list(dict.fromkeys([*fastest, *highest(result["participation"], _BUSES)]))[:_BUSES]
    for factors, voltages, greatest, dashes, words in curves:
        if not result[factors].count():
            continue
        v = result[voltages].transpose("point", "bus").values
        for colour, row in zip(s.COLOURS, rows, strict=False):
            name = ", ".join(filter(None, [f"bus {s.literal(result['bus'].values[row], 16)}", words]))
            ax.plot(result[factors].values, v[:, row], color=colour, linestyle=dashes, label=name)
        end = result[greatest].item()
        ax.axvline(end, color=s.GREY, linestyle=dashes, lw=0.8, label=f"greatest factor: {end:.4f}")
    if not ax.lines:
        s.say_empty(ax, "The AC flow has no solution.")
    s.finish(ax, result, "voltage as the load grows", "Load factor (1 is the grid as it is)", "Voltage (p.u.)")
    s.legend(ax)


def qv(ax: Axes, result: xr.Dataset) -> None:
    v, q = result["qv_v_pu"].values, result["qv_q_mvar"].values
    if np.isfinite(q).any():
        ax.axhline(0, color=s.GREY, lw=0.8)
        ax.plot(v, q, color=s.BLUE, label="QV curve")
        lowest, least = int(np.nanargmin(q)), "" if result["qv_has_bottom"].item() else "at least "
        words = f"margin: {least}{-q[lowest]:,.1f} MVAr"
        ax.plot(v[lowest], q[lowest], "o", color=s.VERMILION, label=words)
    else:
        s.say_empty(ax, "No point of the curve has a solution.")
    title = f"QV curve at bus {s.literal(result['qv_bus'].item(), 16)}"
    s.finish(ax, result, title, "Voltage held at the bus (p.u.)", "Injection needed (MVAr)")
    s.legend(ax)
