"""The Grid of a PSS/E case."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.assembly import buses_named, joined
from pyomo_stress.grid.model import Array, Branches, Buses, Generators, Grid, Nodes
from pyomo_stress.grid.psse.branches import line_tables, read_lines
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
    node = _nodes(ties, count + stars)

    def summed(buses: Array, values: Array) -> Array:
        total = np.zeros(node.max() + 1, dtype=complex)
        np.add.at(total, node[buses], values)
        return total

    voltage = np.where(np.isnan(case.voltage), 1, case.voltage)
    load, compensation = _loads(case, np.abs(voltage))
    fixed, switched, every = case.in_service("fixshunt"), read_shunts(case), np.arange(count)
    first = np.unique(node, return_index=True)[1]
    nodes = Nodes(
        load=summed(every, load),
        fixed_injection=summed(every, compensation),
        shunt=summed(every, bus.complex("gl", "bl") / base)
        + summed(case.buses(fixed), fixed.complex("gl", "bl") / base)
        + summed(switched.node, switched.admittance)
        + summed(ties.from_node, ties.y_ff + ties.y_tt),
        v_start=np.append(voltage, _star_starts(stars, transformers, voltage))[first],
    )
    v_min, v_max = (np.where((limit := bus.limits(field)) > 0, limit, np.nan) for field in ("nvlo", "nvhi"))
    v_max[np.isinf(v_max)] = np.nan
    names = np.array([text.strip() for text in bus.texts("name")], dtype=object)
    buses = Buses(case.numbers, names, node[:count], v_min, v_max, np.full(count, complex(np.nan, np.nan)), load)
    branches = joined([lines.take(~is_tie), transformers])
    branches = replace(branches, from_node=node[branches.from_node], to_node=node[branches.to_node])
    sources = read_sources(case)
    reference = sources.is_generator & (case.kinds[sources.bus] == SWING)
    generators = Generators(
        sources.label, node[sources.bus], sources.power, sources.v_set, sources.q_min, sources.q_max, reference
    )
    grid = Grid(name, base, nodes, buses, branches, generators, shunts=replace(switched, node=node[switched.node]))
    _note_controls(case, grid)
    saved = np.append(case.voltage, np.full(stars, np.nan))[first]
    return _with_reference(case, grid, sources), Equipment(sources, read_responding(case), saved)


def _nodes(ties: Branches, count: int) -> Array:
    links = sp.coo_matrix((np.ones(len(ties)), (ties.from_node, ties.to_node)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.intp)


def _star_starts(stars: int, transformers: Branches, voltage: Array) -> Array:
    """Many programs leave a star point's saved voltage at 1, so it is found from those of its windings."""
    legs = transformers.take(transformers.to_node >= len(voltage))
    star, (current, admittance, near) = legs.to_node - len(voltage), np.zeros((3, stars), dtype=complex)
    np.add.at(current, star, -legs.y_tf * voltage[legs.from_node])
    np.add.at(admittance, star, legs.y_tt)
    near[star] = -legs.y_tf / legs.y_tt * voltage[legs.from_node]
    # Legs whose reactances nearly cancel would turn a flat start into a wild one.
    return np.where(np.abs(current / admittance - near) < 0.5, current / admittance, np.where(near == 0, 1, near))


def _loads(case: Case, v: Array) -> tuple[Array, Array]:
    """For each bus its load, and its compensation: loads that are marked as not scalable and have no active power."""
    table = case.in_service("load")
    bus, current = case.buses(table), table.complex("ip", "iq")
    # YQ is an admittance, so it is negative for a load that draws reactive power.
    admittance = table.complex("yp", "yq").conj()
    if (dependent := (current != 0) | (admittance != 0)).any():
        labels = case.labels(table, "B{}-L{}", "ibus", "loadid")[dependent]
        case.note("Voltage-dependent loads are held at the voltages saved in the file", labels)
    generated = table.complex("dgenp", "dgenq") * (table.numbers("dgenm") != 0)
    power = (table.complex("pl", "ql") + current * v[bus] + admittance * v[bus] ** 2 - generated) / case.base_mva
    compensates = (table.numbers("scale", 1) == 0) & (power.real == 0)
    totals = np.zeros((2, len(v)), dtype=complex)
    np.add.at(totals, (compensates.astype(int), bus), power)
    return totals[0], -totals[1]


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
    labels = []
    for table, names in transformer_tables(case):
        regulating = np.any([table.integers(f"cod{side}") > 0 for side in "123"], axis=0)
        labels += names[regulating & (table.integers("stat", 1) != 0)].tolist()
    labels += grid.shunts.label[case.in_service("swshunt").integers("modsw", 1) != 0].tolist()
    if labels:
        case.note("Taps and switched shunts are held as they stand, and do not regulate", labels)


def _with_reference(case: Case, grid: Grid, sources: Sources) -> Grid:
    """A RAW file names a swing bus in every island that is meant to be live."""
    g, b = grid.generators, grid.branches
    island = _nodes(b, len(grid.nodes))[g.node]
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
