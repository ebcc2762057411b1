"""The Grid of a pypowsybl network. Its MATPOWER export would lose bus names, remote regulation and line shunts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import spsolve

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.assembly import Ratings, check_bus_count, finish
from pyomo_stress.grid.model import Array, Buses, Generators, Grid, Nodes
from pyomo_stress.grid.operating import held_at, start_from
from pyomo_stress.grid.powsybl.branches import read_branches
from pyomo_stress.grid.powsybl.equipment import Equipment, read_shunts
from pyomo_stress.grid.powsybl.flow import Network, references, run_flow
from pyomo_stress.grid.powsybl.layout import Layout, complex_of, phasor, shown
from pyomo_stress.grid.powsybl.repairs import with_operating_data, without_zero_impedances
from pyomo_stress.grid.saved import is_solved_state
from pyomo_stress.grid.start import level_across_stiff_branches

_NO_LIMIT = 1e300
_CONVERTERS = {
    "static_var_compensators": "FACTS devices",
    "vsc_converter_stations": "voltage-source DC converters",
    "lcc_converter_stations": "line-commutated DC converters",
}


def grid_from_powsybl(network: Network, name: str, notes: list[str]) -> Grid:
    check_bus_count(name, len(network.get_buses()))
    if network.get_buses().empty:
        advice = " A CGMES model needs its SSH file, and a bus-branch one needs its TP file."
        raise InputError(f"{name} has no connected bus.{advice * (network.source_format == 'CGMES')}")
    with_operating_data(network, name, notes)
    without_zero_impedances(network)
    reference = references(network, notes)
    if reference.empty:
        raise InputError(f"{name} has no reference (slack) bus: no generator is in service.")
    layout = Layout(network)
    grid, remote, boundary = _as_given(layout, reference, name, notes)
    saved, causes = layout.voltage(np.nan), _solved_elsewhere(layout)
    return finish(_at_operating_point(layout, grid, reference, remote, boundary), saved, causes)


def _as_given(layout: Layout, reference: pd.DataFrame, name: str, notes: list[str]) -> tuple[Grid, Array, pd.Series]:
    """The grid, which of its generators regulate another bus, and the node at the far end of each boundary line."""
    loads, shunts, batteries = map(layout.connected, ("loads", "shunt_compensators", "batteries"))
    buses, ratings, left_out, label_of = _buses(layout)
    equipment = Equipment(layout, label_of)
    with np.errstate(all="ignore"):
        branches, boundary, boundary_nodes = read_branches(layout, equipment, name)
    fixed = layout.summed(layout.nodes(batteries.bus_id), complex_of(batteries, "target_p", "target_q"))
    nodes = Nodes(
        load=layout.summed(layout.nodes(loads.bus_id), complex_of(loads, "p0", "q0")),
        fixed_injection=fixed - layout.summed(boundary_nodes, complex_of(boundary, "p0", "q0")),
        shunt=layout.summed(
            layout.nodes(shunts.bus_id), complex_of(shunts, "g", "b") * layout.kv(shunts.voltage_level_id) ** 2
        ),
        v_start=layout.voltage(),
    )
    generators, remote = _generators(layout, reference)
    if controlled := _controlled(layout):
        notes.append(f"Taps and switched shunts are held as they stand, and do not regulate ({listing(controlled)}).")
    switched = read_shunts(layout)
    grid = Grid(name, layout.base_mva, nodes, buses, branches, generators, tuple(notes), ratings, left_out, switched)
    return grid, remote, pd.Series(boundary_nodes, boundary.index)


def _at_operating_point(layout: Layout, grid: Grid, reference: pd.DataFrame, remote: Array, far: pd.Series) -> Grid:
    generators, boundary_nodes = grid.generators, far.to_numpy(dtype=np.intp)
    held = [
        f"{what} ({listing(shown(rows))})"
        for table, what in _CONVERTERS.items()
        if len(rows := layout.connected(table))
    ]
    if remote.any():
        held.append(
            f"the terminal voltage of generators that regulate another bus ({listing(generators.label[remote])})"
        )
    # Before the flow, which erases them if it fails.
    converters = [layout.connected(table)[["bus_id", "p", "q"]] for table in _CONVERTERS]
    drawn = sum(layout.summed(layout.nodes(table.bus_id), complex_of(table, "p", "q")) for table in converters)
    if not run_flow(layout.network, reference.bus_id.tolist()):
        if not held:
            return level_across_stiff_branches(grid)
        if not is_solved_state(grid.nodes.v_start) or not np.isfinite(drawn).all():
            raise InputError(
                f"{grid.name} has {' and '.join(held)}, which can only be held at an operating point. The file holds "
                "no solved state of them, and pypowsybl's load flow finds none."
            )
        return replace(
            _with_terminal_voltages(grid, remote, grid.nodes.v_start),
            nodes=replace(grid.nodes, fixed_injection=grid.nodes.fixed_injection - drawn),
            notes=(*grid.notes, f"Held at the operating point saved in the file: {'; '.join(held)}."),
        )
    voltage = layout.voltage()
    boundary = layout.table("boundary_lines").loc[far.index]
    at_boundary = phasor(boundary.boundary_v_mag / layout.kv(boundary.voltage_level_id), boundary.boundary_v_angle)
    voltage[boundary_nodes] = np.nan_to_num(at_boundary, nan=1)
    passive = np.setdiff1d(np.flatnonzero(grid.energised() & (np.arange(layout.size) >= layout.real)), boundary_nodes)
    if len(passive):
        voltage[passive] = 0
        rows = grid.ybus.tocsr()[passive]
        voltage[passive] = spsolve(rows[:, passive].tocsc(), -(rows @ voltage))
    return held_at(start_from(_with_terminal_voltages(grid, remote, voltage), voltage), voltage, held, "pypowsybl")


def _with_terminal_voltages(grid: Grid, remote: Array, voltage: Array) -> Grid:
    """The generators of one node share its voltage, whichever of them regulates from afar."""
    g = grid.generators
    moved = np.isin(g.node, g.node[remote]) & ~np.isnan(g.v_set)
    return replace(grid, generators=replace(g, v_set=np.where(moved, np.abs(voltage[g.node]), g.v_set)))


def _solved_elsewhere(layout: Layout) -> list[str]:
    """A solved state has its own positions of taps and shunts, which need not be those that the case starts from."""
    positions = [
        *((layout.table(f"{kind}_tap_changers"), "tap", "solved_tap_position") for kind in ("ratio", "phase")),
        (layout.connected("shunt_compensators"), "section_count", "solved_section_count"),
    ]
    moved = any((table[solved] - table[own]).abs().gt(0).any() for table, own, solved in positions)
    return ["taps or shunts that stand elsewhere in the solved state"] * moved


def _controlled(layout: Layout) -> list[str]:
    shunts, transformers = layout.connected("shunt_compensators"), set()
    for table in ("ratio_tap_changers", "phase_tap_changers"):
        changers = layout.table(table)
        transformers |= set(changers.index.get_level_values(0)[changers.regulating.to_numpy(dtype=bool)])
    tables = [layout.table(f"{windings}_windings_transformers") for windings in (2, 3)]
    rows = [*(table[table.index.isin(transformers)] for table in tables), shunts[shunts.voltage_regulation_on]]
    return [name for table in rows for name in shown(table)]


def _buses(layout: Layout) -> tuple[Buses, Ratings, tuple[tuple[Any, str], ...], dict[str, str]]:
    """Also the buses that are not connected, and the label for each of pypowsybl's identifiers of a bus."""
    levels, columns = layout.table("voltage_levels"), ["name", "voltage_level_id", "bus_id"]
    table = layout.network.get_bus_breaker_view_buses()[columns]
    # Where a substation is modelled switch by switch, what the user has named are its busbars.
    detailed = levels.index[levels.topology_kind == "NODE_BREAKER"]
    busbars, merged = layout.table("busbar_sections")[columns], layout.network.get_buses()
    merged = merged[merged.voltage_level_id.isin(detailed) & ~merged.index.isin(busbars.bus_id)]
    others = merged.assign(bus_id=merged.index, name=merged.voltage_level_id.map(levels.name))[columns]
    parts = [table[~table.voltage_level_id.isin(detailed)], busbars, others]
    table = pd.concat([part for part in parts if len(part)])
    labels, names = layout.labels("", table), table.name.str.strip().tolist()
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
    left_out = tuple(zip(labels[~live].tolist(), buses.name[~live].tolist(), strict=True))
    keys, texts = [*table.bus_id[live][::-1], *table.index], [*labels[live][::-1], *labels]
    return buses.take(live), ratings, left_out, dict(zip(keys, map(str, texts), strict=True))


def _generators(layout: Layout, reference: pd.DataFrame) -> tuple[Generators, Array]:
    """The generators, and which of them regulate a bus that is not their own."""
    table, base = layout.connected("generators"), layout.base_mva
    node, regulating = layout.nodes(table.bus_id), table.voltage_regulator_on.to_numpy(dtype=bool)
    remote = regulating & (layout.node.reindex(table.regulated_bus_id, fill_value=-1).to_numpy() != node)
    target = pd.Series(np.where(regulating, table.target_v / layout.kv(table.voltage_level_id), np.nan))
    q_min, q_max = (table[f"{side}_q_at_target_p"].to_numpy(dtype=float) for side in ("min", "max"))
    generators = Generators(
        label=layout.labels("gen:", table),
        node=node,
        power=(table.target_p.to_numpy() + 1j * table.target_q.fillna(0).to_numpy()) / base,
        v_set=np.where(regulating, target.groupby(node).transform("first"), np.nan),
        q_min=np.where(np.abs(q_min) < _NO_LIMIT, q_min, -np.inf) / base,
        q_max=np.where(np.abs(q_max) < _NO_LIMIT, q_max, np.inf) / base,
        reference=regulating & table.bus_id.isin(reference.bus_id).to_numpy(),
    )
    return generators, remote
