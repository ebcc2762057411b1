"""What a plan asks its reader to buy."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.results.security import state_name
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.plan import by_state
from pyomo_stress.results.tables.table import Column, Table

_SPELT = {"statcom": "STATCOM"}


def shopping_list(plan: xr.Dataset, most: int) -> list[Table]:
    new = _new(plan)
    if not len(new):
        return []
    rows = np.sort(new[t.highest(plan["size_mvar"].values[new], most)])
    size, q = plan["size_mvar"].values, by_state(plan, "q_mvar")[:, rows]
    columns = [*t.bus_columns(plan, rows), t.texts("Kind", _kinds(plan, rows))]
    columns = [Column(one.heading, [*one.cells, "" if at else "Total"]) for at, one in enumerate(columns)]
    columns.append(t.numbers("Size, MVAr", [*size[rows], size[new].sum()], t.MVAR))
    if "step_mvar" in plan and (steps := plan["step_mvar"].values[rows]).any():
        banks = (
            f"{whole / step:.0f} × {step:g}" if step else "" for whole, step in zip(size[rows], steps, strict=True)
        )
        columns.append(Column("Steps, MVAr", [*banks, ""], numeric=True))
    if "cost" in plan:
        columns.append(t.numbers("Cost", [*plan["cost"].values[rows], plan["cost"].values[new].sum()], t.MONEY))
    if (plan["kind"].values[rows] == "statcom").any():
        columns.append(t.texts("Duty", [*map(_duty, q.T), ""]))
    note = ""
    if "scenario" in plan.dims:
        needed = plan["needed_for"].values[rows] if "needed_for" in plan else plan["scenario"].values[abs(q).argmax(0)]
        columns.append(t.texts("Needed for", [*(state_name(plan, state) for state in needed), ""]))
        note = "A device is needed for the state in which it gives most. Other states may use it too."
    return [Table("What to buy", columns, f"{note} {t.cut(len(rows), len(new), 'largest')}".strip())]


def _new(plan: xr.Dataset) -> Array:
    existing = plan["existing"].values == 1 if "existing" in plan else False
    return np.flatnonzero((plan["placed"].values == 1) & np.logical_not(existing))


def _kinds(plan: xr.Dataset, rows: Array) -> list[str]:
    return [_SPELT.get(kind, plain(kind)) for kind in plan["kind"].values[rows]]


def _duty(q: Array) -> str:
    return " and ".join(["injects"] * bool((q > 0).any()) + ["absorbs"] * bool((q < 0).any())) or "stands by"
