"""The Grid of a pandapowerNet. pandapower itself works out the branches, so that its own flow and ours agree."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.files.text import plain
from pyomo_stress.grid.assembly import Ratings, buses_named, finish, joined
from pyomo_stress.grid.model import Array, Branches, Buses, Generators, Grid, Nodes
from pyomo_stress.grid.operating import held_at, start_from
from pyomo_stress.grid.pandapower.working import CONVERTERS, ELEMENTS, LOAD_SHARES, Net, quietly, working_copy

_HELD_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf")
_NO_LIMIT = 1e8  # pandapower writes 1e9 for none


@dataclass(frozen=True)
class _Solved:
    """A working copy after runpp."""

    net: Net
    node: Array  # of each bus, then of each internal bus
    live: Array  # per node
    voltage: Array | None  # None if the flow did not converge

    def nodes_of(self, table: str, column: str = "bus") -> Array:
        return self.node[self.net[table][column].to_numpy(dtype=np.intp)]

    def summed(self, table: str, power: Any, column: str = "bus") -> Array:
        total = np.zeros(len(self.live), dtype=complex)
        np.add.at(total, self.nodes_of(table, column), np.asarray(power, dtype=complex) / self.net.sn_mva)
        return total


def grid_from_pandapower(net: Mapping[str, Any], name: str | None = None) -> Grid:
    name = name or plain(net.get("name") or "").strip() or "the net"
    with quietly():
        solved = _solve(working_copy(net, name), name)
        grid = _build(solved, name)
        grid = _at_operating_point(grid, solved, net.get("res_bus"))
    return finish(grid.restricted(solved.live))


def _solve(net: Net, where: str) -> _Solved:
    import pandapower
    from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

    sources = np.concatenate([net.ext_grid.bus, net.gen.bus[net.gen.slack]]).astype(np.intp)
    if not net.bus.in_service.to_numpy()[sources].any():
        raise InputError(f"{where} has no reference (slack) bus: no ext_grid or slack gen is in service.")
    try:
        pandapower.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        pass
    except Exception as error:  # pandapower has no exception of its own for bad data
        if net.get("_ppc") and len(net._ppc["branch"]) and isinstance(net._pd2ppc_lookups["branch"], dict):
            _check_impedances(net, where)
        raise InputError(f"pandapower cannot build a power flow of {where}: {plain(error)}") from error
    _check_impedances(net, where)
    bus = net._ppc["bus"]
    live = bus[:, BUS_TYPE] != NONE
    voltage = np.where(live, bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])), 1) if net.converged else None
    return _Solved(net, net._pd2ppc_lookups["bus"], live, voltage)


def _branch_labels(net: Net) -> Array:
    labels = np.full(len(net._ppc["branch"]), "", dtype=object)
    for table, (start, end) in net._pd2ppc_lookups["branch"].items():
        index = net[table].label[net._impedance_bb_switches] if table == "switch" else net[table].label
        # A three-winding transformer has three rows, winding by winding.
        labels[start:end] = np.resize(np.array([f"{table}:{label}" for label in index], dtype=object), end - start)
    return labels.astype(str)


def _check_impedances(net: Net, where: str) -> None:
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, SHIFT, TAP

    branch, labels = net._ppc["branch"], _branch_labels(net)
    on = branch[:, BR_STATUS] != 0
    wrong = {
        "has zero impedance. Join its buses with a switch": (branch[:, [BR_R, BR_X]] == 0).all(axis=1),
        "has no finite impedance or ratio. Look for NaN in its data, or vkr_percent above vk_percent": ~np.isfinite(
            branch[:, [BR_R, BR_X, BR_B, TAP, SHIFT]]
        ).all(axis=1),
    }
    faults = [f"{label.replace(':', ' ')} {fault}" for fault, rows in wrong.items() for label in labels[on & rows]]
    raise_together(where, list(dict.fromkeys(faults)))


def _build(solved: _Solved, name: str) -> Grid:
    from pandapower.pypower.idx_bus import BS, GS

    net, ppc_bus = solved.net, solved.net._ppc["bus"]
    load, fixed = _consumption(solved)
    shunt = (ppc_bus[:, GS] + 1j * ppc_bus[:, BS]) / net.sn_mva
    start = np.ones(len(ppc_bus), dtype=complex)
    if net._options["calculate_voltage_angles"]:
        start[solved.nodes_of("ext_grid")] = np.exp(1j * np.deg2rad(net.ext_grid.va_degree.to_numpy(dtype=float)))
    buses = _buses(solved)
    on = net.bus.in_service.to_numpy()
    dead = ~solved.live[buses.node] | ~on
    notes = _remarks(net)
    if (cut_off := dead & on).any():
        lost = load.real[~solved.live].sum() * net.sn_mva
        notes.append(
            f"Left out {buses_named(buses.label[cut_off])}, in an island with no reference ({lost:g} MW of load)."
        )
    return Grid(
        name=name,
        base_mva=net.sn_mva,
        nodes=Nodes(load, fixed, shunt, start),
        buses=buses.take(~dead),
        branches=_branches(solved),
        generators=_generators(solved),
        notes=tuple(notes),
        source=Ratings(dict(zip(buses.label.tolist(), net.bus.vn_kv.tolist(), strict=True))),
        left_out=tuple(zip(buses.label[dead].tolist(), buses.name[dead].tolist(), strict=True)),
    )


def _column(table: pd.DataFrame, column: str) -> Array:
    if column not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _power(table: pd.DataFrame) -> Array:
    phases = [""] if "p_mw" in table else ["_a", "_b", "_c"]
    total = sum(_column(table, f"p{phase}_mw") + 1j * _column(table, f"q{phase}_mvar") for phase in phases)
    return total * _column(table, "scaling")


def _consumption(solved: _Solved) -> tuple[Array, Array]:
    """Each node's load, and the injections that do not grow with it."""
    net, motor = solved.net, solved.net.motor
    drawn = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    load = solved.summed("motor", drawn * (1 + 1j * np.tan(np.arccos(_column(motor, "cos_phi")))))
    for table in ("load", "asymmetric_load"):
        load += solved.summed(table, _power(net[table]))
    fixed = -solved.summed("storage", _power(net.storage))
    for table in ("ward", "xward"):
        fixed -= solved.summed(table, net[table].ps_mw + 1j * net[table].qs_mvar)
    dc = net.dcline
    sent = np.abs(_column(dc, "p_mw"))
    received = sent * (1 - _column(dc, "loss_percent") / 100) - _column(dc, "loss_mw")
    forward, on = _column(dc, "p_mw") > 0, dc.in_service.to_numpy(dtype=bool)
    fixed += solved.summed("dcline", on * np.where(forward, -sent, received), "from_bus")
    fixed += solved.summed("dcline", on * np.where(forward, received, -sent), "to_bus")
    return load, fixed


def _buses(solved: _Solved) -> Buses:
    bus = solved.net.bus
    v_min, v_max = _column(bus, "min_vm_pu"), _column(bus, "max_vm_pu")
    return Buses(
        label=bus.label.to_numpy(),
        name=np.array([_name(name) for name in bus.get("name", [None] * len(bus))], dtype=object),
        node=solved.node[: len(bus)],
        # 0 and 2 are what pandapower fills in where no limit was given.
        v_min=np.where((v_min > 0) & (v_min < 2), v_min, np.nan),
        v_max=np.where((v_max > 0) & (v_max < 2), v_max, np.nan),
        position=np.array([_position(geo) for geo in bus.get("geo", [None] * len(bus))], dtype=complex),
    )


def _name(name: object) -> str:
    if pd.isna(name) is True:
        return ""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip()


def _position(geo: Any) -> complex:
    try:
        while isinstance(geo, str):  # GeoJSON, which pandapower's workbooks encode twice
            geo = json.loads(geo)
        return complex(float(geo["coordinates"][0]), float(geo["coordinates"][1]))
    except (TypeError, ValueError, LookupError, RecursionError):
        return complex(np.nan, np.nan)


def _branches(solved: _Solved) -> Branches:
    from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
    from pandapower.pypower.makeYbus import branch_vectors

    net = solved.net
    on = net._ppc["branch"][:, BR_STATUS] != 0
    branch, labels = net._ppc["branch"][on], _branch_labels(net)[on]
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    labels[np.char.startswith(labels, "xward:")] = ""  # part of an equivalent, not equipment
    from_node, to_node = branch[:, [F_BUS, T_BUS]].T.astype(np.intp)
    parts = _by_circuit(Branches(labels, from_node, to_node, y_ff, y_ft, y_tf, y_tt), _circuits(net)[on])
    if solved.voltage is not None and net.tcsc.in_service.any():
        ends = solved.nodes_of("tcsc", "from_bus"), solved.nodes_of("tcsc", "to_bus")
        kv = net.bus.vn_kv.to_numpy()[net.tcsc.from_bus]
        y = kv**2 / net.sn_mva / (1j * _column(net.res_tcsc, "x_ohm"))
        series = Branches(np.array([f"tcsc:{label}" for label in net.tcsc.label]), *ends, y, -y, -y, y)
        parts.append(series.take(net.tcsc.in_service.to_numpy() & np.isfinite(y)))
    return joined(parts)


def _circuits(net: Net) -> Array:
    circuits = np.ones(len(net._ppc["branch"]))
    for table, (start, end) in net._pd2ppc_lookups["branch"].items():
        if table in ("line", "trafo"):
            circuits[start:end] = _column(net[table], "parallel")
    return np.maximum(circuits, 1)


def _by_circuit(whole: Branches, circuits: Array) -> list[Branches]:
    """One circuit of each branch, which an outage takes, and the others, which have no label and so stay in."""
    if not (several := circuits > 1).any():
        return [whole]

    def part(share: Array, label: Array) -> Branches:
        shares = (y * share for y in (whole.y_ff, whole.y_ft, whole.y_tf, whole.y_tt))
        return Branches(label, whole.from_node, whole.to_node, *shares)

    return [part(1 / circuits, whole.label), part(1 - 1 / circuits, np.full(len(whole), "")).take(several)]


def _generators(solved: _Solved) -> Generators:
    net = solved.net

    def sources(
        table: str, node: Array, power: Any = 0, v_set: Any = np.nan, reference: Any = False, limit: str = "{}_q_mvar"
    ) -> Generators:
        rows = net[table]
        # The ends of DC lines and the sources inside equivalents hold a voltage, but are no generators that can fail.
        labels = [f"{table}:{n}" if table not in ("dcline", "xward") else "" for n in rows.get("label", [])]
        q_min, q_max = (_column(rows, limit.format(side)) for side in ("min", "max"))
        return Generators(
            label=np.array(labels, dtype=str),
            node=node,
            power=np.full(len(rows), power, dtype=complex) / net.sn_mva,
            v_set=np.full(len(rows), v_set, dtype=float),
            q_min=np.where(np.abs(q_min) < _NO_LIMIT, q_min, -np.inf) / net.sn_mva,
            q_max=np.where(np.abs(q_max) < _NO_LIMIT, q_max, np.inf) / net.sn_mva,
            reference=np.full(len(rows), reference, dtype=bool),
        ).take(rows.in_service.to_numpy(dtype=bool))

    behind_xwards = solved.node[net._pd2ppc_lookups["aux"].get("xward", [])]
    parts = [
        sources("ext_grid", solved.nodes_of("ext_grid"), 0, net.ext_grid.vm_pu, True),
        sources("gen", solved.nodes_of("gen"), net.gen.p_mw * net.gen.scaling, net.gen.vm_pu, net.gen.slack),
        sources("xward", behind_xwards, 0, net.xward.vm_pu),
        *(sources(table, solved.nodes_of(table), _power(net[table])) for table in ("sgen", "asymmetric_sgen")),
    ]
    for end in ("from", "to"):
        node = solved.nodes_of("dcline", f"{end}_bus")
        parts.append(sources("dcline", node, 0, net.dcline[f"vm_{end}_pu"], limit=f"{{}}_q_{end}_mvar"))
    for table in ("vsc", "vsc_stacked"):
        if solved.voltage is not None and (forming := (net[table].control_mode_ac == "slack").to_numpy()).any():
            node = solved.nodes_of(table)
            converters = sources(table, node, 0, np.abs(solved.voltage[node]), True)
            parts.append(converters.take(forming[net[table].in_service.to_numpy()]))
    return joined(parts)


def _in_service(net: Net, table: str, among: Any = True) -> str:
    """Such as "svc 0, 3", or nothing."""
    rows = net[table]
    index = rows.get("label", rows.index.to_series())[rows.in_service.isin([True]) & among]
    return f"{plain(table)} {listing(map(plain, index))}" if len(index) else ""


def _remarks(net: Net) -> list[str]:
    notes = []
    if "in_service" in net.controller and (controllers := _in_service(net, "controller")):
        notes.append(f"Controllers are not run: taps and set points are held as they stand ({controllers}).")
    if lines := _in_service(net, "dcline"):
        notes.append(f"DC lines are held as fixed injections whose terminals regulate their voltage ({lines}).")
    if curves := _in_service(net, "gen", _column(net.gen, "reactive_capability_curve") == 1):
        notes.append(f"Capability curves are not used: min_q_mvar and max_q_mvar are the limits ({curves}).")
    for table, rows in net.items():
        foreign = isinstance(rows, pd.DataFrame) and table not in ELEMENTS and not table.startswith(("_", "res_"))
        if foreign and "in_service" in rows and {"bus", "from_bus"} & set(rows) and (found := _in_service(net, table)):
            notes.append(f"Not modelled, as in pandapower's own power flow: {found}.")
    return notes


def _beyond_the_model(net: Net) -> tuple[str, list[str]]:
    """The voltage-dependent loads, and all that pandapower's flow has and the Grid has not."""
    shares = net.load[LOAD_SHARES]
    loads = _in_service(net, "load", (shares != 0).any(axis=1)) if net._options["voltage_depend_loads"] else ""
    devices = [f"FACTS devices ({found})" for table in CONVERTERS if (found := _in_service(net, table))]
    options = [f"the effect of the option {name}" for name in _HELD_OPTIONS if net.user_pf_options.get(name)]
    return loads, [*([f"voltage-dependent loads ({loads})"] if loads else []), *devices, *options]


def _at_operating_point(grid: Grid, solved: _Solved, saved: Any) -> Grid:
    net = solved.net
    loads, held = _beyond_the_model(net)
    if solved.voltage is None:
        if held:
            raise InputError(
                f"{grid.name} has {' and '.join(held)}, which can only be held at an operating point, and "
                "pandapower's power flow finds none."
            )
        return _with_saved_start(grid, saved)
    as_load = np.zeros(len(grid.nodes), dtype=bool)
    as_load[solved.nodes_of("load")] = bool(loads)
    return held_at(start_from(grid, solved.voltage), solved.voltage, held, "pandapower", as_load)


def _with_saved_start(grid: Grid, saved: Any) -> Grid:
    """Where pandapower's own start fails, the results that the net carries may not."""
    if not isinstance(saved, pd.DataFrame) or not saved.index.is_unique:
        return grid
    saved = saved.reindex(grid.buses.label)
    voltage = _column(saved, "vm_pu") * np.exp(1j * np.deg2rad(_column(saved, "va_degree")))
    start, known = grid.nodes.v_start.copy(), np.isfinite(voltage) & ~grid.reference[grid.buses.node]
    start[grid.buses.node[known]] = voltage[known]
    return replace(grid, nodes=replace(grid.nodes, v_start=start))
