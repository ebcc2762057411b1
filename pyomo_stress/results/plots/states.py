"""A plan state by state, and branch by branch."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pyomo_stress.grid.model import Array
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.tables.table import highest
from pyomo_stress.results.voltages import state_names

_BARS = 30


def states(ax: Axes, plan: xr.Dataset) -> None:
    """The load factor where the plan has one for each state, and else the stress."""
    by_margin, secure = "state_load_factor" in plan, plan["scenario_secure_ac"].values == 1
    values = plan["state_load_factor" if by_margin else "scenario_stress"].values
    badness = np.nan_to_num(-values if by_margin else values, nan=np.inf)
    rows = np.arange(len(values)) if len(values) <= _BARS else np.lexsort((-badness, secure))[:_BARS]
    x, good = np.arange(len(rows)), secure[rows]
    for chosen, colour, hatch, words in ((good, s.BLUE, "", "secure"), (~good, s.VERMILION, "//", "not secure")):
        if chosen.any():
            ax.bar(x[chosen], values[rows][chosen], color=colour, hatch=hatch, label=f"{words} on AC")
    for position in x[np.isnan(values[rows])]:
        ax.text(position, 0, " no figure", rotation=90, ha="center", va="bottom", fontsize=8, color=s.VERMILION)
    if by_margin:
        _before(ax, plan, "state_load_factor_before", rows)
        for words, factor in _required(plan).items():
            ax.axhline(factor, color=s.BLACK, lw=1, linestyle="--" if "outage" in words else "-", label=words)
    s.label_positions(ax, np.array(state_names(plan), dtype=object)[rows], 26)
    ax.set_xlim(-0.7, len(rows) - 0.3)
    what, axis = ("load factor", s.LEVELS["max_load_factor"]) if by_margin else ("stress", s.LEVELS["stress"])
    title = f"the {len(rows)} worst of {len(values):,} states" if len(rows) < len(values) else f"{what} in each state"
    s.finish(ax, plan, title, "State", axis)
    s.legend(ax)


def _required(result: xr.Dataset) -> dict[str, float]:
    """By their words in a legend."""
    asked = {"required": "min_load_factor", "required after an outage": "contingency_load_factor"}
    factors = {words: result.attrs.get(name) for words, name in asked.items()}
    return {f"{words}: {factor:g}": factor for words, factor in factors.items() if isinstance(factor, int | float)}


def loading(ax: Axes, plan: xr.Dataset) -> None:
    after = plan["loading_percent"].values
    rows = highest(np.fmax(after, plan["loading_before_percent"].values), _BARS)
    ax.bar(np.arange(len(rows)), after[rows], color=s.BLUE, label="with the plan")
    _before(ax, plan, "loading_before_percent", rows)
    ax.axhline(100, color=s.BLACK, lw=1, label="rating")
    s.label_positions(ax, plan["branch_name"].values[rows], 26)
    title = f"the {len(rows)} most loaded of {len(after):,} rated branches" if len(rows) < len(after) else "loading"
    s.finish(ax, plan, title + ", each in its worst state" * ("scenario" in plan.dims), "Branch", "Loading (%)")
    s.legend(ax)


def _before(ax: Axes, plan: xr.Dataset, name: str, rows: Array) -> None:
    if name in plan:
        ax.plot(plan[name].values[rows], "o", color=s.ORANGE, markersize=4, label="without the plan")
