"""Put a plan's devices into the user's own model: a pandapowerNet or a MATPOWER case."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError, listing, suggestion, warn
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import check_writable
from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.matpower.export import export
from pyomo_stress.grid.matpower.writing import with_devices, write_m
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import compensated, solve_flow
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.selection import NO_BUSES, as_plan, lacks_buses

_SHUNTS = ("capacitor", "reactor")
_NOTHING_MVAR = 1e-9


@dataclass(frozen=True, eq=False)
class _Devices:
    bus: Array
    q_mvar: Array  # for a shunt, at 1 p.u.
    kind: Array

    @property
    def is_shunt(self) -> Array:
        return np.isin(self.kind, _SHUNTS)


def apply(plan: xr.Dataset, net: Any, scenario: Any = None) -> Any:
    """A copy of a pandapowerNet with the plan's devices in it, on which ``runpp`` gives ``v_ac_pu``.

    A STATCOM becomes an ``sgen`` and a capacitor or reactor a ``shunt``. Of a plan for several scenarios, the settings
    for ``scenario`` are written; its loads and outages are not. Without one, they are the first state's, with a
    warning unless that is the case itself.
    """
    plan = as_plan(plan)
    devices = plan_devices(plan, scenario)
    if not (isinstance(net, Mapping) and "ext_grid" in net):
        raise InputError(f"A plan is applied to a pandapowerNet, not to {type(net).__name__}.")
    rows_in(load_grid(net), plan, devices)
    if scenario is None and "scenario" in plan.dims and not is_the_case(plan, first := plan["scenario"].values[0]):
        warn(
            f"The devices are set as for the first state, {plain(first)}, whatever the net's loads are. "
            "Name the state that the net is in with scenario=."
        )

    from pyomo_stress.grid.pandapower.working import quietly

    with quietly():
        import pandapower
        from pandapower.toolbox import clear_result_tables

        planned: Any = copy.deepcopy(net)
        names = np.array([f"planned {kind} at bus {bus}" for bus, kind in zip(devices.bus, devices.kind, strict=True)])
        if (at := ~devices.is_shunt).any():
            pandapower.create_sgens(
                planned, devices.bus[at], p_mw=0.0, q_mvar=devices.q_mvar[at], name=names[at].tolist()
            )
        for row in np.flatnonzero(devices.is_shunt):
            # pandapower counts a shunt's power as consumed.
            pandapower.create_shunt(planned, devices.bus[row], q_mvar=-devices.q_mvar[row], name=str(names[row]))
        clear_result_tables(planned)
        planned["converged"] = False
    return planned


def write_case(plan: xr.Dataset, grid: Any, path: str | PathLike[str], scenario: Any = None) -> None:
    """Write the grid with the plan's devices in it as a MATPOWER .m file, whose power flow gives ``v_ac_pu``.

    ``scenario`` is as for ``apply``.
    """
    plan = as_plan(plan)
    devices = plan_devices(plan, scenario)
    grid = load_grid(grid)
    if Path(path).suffix.lower() != ".m":
        raise InputError(f"Cannot write {path}: the name of a MATPOWER case ends in .m.")
    check_writable(path)
    rows = rows_in(grid, plan, devices)
    q, susceptance = (
        np.bincount(grid.buses.node[rows], devices.q_mvar * chosen / grid.base_mva, minlength=len(grid.nodes))
        for chosen in (~devices.is_shunt, devices.is_shunt)
    )
    before = solve_flow(grid)
    flow = solve_flow(compensated(grid, q, susceptance), [before.voltage] if before else [])
    exported = export(grid, flow.voltage if flow else None)
    case = with_devices(exported.case, exported.rows[rows], devices.q_mvar, devices.is_shunt)
    numbers = exported.case.bus[exported.rows[rows], 0]
    remarks = [
        f"{grid.name} with a reactive power plan, written by pyomo_stress.",
        *exported.remarks,
        "",
        "A statcom is a generator with fixed output, at the end of gen. A capacitor or reactor is added to Bs.",
        *(
            f"  bus {number:.0f}: {kind}, {mvar:+.6g} MVAr"
            for number, kind, mvar in zip(numbers, devices.kind, devices.q_mvar, strict=True)
        ),
    ]
    write_m(case, path, remarks)
    for caveat in exported.caveats:
        warn(f"{Path(path).name}: {caveat}")


def is_the_case(plan: xr.Dataset, state: str) -> bool:
    """Whether a state is the grid as it was given. A scenario of the user's may have taken that one's name."""
    return state == BASE and f'"{BASE}"' not in str(plan.attrs.get("scenarios"))


def plan_devices(plan: xr.Dataset, scenario: Any) -> _Devices:
    if isinstance(plan, xr.Dataset) and lacks_buses(plan):
        raise InputError(NO_BUSES)
    if isinstance(plan, xr.Dataset) and (status := setting(plan, "status")) in ("infeasible", "failed"):
        raise InputError(f"This result holds no plan: its status is {status!r}.")
    if not isinstance(plan, xr.Dataset) or "q_mvar" not in plan or "bus" not in plan["q_mvar"].dims:
        raise InputError("A plan is the Dataset that solve or place returns, with q_mvar for each bus.")
    plan = _one_scenario(plan, scenario)
    if swept := [str(dimension) for dimension in plan["q_mvar"].dims if dimension != "bus"]:
        example = ", ".join(f"{name!r}: {plan[name].values.tolist()[0]!r}" for name in swept)
        raise InputError(f"This result holds several plans, by {listing(swept)}. Pick one with .sel({{{example}}}).")
    q = plan["q_mvar"].values.astype(float)
    if not np.isfinite(q).all():
        raise InputError(
            f"This result holds no plan: q_mvar is NaN at {buses_named(plan['bus'].values[~np.isfinite(q)])}."
        )
    chosen = np.abs(q) > _NOTHING_MVAR
    if "placed" in plan:
        chosen |= plan["placed"].values == 1
    kind = plan["kind"].values.astype(str)[chosen] if "kind" in plan else np.full(chosen.sum(), "")
    kind = np.where(kind == "", "statcom", kind)
    if unknown := set(kind.tolist()) - {"statcom", *_SHUNTS}:
        raise InputError(f"The plan has devices of an unknown kind: {listing(map(plain, sorted(unknown)))}.")
    return _Devices(plan["bus"].values[chosen], q[chosen], kind)


def _one_scenario(plan: xr.Dataset, scenario: Any) -> xr.Dataset:
    names = np.atleast_1d(plan["scenario"].values).tolist() if "scenario" in plan.coords else []
    if scenario is not None and scenario not in names:
        known = f"choose from {listing(map(plain, names))}" if names else "the plan has no scenarios"
        raise InputError(f"Unknown scenario {scenario!r}: {known}.{suggestion(scenario, map(str, names))}")
    if "scenario" not in plan.dims:
        return plan
    return plan.isel(scenario=0 if scenario is None else names.index(scenario))


def rows_in(grid: Grid, plan: xr.Dataset, devices: _Devices) -> Array:
    """The row in ``grid.buses`` of each device, after a check that the plan belongs to this grid."""
    rows = {label: row for row, label in enumerate(grid.buses.label.tolist())}
    origin = plain(plan.attrs.get("case", "another grid"))
    known = rows.keys() | {label for label, _ in grid.left_out}
    if missing := [label for label in plan["bus"].values.tolist() if label not in known]:
        raise InputError(
            f"The plan was made for {origin}, and this {grid.name} lacks its {buses_named(missing)}."
            + numbering_hint(grid, plan)
        )
    if dead := [label for label in devices.bus.tolist() if label not in rows]:
        raise InputError(f"The plan has devices at {buses_named(dead)}, not energised in {grid.name}.")
    if factor := missing_load_factor(grid, plan):
        warn(f"The plan was made for {factor:g} times this grid's load: its voltages will not hold here.")
    elif plan.attrs.get("case_hash", grid.fingerprint) != grid.fingerprint:
        warn(f"The plan was made for {origin}, whose data differ from this grid's: its voltages will not hold here.")
    return np.array([rows[label] for label in devices.bus.tolist()], dtype=np.intp)


def missing_load_factor(grid: Grid, plan: xr.Dataset) -> float | None:
    """The factor by which a study scaled this very grid for the plan, if it did."""
    factor = setting(plan, "load_factor", 1)
    if isinstance(factor, float) and factor != 1 and grid.scaled(factor).fingerprint == plan.attrs.get("case_hash"):
        return factor
    return None


def numbering_hint(grid: Grid, plan: xr.Dataset) -> str:
    """For a plan whose buses are not the grid's."""
    if plan.sizes["bus"] != len(grid.buses):
        return ""
    return (
        f" Both have {len(grid.buses)} buses, so they may be one grid numbered differently: MATPOWER's cases count "
        "from 1 and pandapower's from 0. Make the plan from the grid that it is to be used with."
    )
