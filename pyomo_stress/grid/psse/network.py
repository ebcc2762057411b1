"""The Grid of a PSS/E case."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.assembly import buses_named, groups, joined
from pyomo_stress.grid.model import Array, Branches, Buses, Generators, Grid, Nodes
from pyomo_stress.grid.psse.branches import line_tables, read_lines
from pyomo_stress.grid.psse.ohms import shunt_admittance
from pyomo_stress.grid.psse.operating import Equipment
from pyomo_stress.grid.psse.records import SWING, Case
from pyomo_stress.grid.psse.responding import read_responding
from pyomo_stress.grid.psse.shunts import read_shunts
from pyomo_stress.grid.psse.sources import Sources, generator_labels, read_sources
from pyomo_stress.grid.psse.transformers import read_transformers, transformer_tables


def build(case: Case, name: str) -> tuple[Grid, Equipment]:
    """With every bus still in it, and with generators at the set points of the buses that they regulate."""
    bus, base = case.tables["bus"], case.base_mva
    (lines, is_tie), (transformers, stars) = read_lines(case), read_transformers(case)
    ties, count = lines.take(is_tie), len(bus)
    node = _numbered(case, groups(ties.from_node, ties.to_node, count + stars))

    def summed(buses: Array, values: Array) -> Array:
        total = np.zeros(node.max() + 1, dtype=complex)
        np.add.at(total, node[buses], values)
        return total

    voltage = np.where(np.isnan(case.voltage), 1, case.voltage)
    (at, power, compensates), load = _loads(case, np.abs(voltage)), np.zeros(count, dtype=complex)
    np.add.at(load, at[~compensates], power[~compensates])
    fixed, switched, every = case.in_service("fixshunt"), read_shunts(case), np.arange(count)
    with_shunt = np.concatenate([every, case.buses(fixed)])
    shunts = shunt_admittance(case, with_shunt, np.append(bus.complex("gl", "bl"), fixed.complex("gl", "bl")))
    first = np.unique(node, return_index=True)[1]
    nodes = Nodes(
        load=summed(at[~compensates], power[~compensates]),
        fixed_injection=summed(at[compensates], -power[compensates]),
        shunt=summed(np.append(with_shunt, switched.node), np.append(shunts, switched.admittance))
        + summed(ties.from_node, ties.y_ff + ties.y_tt),
        v_start=np.append(voltage, _star_starts(stars, transformers, voltage))[first],
    )
    v_min, v_max = (np.where((limit := bus.limits(field)) > 0, limit, np.nan) for field in ("nvlo", "nvhi"))
    v_max[np.isinf(v_max)] = np.nan
    names = np.array([text.strip() for text in bus.texts("name")], dtype=object)
    buses = Buses(case.numbers, names, node[:count], v_min, v_max, np.full(count, complex(np.nan, np.nan)), load)
    branches = joined([lines.take(~is_tie), transformers])
    branches = replace(branches, from_node=node[branches.from_node], to_node=node[branches.to_node])
    saved = np.append(case.voltage, np.full(stars, np.nan))[first]
    sources = read_sources(case, _lacking(nodes, branches)[node])
    reference = sources.is_generator & (case.kinds[sources.bus] == SWING)
    generators = Generators(
        sources.label, node[sources.bus], sources.power, sources.v_set, sources.q_min, sources.q_max, reference
    )
    grid = Grid(name, base, nodes, buses, branches, generators, shunts=replace(switched, node=node[switched.node]))
    _note_controls(case, grid)
    return _with_reference(case, grid, sources), Equipment(sources, read_responding(case), saved)


def _lacking(nodes: Nodes, b: Branches) -> Array:
    """What each node needs from its sources at the file's voltages."""
    v = nodes.v_start
    current = nodes.shunt * v
    np.add.at(current, b.from_node, b.y_ff * v[b.from_node] + b.y_ft * v[b.to_node])
    np.add.at(current, b.to_node, b.y_tf * v[b.from_node] + b.y_tt * v[b.to_node])
    return v * current.conj() + nodes.load - nodes.fixed_injection


def _numbered(case: Case, node: Array) -> Array:
    """Nodes in the fingerprint's order: as in the file, but with the buses of a substation's voltage level together."""
    lines, transformers, count = case.tables["acline"], case.tables["transformer"], len(case.numbers)
    ties, three = lines.take(lines.complex("rpu", "xpu") == 0), transformers.take(transformers.integers("kbus") != 0)
    links = [(ties, "jbus"), (transformers, "jbus"), (three, "kbus")]
    near, far = np.hstack([[case.buses(table), case.buses(table, end)] for table, end in links])
    levels = np.column_stack([groups(near, far, count), case.base_kv, case.tables["bus"].numbers("area", 1)])
    _, first, level = np.unique(levels, axis=0, return_index=True, return_inverse=True)
    order = np.append(np.argsort(first[level.ravel()], kind="stable"), np.arange(count, len(node)))
    return np.argsort(np.argsort(np.unique(node[order], return_index=True)[1]))[node]


def _star_starts(stars: int, transformers: Branches, voltage: Array) -> Array:
    """Many programs leave a star point's saved voltage at 1, so it is found from those of its windings."""
    legs = transformers.take(transformers.to_node >= len(voltage))
    star, (current, admittance, near) = legs.to_node - len(voltage), np.zeros((3, stars), dtype=complex)
    np.add.at(current, star, -legs.y_tf * voltage[legs.from_node])
    np.add.at(admittance, star, legs.y_tt)
    near[star] = -legs.y_tf / legs.y_tt * voltage[legs.from_node]
    # Legs whose reactances nearly cancel would turn a flat start into a wild one.
    return np.where(np.abs(current / admittance - near) < 0.5, current / admittance, np.where(near == 0, 1, near))


def _loads(case: Case, v: Array) -> tuple[Array, Array, Array]:
    """Each load's bus and power, and whether it is compensation: marked as not scalable, and without active power."""
    table = case.in_service("load")
    bus, current = case.buses(table), table.complex("ip", "iq")
    # YQ is an admittance, so it is negative for a load that draws reactive power.
    admittance = table.complex("yp", "yq").conj()
    if (dependent := (current != 0) | (admittance != 0)).any():
        labels = case.labels(table, "B{}-L{}", "ibus", "loadid")[dependent]
        case.note("Voltage-dependent loads are held at the voltages saved in the file", labels)
    generated = table.complex("dgenp", "dgenq") * (table.numbers("dgenm") != 0)
    power = (table.complex("pl", "ql") + current * v[bus] + admittance * v[bus] ** 2 - generated) / case.base_mva
    return bus, power, (table.numbers("scale", 1) == 0) & (power.real == 0)


def switched_off(case: Case, grid: Grid) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """The branches and machines of the file that are not in the finished grid, with their buses."""
    present, ends = {*grid.branches.label.tolist(), *grid.generators.label.tolist()}, ("ibus", "jbus", "kbus")
    (two, two_labels), (three, three_labels) = transformer_tables(case)
    records = [(table, labels, 2) for table, labels in line_tables(case)]
    records += [(two, two_labels, 2), (three, three_labels, 3), (case.tables["generator"], generator_labels(case), 1)]
    found = []
    for table, labels, count in records:
        absent = np.array([label not in present for label in labels.tolist()], dtype=bool)
        buses = (np.abs(table.take(absent).integers(end)).astype(str).tolist() for end in ends[:count])
        found += list(zip(labels[absent].tolist(), zip(*buses, strict=True), strict=True))
    return tuple(found)


def _note_controls(case: Case, grid: Grid) -> None:
    """In the first release's words, since a study finds its stored runs by the grid's notes too."""
    held: list[tuple[str, str]] = []
    for table, labels in transformer_tables(case):
        regulating = np.any([table.integers(f"cod{side}") > 0 for side in "123"], axis=0)
        regulating &= table.integers("stat", 1) != 0
        held += zip(table.take(regulating).texts("name"), labels[regulating].tolist(), strict=True)
    held += [("", label) for label in grid.shunts.label[case.in_service("swshunt").integers("modsw", 1) != 0]]
    uses = Counter(name for name, _ in held)
    if names := [name if name and uses[name] == 1 else label.partition(":")[2] for name, label in held]:
        case.note("Taps and switched shunts are held as they stand, and do not regulate", names)


def _with_reference(case: Case, grid: Grid, sources: Sources) -> Grid:
    """A RAW file names a swing bus in every island that is meant to be live."""
    g, b = grid.generators, grid.branches
    island = groups(b.from_node, b.to_node, len(grid.nodes))[g.node]
    if g.reference.any():
        swings, rows = np.unique(g.node[g.reference], return_index=True)
        islands = island[g.reference][rows]
        if (shared := np.bincount(islands)[islands] > 1).any():
            named = buses_named(grid.buses.label[grid.first_bus[swings[shared]]])
            case.notes.append(f"An island has several swing buses, and each holds its angle as in PSS/E ({named}).")
        return grid
    able = np.flatnonzero(sources.is_generator & ~np.isnan(g.v_set))
    if not len(able):
        raise InputError(
            f"{case.end_of('generator')}: there is no reference (slack) bus, as no generator in service regulates."
        )
    able = able[np.argsort(-np.abs(g.power.real[able]), kind="stable")]
    largest = able[np.unique(island[able], return_index=True)[1]]
    picked = listing(label.removeprefix("gen:") for label in g.label[largest])
    case.notes.append(f"The largest generator is the reference where the file names none that regulates: {picked}.")
    reference = np.isin(g.node, g.node[largest]) & ~np.isnan(g.v_set) & sources.is_generator
    return replace(grid, generators=replace(g, reference=reference))
