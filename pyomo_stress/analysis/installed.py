"""A finished plan, put back into a grid for ``margin`` and ``assess``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.errors import InputError, listing
from pyomo_stress.files.text import plain
from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.devices import SHUNT_KINDS
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import angles_at, dc_angles
from pyomo_stress.problem.controls import SHUNT, Controls
from pyomo_stress.problem.state import State
from pyomo_stress.problem.support import Support, installed_range
from pyomo_stress.results.moves import SETTINGS, shifts
from pyomo_stress.results.writeback import made_for, missing_load_factor, numbering_hint, plan_devices, rows_in


def check_plan(grid: Grid, plan: Any) -> None:
    """Refuse what is no single plan, or was made for another grid. The same grid with other data gets a warning."""
    devices = plan_devices(plan, None)
    if plan.attrs.get("result") == "assessment":  # it has q_mvar too, but not the kinds of the devices
        raise InputError("A plan is the Dataset that solve or place returns, not an assessment.")
    if not (missing_load_factor(grid, plan) or made_for(plan, grid)):
        origin = plain(plan.attrs.get("case", "another grid"))
        if len(unknown := grid.buses.label[~pd.Index(grid.buses.label).isin(plan["bus"].values)]):
            raise InputError(
                f"The plan was made for {origin}, and lacks {buses_named(unknown)} of this {grid.name}."
                + numbering_hint(grid, plan)
            )
        if origin != plain(grid.name):
            remedy = (
                " If that is the same grid with other data, name its file after the first, or in Python pass "
                "plan.drop_attrs()."
            )
            could_be = plan.sizes["bus"] <= len(grid.buses) + len(grid.left_out)
            raise InputError(f"The plan was made for {origin}, not for {grid.name}.{remedy * could_be}")
    rows_in(grid, plan, devices)


def supports(grid: Grid, plan: xr.Dataset | None, states: list[State], rows: list[int]) -> list[Support]:
    """For each state, the settings in that row of a plan that ``check_plan`` has passed for this grid."""
    if plan is None:
        return [Support.none()] * len(states)
    labels, q = pd.Index(grid.buses.label), _by_state(plan, "q_mvar", "bus") / grid.base_mva

    def by_bus(name: str, otherwise: Any) -> Array:
        return plan[name].values if name in plan else np.full(q.shape[1], otherwise)

    size = np.fmax(by_bus("size_mvar", 0.0) / grid.base_mva, np.abs(q).max(axis=0))
    size[by_bus("existing", False) == 1] = np.inf
    bus = labels.get_indexer(plan["bus"].to_index())
    used = (size > 0) & (bus >= 0)
    q_min, q_max = (
        by_bus(*column)[used] / grid.base_mva for column in (("q_min_mvar", -np.inf), ("q_max_mvar", np.inf))
    )
    shunt = np.isin(by_bus("kind", "")[used], SHUNT_KINDS)
    controls, settings = _controls(grid, plan, states)
    expected = _by_state(plan, "v_ac_pu", "bus") if "v_ac_pu" in plan else q * np.nan
    made = []
    for state, row in zip(states, rows, strict=True):
        low, high = installed_range(q_min, q_max, size[used], q[row, used])
        support = Support(bus[used], shunt, q[row, used], low, high, controls, settings[row] if len(controls) else None)
        if state.before is None or not state.outage:
            nodes = np.append(state.bus_node, -1)[bus]
            support = replace(support, start=_start(support.into(state.grid(), state.bus_node), nodes, expected[row]))
        made.append(support)
    return made


def _by_state(plan: xr.Dataset, name: str, dim: str) -> Array:
    return np.atleast_2d(plan[name].transpose(..., dim).values).astype(float)


def _controls(grid: Grid, plan: xr.Dataset, states: list[State]) -> tuple[Controls, Array]:
    """One control for each piece of equipment that the plan sets, and its setting in each of the plan's states."""
    held = {kind: one for kind, one in SETTINGS.items() if one.figures[0][0] in plan}
    if not held:
        return Controls.none(), np.empty((0, 0))
    label = np.concatenate([plan[one.dim].values.astype(object) for one in held.values()])
    kind = np.repeat(np.array(list(held), dtype=object), [plan.sizes[one.dim] for one in held.values()])
    settings = np.hstack([_by_state(plan, one.figures[0][0], one.dim) for one in held.values()])
    settings[:, kind == SHUNT] /= grid.base_mva
    members, anywhere = np.fromiter(((one,) for one in label), dtype=object), np.full(len(label), np.inf)
    controls = Controls(label, kind, members, -anywhere, anywhere, np.empty((len(label), 0)), anywhere > 0)
    missing = np.concatenate([shifts(plan, one).any(axis=0) for one in held.values()])
    for scenario in {id(one): one for one in (grid, *(state.scenario for state in states))}.values():
        missing &= np.isnan(controls.present(scenario))
    if missing.any():
        raise InputError(f"The plan moves {listing(map(plain, label[missing]))}, which {grid.name} cannot move.")
    # What is out of service has no setting. Giving it the first state's lets such states share a factorisation.
    return controls, np.where(np.isnan(settings), settings[0], settings)


def _start(grid: Grid, nodes: Array, expected: Array) -> Array | None:
    """A first guess at the plan's own solution, which may be out of Newton's reach from the grid's."""
    known = (nodes >= 0) & np.isfinite(expected)
    if not known.any():
        return None
    magnitude = np.abs(grid.nodes.v_start)
    magnitude[nodes[known]] = expected[known]
    angle = angles_at(grid, magnitude, dc_angles(grid))
    return None if angle is None else magnitude * np.exp(1j * angle)
