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
    else:
        _requirements(ax, result, rows)
    s.finish(ax, result, "voltage as the load grows", "Load factor (1 is the grid as it is)", "Voltage (p.u.)")
    s.legend(ax)


def _requirements(ax: Axes, result: xr.Dataset, rows: list[int]) -> None:
    """The band of the first bus drawn, the edges of the others' where they differ, and the required load factor."""
    if "v_min_pu" in result:
        low, high = (result[name].values[rows] for name in ("v_min_pu", "v_max_pu"))
        top = ax.get_ylim()[1]
        whose = "" if np.ptp(low) == np.ptp(high) == 0 else f" of bus {s.literal(result['bus'].values[rows[0]], 16)}"
        ax.axhspan(low[0], high[0], color=s.SKY, alpha=0.16, lw=0, zorder=0.9, label=f"band{whose}")
        for colour, edge in zip(s.COLOURS, low, strict=False):
            if edge != low[0]:
                ax.axhline(edge, color=colour, lw=0.6, linestyle=":")
        ax.set_ylim(top=max(top, min(high[0], low[0] + 0.2) + 0.01))
    if isinstance(factor := result.attrs.get("min_load_factor"), int | float):
        ax.axvline(factor, color=s.BLACK, lw=1.4, linestyle="-.", label=f"required: {factor:g}")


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
