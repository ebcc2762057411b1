"""What a plan does with the equipment that is there, and what more room would be worth."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.results.moves import SETTINGS, Setting, shifts
from pyomo_stress.results.plan_variables import MEASURES
from pyomo_stress.results.schema import RATING_TOLERANCE
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.table import Table

_FEW = 10
_FIGURES = {
    "v_set_pu": ("V", t.VOLTAGE),
    "tap_position": ("Position", "z.4g"),
    "tap_ratio": ("Ratio", t.VOLTAGE),
    "shunt_mvar": ("MVAr", t.MVAR),
    "shunt_step": ("Step", "z.4g"),
}
_PRICES = {"mvar_price": "1 MVAr more", "v_min_price": "Lower edge", "v_max_price": "Upper edge"}
_WIDER = 0.01  # p.u.: a price per whole p.u. is far beyond where it holds


def moves(plan: xr.Dataset, most: int) -> list[Table]:
    return [_moves(plan, setting, most) for setting in SETTINGS.values() if setting.dim in plan.dims]


def _moves(plan: xr.Dataset, setting: Setting, most: int) -> Table:
    """A row for each move in each scenario, and for one after an outage if it differs from that before the outage."""
    shift = shifts(plan, setting)
    listed, count = shift != 0, plan.sizes[setting.dim]
    if "outage_name" in plan and "scenario" in plan.dims:
        names, intact = plan["scenario"].values, np.flatnonzero(plan["outage_name"].values == "")
        in_service = plan[setting.figures[0][0]].transpose("scenario", ...).notnull().values
        for state in np.setdiff1d(np.arange(len(names)), intact):
            own = [at for at in intact if len(intact) == 1 or names[state].startswith(f"{names[at]} ")]
            if own:
                listed[state] = in_service[state] & (shift[state] != shift[max(own, key=lambda at: len(names[at]))])
    cells = np.flatnonzero(listed)
    shown = np.unravel_index(np.sort(cells[t.highest(np.abs(shift.flat[cells]), most)]), shift.shape)
    columns = [t.texts(setting.dim.capitalize(), plan[f"{setting.dim}_name"].values[shown[1]])]
    if "scenario" in plan.dims:
        columns.append(t.texts("State", plan["scenario"].values[shown[0]]))
    for pair in setting.figures:
        heading, form = _FIGURES[pair[0]]
        for word, name in (("from", pair[1]), ("to", pair[0])):
            columns.append(
                t.numbers(f"{heading} {word}", np.atleast_2d(plan[name].transpose(..., setting.dim))[shown], form)
            )
    note = f"The plan moves {listed.any(axis=0).sum():,} of {count:,}. {t.cut(len(shown[0]), len(cells), 'largest')}"
    return Table(f"{setting.noun.capitalize()}s", columns, note.strip())


def loadings(plan: xr.Dataset, most: int) -> list[Table]:
    """The overloaded branches, or else the busiest."""
    if "branch" not in plan.dims:
        return []
    percent = plan["loading_percent"].values
    overloaded = int((percent > 100 * (1 + RATING_TOLERANCE)).sum())
    rows = t.highest(percent, min(most, overloaded or min(_FEW, int(np.isfinite(percent).sum()))))
    columns = [t.texts("Branch", plan["branch_name"].values[rows])]
    if "loading_scenario" in plan:
        columns.append(t.texts("State", plan["loading_scenario"].values[rows]))
    columns.append(t.numbers("% before", plan["loading_before_percent"].values[rows], t.LOADING))
    columns.append(t.numbers("% after", percent[rows], t.LOADING))
    title = "Branches beyond their ratings" if overloaded else "Branches nearest to their ratings"
    return [Table(title, columns, t.cut(len(rows), overloaded, "worst"), report_only=not plan.attrs.get("ratings"))]


def prices(plan: xr.Dataset, most: int) -> list[Table]:
    """The buses with the highest prices of each kind. Over several states, their sum."""
    by_bus = {
        name: np.nansum(np.atleast_2d(plan[name].transpose(..., "bus")), axis=0)
        * (1 if name == "mvar_price" else _WIDER)
        for name in _PRICES
        if name in plan
    }
    # An interior-point solver leaves a trace of a price on every limit.
    by_bus = {name: np.where(np.abs(p) > max(1e-4 * np.abs(p).max(), 1e-7), p, np.nan) for name, p in by_bus.items()}
    highest = [t.highest(np.abs(p), min(most, _FEW // 2, int(np.isfinite(p).sum()))) for p in by_bus.values()]
    if not len(rows := np.unique(np.concatenate([np.empty(0, dtype=int), *highest]))):
        return []
    columns = [t.numbers(_PRICES[name], p[rows], ".3g") for name, p in by_bus.items() if np.isfinite(p).any()]
    measure = MEASURES[plan.attrs["objective"]]
    unit = "" if measure.unit == "1" else f", in {measure.unit},"
    edges = any(np.isfinite(p).any() for name, p in by_bus.items() if name != "mvar_price")
    wider = f", or with that edge of its band moved out by {_WIDER:g} p.u." if edges else "."
    note = (
        f"The {'rise' if measure.maximised else 'fall'} in {measure.words}{unit} with one more MVAr injected at the "
        f"bus{wider} A negative figure means that absorbing gains. These are slopes, and hold for small changes only."
    )
    return [Table("What more room is worth", [*t.bus_columns(plan, rows), *columns], note)]
