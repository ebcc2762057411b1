"""Put a plan into the user's own model: a pandapowerNet, a MATPOWER case or a PSS/E file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, listing, suggestion, warn
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import check_writable
from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.devices import SHUNT_KINDS, Devices
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.matpower.export import export
from pyomo_stress.grid.matpower.writing import with_devices, write_m
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import compensated, solve_flow
from pyomo_stress.problem.controls import with_set_points, with_shunts, with_taps
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.selection import NO_BUSES, as_plan, lacks_buses

_NOTHING_MVAR = 1e-9
_UNMOVED = 1e-9
_SAME_VOLTAGE = 1e-6
_SAME_OPERATING_POINT = 3e-4  # p.u.; how far a saved state may be from the flow that it stands for
_BY_PYPOWSYBL = "Held at the operating point of pypowsybl's flow: the terminal voltage"
_MOST_LOAD_FACTOR = 10  # a scenario with a larger number for its name is a year or the like


def apply(plan: xr.Dataset, net: Any, scenario: Any = None) -> Any:
    """A copy of a pandapowerNet with the plan in it, on which ``runpp`` gives ``v_ac_pu``.

    A STATCOM becomes an ``sgen`` and a capacitor or reactor a ``shunt``. The set points, tap positions and shunt steps
    that the plan moves are written into the net's own tables.

    Args:
        plan: The result of ``solve`` or ``place``.
        net: The net that the plan was made for. It is not changed.
        scenario: The state whose settings are written; its loads and its outage are not. By default the first, with a
            warning unless that is the net as it was given.

    Examples:
        >>> import pandapower.networks
        >>> import pyomo_stress as ps
        >>> net = pandapower.networks.case9()
        >>> plan = ps.solve(ps.Problem(net, candidates=[8], capacity_mvar=20))
        >>> ps.apply(plan, net).sgen.name.tolist()
        ['planned statcom at bus 8']
    """
    plan = as_plan(plan)
    devices = plan_devices(plan, scenario)
    if not (isinstance(net, Mapping) and "ext_grid" in net):
        raise InputError(f"A plan is applied to a pandapowerNet, not to {type(net).__name__}.")
    grid = load_grid(net)
    rows_in(grid, plan, devices)
    if scenario is None and "scenario" in plan.dims and not is_the_case(plan, first := plan["scenario"].values[0]):
        warn(
            f"The devices are set as for the first state, {plain(first)}, whatever the net's loads are. "
            f"Name the state that the net is in with {Advice('scenario')}."
        )

    from pyomo_stress.grid.pandapower.writing import planned_net

    return planned_net(net, grid, with_controls(grid, _one_scenario(plan, scenario)), devices)


def write_case(plan: xr.Dataset, grid: Any, path: str | PathLike[str], scenario: Any = None) -> None:
    """Write the grid with the plan in it as a MATPOWER .m file or a PSS/E file, whose power flow gives ``v_ac_pu``.

    ``scenario`` is as for ``apply``.
    """
    plan = as_plan(plan)
    devices = plan_devices(plan, scenario)
    grid, suffix = load_grid(grid), Path(path).suffix.lower()
    if suffix not in (".m", ".raw", ".rawx"):
        raise InputError(
            f"Cannot write {path}: the name of a MATPOWER case ends in .m, and a PSS/E one in .raw or .rawx."
        )
    check_writable(path)
    rows = rows_in(grid, plan, devices)
    moved = with_controls(grid, _one_scenario(plan, scenario))
    if suffix == ".m":
        caveats = _write_matpower(grid, moved, devices, rows, _rule(plan), path)
    else:
        from pyomo_stress.grid.psse.writing import write_raw

        caveats = write_raw(grid, path, zip(devices.bus, devices.kind, devices.q_mvar, strict=True), moved)
    for caveat in caveats:
        warn(f"{Path(path).name}: {caveat}")


def _write_matpower(
    grid: Grid, moved: Grid, devices: Devices, rows: Array, q_limits: QLimits, path: str | PathLike[str]
) -> list[str]:
    q, susceptance = (
        np.bincount(grid.buses.node[rows], devices.q_mvar * chosen / grid.base_mva, minlength=len(grid.nodes))
        for chosen in (~devices.is_shunt, devices.is_shunt)
    )
    before = solve_flow(grid)
    flow = solve_flow(compensated(moved, q, susceptance), [before.voltage] if before else [], q_limits=q_limits)
    exported = export(moved, flow.voltage if flow else None)
    numbers = exported.case.bus[exported.rows[rows], 0]
    remarks = [f"{grid.name} with a reactive power plan, written by pyomo_stress.", *exported.remarks]
    if q_limits:
        remarks.append("The plan holds the generators' reactive limits: run it with the option pf.enforce_q_lims.")
    remarks += [
        "",
        "A statcom is a generator with fixed output, at the end of gen. A capacitor or reactor is added to Bs.",
        *(
            f"  bus {number:.0f}: {kind}, {mvar:+.6g} MVAr"
            for number, kind, mvar in zip(numbers, devices.kind, devices.q_mvar, strict=True)
        ),
    ]
    if (devices.q_max_mvar > devices.q_min_mvar).any():
        remarks.append("A statcom's size is in Qmax and Qmin. Give its bus type 2 to let it hold Vg as the load grows.")
    if moves := list(_moves(grid, moved)):
        remarks += ["", "Existing equipment that the plan moves:", *moves]
    write_m(with_devices(exported.case, exported.rows[rows], devices), path, remarks)
    return exported.caveats


def _moves(grid: Grid, moved: Grid) -> Iterator[str]:
    base = grid.base_mva
    for what, labels, old, new in (
        ("set point", grid.generators.label, grid.generators.v_set, moved.generators.v_set),
        ("ratio", grid.branches.label, grid.branches.tap_ratio, moved.branches.tap_ratio),
        ("MVAr", grid.shunts.label, grid.shunts.admittance.imag * base, moved.shunts.admittance.imag * base),
    ):
        for row in np.flatnonzero((np.abs(new - old) > _UNMOVED) & (labels != "")):
            yield f"  {labels[row]}: {what} from {old[row]:.6g} to {new[row]:.6g}"


def with_controls(grid: Grid, plan: xr.Dataset) -> Grid:
    """The grid at the set points, taps and shunt steps of a plan for one state. Equipment that is out is skipped."""

    def moving(name: str, labels: Array, present: Array, base: float = 1.0) -> tuple[Array, Array]:
        planned = plan[name].to_series().reindex(labels).to_numpy(dtype=float) / base
        rows = np.flatnonzero(np.abs(planned - present) > _UNMOVED)
        return rows, planned[rows]

    g, b, s = grid.generators, grid.branches, grid.shunts
    if "v_set_pu" in plan:
        grid = with_set_points(grid, *moving("v_set_pu", g.label, g.v_set))
    if "tap_position" in plan:
        grid = with_taps(grid, *moving("tap_position", b.equipment, np.where(b.tap_end > 0, b.tap_position, np.nan)))
    if "shunt_mvar" in plan:
        grid = with_shunts(grid, *moving("shunt_mvar", s.label, s.admittance.imag, grid.base_mva))
    return grid


def _rule(plan: xr.Dataset) -> QLimits:
    given = setting(plan, "q_limits", 0)
    return "matpower" if given == "matpower" else bool(given)


def is_the_case(plan: xr.Dataset, state: str) -> bool:
    """Whether a state is the grid as it was given. A scenario of the user's may have taken that one's name."""
    return state == BASE and f'"{BASE}"' not in str(plan.attrs.get("scenarios"))


def plan_devices(plan: xr.Dataset, scenario: Any) -> Devices:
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
    if unknown := set(kind.tolist()) - {"statcom", *SHUNT_KINDS}:
        raise InputError(f"The plan has devices of an unknown kind: {listing(map(plain, sorted(unknown)))}.")
    low = high = q[chosen]
    if setting(plan, "devices_respond", 0) and "size_mvar" in plan:
        size, least, most = (plan[name].values[chosen] for name in ("size_mvar", "q_min_mvar", "q_max_mvar"))
        low = np.where(kind == "statcom", np.fmin(np.fmax(-size, least), low), low)
        high = np.where(kind == "statcom", np.fmax(np.fmin(size, most), high), high)
    return Devices(plan["bus"].values[chosen], kind, q[chosen], low, high)


def _one_scenario(plan: xr.Dataset, scenario: Any) -> xr.Dataset:
    names = np.atleast_1d(plan["scenario"].values).tolist() if "scenario" in plan.coords else []
    if scenario is not None and scenario not in names:
        known = f"choose from {listing(map(plain, names))}" if names else "the plan has no scenarios"
        raise InputError(f"Unknown scenario {scenario!r}: {known}.{suggestion(scenario, map(str, names))}")
    if "scenario" not in plan.dims:
        return plan
    return plan.isel(scenario=0 if scenario is None else names.index(scenario))


def rows_in(grid: Grid, plan: xr.Dataset, devices: Devices) -> Array:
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
    elif not made_for(plan, grid):
        warn(f"The plan was made for {origin}, whose data differ from this grid's: its voltages will not hold here.")
    elif lacking := _lacking_equipment(grid, plan):
        warn(f"The plan has settings for {listing(lacking)}, which cannot be moved in this {grid.name}.")
    return np.array([rows[label] for label in devices.bus.tolist()], dtype=np.intp)


def made_for(plan: xr.Dataset, grid: Grid) -> bool:
    """Whether the plan's grid is this one: by its hash or, as a reader's last digits may change, by its voltages."""
    if plan.attrs.get("case_hash", grid.fingerprint) == grid.fingerprint:
        return True
    if "v_before_pu" not in plan or not set(plan["v_before_pu"].dims) <= {"scenario", "bus"}:
        return False
    before = plan["v_before_pu"].transpose(..., "bus")
    if not np.isin(grid.buses.label, before["bus"].values).all():
        return False
    states = np.atleast_2d(before.sel(bus=grid.buses.label).values)
    # The first release held the remote regulation of a RAW file at pypowsybl's flow, and not at the saved state.
    held_anew = _BY_PYPOWSYBL in str(plan.attrs.get("notes")) and _BY_PYPOWSYBL not in " ".join(grid.notes)
    tolerance = _SAME_OPERATING_POINT if held_anew else _SAME_VOLTAGE
    row, factor = _state_of_known_load(plan) or (None, 1.0)
    if row is None and held_anew:  # only the set points are left to compare, unless a limit may have moved them
        moved = (np.abs(states - grid.v_set[grid.buses.node]) > tolerance).any()
        return not moved or bool(_rule(plan) and plan.attrs.get("case") == grid.name)
    if (flow := solve_flow(grid.scaled(factor), q_limits=_rule(plan))) is None:
        return False
    apart = np.abs(np.abs(flow.voltage)[grid.buses.node] - (states if row is None else states[[row]]))
    return bool((apart < tolerance).all(axis=1).any())


def _state_of_known_load(plan: xr.Dataset) -> tuple[int, float] | None:
    """The row of the first state whose name tells its load, and the factor on the grid's own."""
    if "scenario" not in plan.dims or setting(plan, "scenarios", "none") == "none":
        return 0, 1.0
    for row, name in enumerate(plan["scenario"].values.tolist()):
        with suppress(ValueError):
            if 0 < (factor := 1.0 if name == BASE else float(name)) < _MOST_LOAD_FACTOR:
                return row, factor
    return None


def _lacking_equipment(grid: Grid, plan: xr.Dataset) -> list[str]:
    """The fingerprint knows nothing of tap changers and shunts."""
    movable = {*grid.branches.equipment[grid.branches.tap_end > 0].tolist(), *grid.shunts.label.tolist()}
    planned = (label for name in ("tap", "shunt") if name in plan.dims for label in plan[name].values.tolist())
    return [plain(label) for label in planned if label not in movable]


def missing_load_factor(grid: Grid, plan: xr.Dataset) -> float | None:
    """The factor by which a study scaled this very grid for the plan, if it did."""
    factor = setting(plan, "load_factor", 1)
    if not isinstance(factor, float) or factor == 1:
        return None
    scaled, as_read = grid.scaled(factor), grid.source is not None
    same = scaled.fingerprint == plan.attrs.get("case_hash") or (as_read and made_for(plan, scaled))
    return factor if same else None


def numbering_hint(grid: Grid, plan: xr.Dataset) -> str:
    """For a plan whose buses are not the grid's."""
    if plan.sizes["bus"] != len(grid.buses):
        return ""
    return (
        f" Both have {len(grid.buses)} buses, so they may be one grid numbered differently: MATPOWER's cases count "
        "from 1 and pandapower's from 0. Make the plan from the grid that it is to be used with."
    )
