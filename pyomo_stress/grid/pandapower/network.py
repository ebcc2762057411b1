"""The Grid of a pandapowerNet."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import plain
from pyomo_stress.grid.assembly import Ratings, buses_named, finish
from pyomo_stress.grid.model import Array, Buses, Grid, Nodes
from pyomo_stress.grid.operating import held_at, start_from
from pyomo_stress.grid.pandapower.branches import branches
from pyomo_stress.grid.pandapower.injections import consumption, generators, holding_voltage, shunts, within_limits
from pyomo_stress.grid.pandapower.solved import Solved, solve
from pyomo_stress.grid.pandapower.taps import idle_taps
from pyomo_stress.grid.pandapower.working import (
    CONVERTERS,
    ELEMENTS,
    LOAD_SHARES,
    SAVED_SOLVED,
    Net,
    floats,
    in_service,
    names,
    quietly,
    working_copy,
)

_HELD_OPTIONS = ("distributed_slack", "tdpf")
_LEAST_SHIFT = np.deg2rad(20)  # vector groups turn the phase by multiples of 30 degrees


def grid_from_pandapower(net: Mapping[str, Any], name: str | None = None) -> Grid:
    """A net that came from a file is checked against the results saved with it."""
    name = name or plain(net.get("name") or "").strip() or "the net"
    with quietly():
        copy = working_copy(net, name)
        within_limits(copy)
        solved = solve(copy, name)
        grid = _build(solved, name)
        saved = _saved_voltages(grid, net.get("res_bus"))
        grid = _at_operating_point(grid, solved, saved)
    checked = _at_own_angles(saved, solved)[solved.live] if net.get(SAVED_SOLVED) else None
    causes = ["controllers that were run"] if len(copy.controller) else []
    return finish(grid.restricted(solved.live), checked, [*causes, "other options of runpp"])


def _build(solved: Solved, name: str) -> Grid:
    from pandapower.pypower.idx_bus import BS, GS

    net, ppc_bus = solved.net, solved.net._ppc["bus"]
    own_load, load, fixed = consumption(solved)
    shunt = (ppc_bus[:, GS] + 1j * ppc_bus[:, BS]) / net.sn_mva
    start = np.ones(len(ppc_bus), dtype=complex)
    if net._options["calculate_voltage_angles"]:
        start[solved.nodes_of("ext_grid")] = np.exp(1j * np.deg2rad(net.ext_grid.va_degree.to_numpy(dtype=float)))
    buses = _buses(solved, own_load)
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
        branches=branches(solved),
        generators=generators(solved),
        notes=tuple(notes),
        source=Ratings(dict(zip(buses.label.tolist(), net.bus.vn_kv.tolist(), strict=True))),
        left_out=tuple(zip(buses.label[dead].tolist(), buses.name[dead].tolist(), strict=True)),
        shunts=shunts(solved),
        q_limits="matpower" if net._options["enforce_q_lims"] else False,  # runpp never releases a limit either
    )


def _buses(solved: Solved, load: Array) -> Buses:
    bus = solved.net.bus
    v_min, v_max = floats(bus, "min_vm_pu"), floats(bus, "max_vm_pu")
    return Buses(
        label=bus.label.to_numpy(),
        name=names(bus),
        node=solved.node[: len(bus)],
        # 0 and 2 are what pandapower fills in where no limit was given.
        v_min=np.where((v_min > 0) & (v_min < 2), v_min, np.nan),
        v_max=np.where((v_max > 0) & (v_max < 2), v_max, np.nan),
        position=np.array([_position(geo) for geo in bus.get("geo", [None] * len(bus))], dtype=complex),
        load=load,
    )


def _position(geo: Any) -> complex:
    try:
        while isinstance(geo, str):  # GeoJSON, which pandapower's workbooks encode twice
            geo = json.loads(geo)
        return complex(float(geo["coordinates"][0]), float(geo["coordinates"][1]))
    except (TypeError, ValueError, LookupError, RecursionError):
        return complex(np.nan, np.nan)


def _remarks(net: Net) -> list[str]:
    notes = []
    if "in_service" in net.controller and (controllers := in_service(net, "controller")):
        notes.append(f"Controllers are not run: taps and set points are held as they stand ({controllers}).")
    if lines := in_service(net, "dcline"):
        notes.append(f"DC lines are held as fixed injections whose terminals regulate their voltage ({lines}).")
    if curves := in_service(net, "gen", floats(net.gen, "reactive_capability_curve") == 1):
        notes.append(f"Capability curves are not used: min_q_mvar and max_q_mvar are the limits ({curves}).")
    if idle := idle_taps(net):
        notes.append(f"A tap off neutral has no effect without a tap_changer_type, as in pandapower ({idle}).")
    for table, holding in holding_voltage(net).items():
        if devices := in_service(net, table, holding):
            notes.append(f"FACTS devices hold their voltage without a reactive limit, as in pandapower ({devices}).")
    for table, rows in net.items():
        foreign = isinstance(rows, pd.DataFrame) and table not in ELEMENTS and not table.startswith(("_", "res_"))
        if foreign and "in_service" in rows and {"bus", "from_bus"} & set(rows) and (found := in_service(net, table)):
            notes.append(f"Not modelled, as in pandapower's own power flow: {found}.")
    return notes


def _beyond_the_model(net: Net) -> tuple[str, list[str]]:
    """The voltage-dependent loads, and all that pandapower's flow has and the Grid has not."""
    shares = net.load[LOAD_SHARES]
    loads = in_service(net, "load", (shares != 0).any(axis=1)) if net._options["voltage_depend_loads"] else ""
    # An SVC that regulates has nothing to hold. The other converters have losses, or carry power.
    to_hold = {"svc": ~holding_voltage(net)["svc"]}
    found = (in_service(net, table, to_hold.get(table, True)) for table in CONVERTERS)
    devices = [f"FACTS devices ({each})" for each in found if each]
    options = [f"the effect of the option {name}" for name in _HELD_OPTIONS if net.user_pf_options.get(name)]
    return loads, [*([f"voltage-dependent loads ({loads})"] if loads else []), *devices, *options]


def _at_operating_point(grid: Grid, solved: Solved, saved: Array) -> Grid:
    net = solved.net
    loads, held = _beyond_the_model(net)
    if solved.voltage is None:
        if held or net.svc.in_service.any():
            raise InputError(
                f"{grid.name} has {' and '.join(held) or 'an SVC'}, which can only be held at an operating point, and "
                "pandapower's power flow finds none."
            )
        # Where pandapower's own start fails, the results that the net carries may not.
        start = np.where(np.isfinite(saved) & ~grid.reference, saved, grid.nodes.v_start)
        return replace(grid, nodes=replace(grid.nodes, v_start=start))
    as_load = np.zeros(len(grid.nodes), dtype=bool)
    as_load[solved.nodes_of("load")] = bool(loads)
    # A generator at a limit stays a regulator: under a plan, runpp finds anew which ones are at theirs.
    g = grid.generators
    regulating = replace(g, v_set=np.where(np.isnan(g.v_set), np.nan, np.abs(solved.voltage)[g.node]))
    started = start_from(replace(grid, generators=regulating), solved.voltage)
    fixed = held_at(started, solved.voltage, held, "pandapower", as_load)
    # Such loads draw another power at a plan's voltages, and so runpp finds other voltages than the plan's.
    return replace(fixed, generators=g, doubts=fixed.notes[-1:] if loads else ())


def _at_own_angles(saved: Array, solved: Solved) -> Array:
    """runpp used to leave out the transformers' phase shifts by default. That changes no magnitude in a radial net."""
    if solved.voltage is None or not (np.abs(np.angle(saved * solved.voltage.conj())) > _LEAST_SHIFT).any():
        return saved
    return np.abs(saved) * np.exp(1j * np.angle(solved.voltage))


def _saved_voltages(grid: Grid, saved: Any) -> Array:
    """Each node's voltage in the results that the net carries, NaN where it has none."""
    by_node = np.full(len(grid.nodes), np.nan, dtype=complex)
    if isinstance(saved, pd.DataFrame) and saved.index.is_unique:
        saved = saved.reindex(grid.buses.label)
        voltage = floats(saved, "vm_pu") * np.exp(1j * np.deg2rad(floats(saved, "va_degree")))
        by_node[grid.buses.node[np.isfinite(voltage)]] = voltage[np.isfinite(voltage)]
    return by_node
