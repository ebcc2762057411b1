"""The Grid of a pypowsybl network. Its MATPOWER export would lose bus names, remote regulation and line shunts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import spsolve

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.assembly import Ratings, check_bus_count
from pyomo_stress.grid.model import Array, Buses, Generators, Grid, Nodes
from pyomo_stress.grid.operating import held_at, start_from
from pyomo_stress.grid.powsybl.branches import read_branches
from pyomo_stress.grid.powsybl.flow import Network, references, restore_raw_data, run_flow
from pyomo_stress.grid.powsybl.layout import Layout, complex_of, labels_of, phasor, shown
from pyomo_stress.grid.powsybl.raw import Raw

_USUAL_BASE_MVA = 100.0
_NO_LIMIT = 1e300
_CONVERTERS = {
    "static_var_compensators": "FACTS devices",
    "vsc_converter_stations": "voltage-source DC converters",
    "lcc_converter_stations": "line-commutated DC converters",
}


def build(network: Network, name: str, raw: Raw | None, notes: list[str]) -> Grid:
    check_bus_count(name, len(network.get_buses()))
    if not raw and network.get_buses().empty:
        raise InputError(f"{name} has no connected bus. A bus-branch CGMES model needs its TP file.")
    if raw:
        notes = [*notes, *raw.notes, *restore_raw_data(network, raw, name)]
    layout = Layout(network, raw.base_mva if raw else _USUAL_BASE_MVA)
    loads, shunts, batteries = map(layout.connected, ("loads", "shunt_compensators", "batteries"))
    _check_operating_data(name, loads, layout.connected("generators"))
    reference = references(network, raw, notes)
    if reference.empty:
        raise InputError(f"{name} has no reference (slack) bus: no generator that regulates voltage is in service.")
    with np.errstate(all="ignore"):
        branches, boundary, boundary_nodes = read_branches(layout, raw, name)
    fixed = layout.summed(layout.nodes(batteries.bus_id), complex_of(batteries, "target_p", "target_q"))
    nodes = Nodes(
        load=layout.summed(layout.nodes(loads.bus_id), complex_of(loads, "p0", "q0")),
        fixed_injection=fixed - layout.summed(boundary_nodes, complex_of(boundary, "p0", "q0")),
        shunt=layout.summed(
            layout.nodes(shunts.bus_id), complex_of(shunts, "g", "b") * layout.kv(shunts.voltage_level_id) ** 2
        ),
        v_start=layout.voltage(),
    )
    buses, ratings, left_out = _buses(layout, raw)
    generators, remote = _generators(layout, reference, raw)
    if controlled := _controlled(layout):
        notes.append(f"Taps and switched shunts are held as they stand, and do not regulate ({listing(controlled)}).")
    grid = Grid(name, layout.base_mva, nodes, buses, branches, generators, tuple(notes), ratings, left_out)
    held = [
        f"{what} ({listing(shown(rows))})"
        for table, what in _CONVERTERS.items()
        if len(rows := layout.connected(table))
    ]
    if remote.any():
        held.append(
            f"the terminal voltage of generators that regulate another bus ({listing(generators.label[remote])})"
        )
    if not run_flow(network, reference.bus_id.tolist()):
        if held:
            raise InputError(
                f"{name} has {' and '.join(held)}, which can only be held at an operating point, and pypowsybl's "
                "load flow finds none."
            )
        return grid
    voltage = layout.voltage()
    boundary = layout.table("boundary_lines").loc[boundary.index]
    at_boundary = phasor(boundary.boundary_v_mag / layout.kv(boundary.voltage_level_id), boundary.boundary_v_angle)
    voltage[boundary_nodes] = np.nan_to_num(at_boundary, nan=1)
    passive = np.setdiff1d(np.flatnonzero(grid.energised() & (np.arange(layout.size) >= layout.real)), boundary_nodes)
    if len(passive):
        voltage[passive] = 0
        rows = grid.ybus.tocsr()[passive]
        voltage[passive] = spsolve(rows[:, passive].tocsc(), -(rows @ voltage))
    # The generators of one node share its voltage, whichever of them regulates from afar.
    moved = np.isin(generators.node, generators.node[remote]) & ~np.isnan(generators.v_set)
    grid = replace(
        grid, generators=replace(generators, v_set=np.where(moved, np.abs(voltage[generators.node]), generators.v_set))
    )
    return held_at(start_from(grid, voltage), voltage, held, "pypowsybl")


def _check_operating_data(name: str, loads: pd.DataFrame, generators: pd.DataFrame) -> None:
    blank = [*shown(loads[loads.p0.isna() | loads.q0.isna()]), *shown(generators[generators.target_p.isna()])]
    if blank:
        raise InputError(f"{name} gives no power for {listing(blank)}. A CGMES model needs its SSH file.")


def _controlled(layout: Layout) -> list[str]:
    shunts, transformers = layout.connected("shunt_compensators"), set()
    for table in ("ratio_tap_changers", "phase_tap_changers"):
        changers = layout.table(table)
        transformers |= set(changers.index.get_level_values(0)[changers.regulating.to_numpy(dtype=bool)])
    tables = [layout.table(f"{windings}_windings_transformers") for windings in (2, 3)]
    rows = [*(table[table.index.isin(transformers)] for table in tables), shunts[shunts.voltage_regulation_on]]
    return [name for table in rows for name in shown(table)]


def _buses(layout: Layout, raw: Raw | None) -> tuple[Buses, Ratings, tuple[tuple[Any, str], ...]]:
    levels, columns = layout.table("voltage_levels"), ["name", "voltage_level_id", "bus_id"]
    table = layout.network.get_bus_breaker_view_buses()[columns]
    # Where a substation is modelled switch by switch, what the user has named are its busbars.
    detailed = levels.index[levels.topology_kind == "NODE_BREAKER"]
    busbars, merged = layout.table("busbar_sections")[columns], layout.network.get_buses()
    merged = merged[merged.voltage_level_id.isin(detailed) & ~merged.index.isin(busbars.bus_id)]
    others = merged.assign(bus_id=merged.index, name=merged.voltage_level_id.map(levels.name))[columns]
    parts = [table[~table.voltage_level_id.isin(detailed)], busbars, others]
    table = pd.concat([part for part in parts if len(part)])
    if raw:
        table = table.loc[[f"B{number}" for number in raw.buses]]
        labels, names = np.array(list(raw.buses)), [bus.name for bus in raw.buses.values()]
        v_min, v_max = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in raw.buses.values()]).T
    else:
        labels, names = labels_of("", table, None), table.name.str.strip().tolist()
        level = levels.loc[table.voltage_level_id]
        v_min, v_max = (level[f"{side}_voltage_limit"].div(level.nominal_v).to_numpy() for side in ("low", "high"))
    live = (table.bus_id != "").to_numpy()
    buses = Buses(
        label=labels,
        name=np.array(names, dtype=object),
        node=layout.node.reindex(table.bus_id, fill_value=-1).to_numpy(dtype=np.intp),
        v_min=np.where(v_min > 0, v_min, np.nan),
        v_max=np.where(v_max > 0, v_max, np.nan),
        position=np.full(len(table), complex(np.nan, np.nan)),
    )
    ratings = Ratings(dict(zip(labels.tolist(), layout.kv(table.voltage_level_id).tolist(), strict=True)))
    return buses.take(live), ratings, tuple(zip(labels[~live].tolist(), buses.name[~live].tolist(), strict=True))


def _generators(layout: Layout, reference: pd.DataFrame, raw: Raw | None) -> tuple[Generators, Array]:
    """The generators, and which of them regulate a bus that is not their own."""
    table, base = layout.connected("generators"), layout.base_mva
    node, regulating = layout.nodes(table.bus_id), table.voltage_regulator_on.to_numpy(dtype=bool)
    remote = regulating & (layout.node.reindex(table.regulated_bus_id, fill_value=-1).to_numpy() != node)
    target = pd.Series(np.where(regulating, table.target_v / layout.kv(table.voltage_level_id), np.nan))
    q_min, q_max = (table[f"{side}_q_at_target_p"].to_numpy(dtype=float) for side in ("min", "max"))
    generators = Generators(
        label=labels_of("gen:", table, raw),
        node=node,
        power=(table.target_p.to_numpy() + 1j * table.target_q.fillna(0).to_numpy()) / base,
        v_set=np.where(regulating, target.groupby(node).transform("first"), np.nan),
        q_min=np.where(np.abs(q_min) < _NO_LIMIT, q_min, -np.inf) / base,
        q_max=np.where(np.abs(q_max) < _NO_LIMIT, q_max, np.inf) / base,
        reference=regulating & table.bus_id.isin(reference.bus_id).to_numpy(),
    )
    return generators, remote
