"""The outages in a user's table or PSS/E .con file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_stress.errors import listing, raise_together, warn
from pyomo_stress.files.contingencies import Contingency, Element, read_contingencies
from pyomo_stress.files.tables import Column, read_table
from pyomo_stress.files.text import plain, quoted
from pyomo_stress.grid.circuits import Circuits
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.outages import Equipment, Outage, named_outage
from pyomo_stress.problem.rows import add_fault, groups

_COLUMNS = (
    Column("contingency", "text", aliases=("name", "outage", "contingency_name")),
    Column("equipment", "text", aliases=("element", "elements", "label")),
    Column("from_bus", "bus", aliases=("from", "fbus")),
    Column("to_bus", "bus", aliases=("to", "tbus")),
    Column("circuit", "text", aliases=("ckt",)),
)


def outages_in_table(grids: Sequence[Grid], source: Any) -> list[str]:
    """Rows that share a name fail together. In a table without names, each row fails alone."""
    table, equipment = read_table(source, _COLUMNS), Equipment(grids)
    if not table.places:
        table.faults.append("it lists no outage")
    blank = np.full(len(table.places), "", dtype=object)
    names, labels, one, other, circuit = (table.columns.get(column.name, blank).tolist() for column in _COLUMNS)
    if table.columns.keys() == {"contingency"}:  # a plain list of labels
        names, labels = labels, names
    items = [label or ends for label, ends in zip(labels, zip(one, other, strict=True), strict=True)]
    found, faults = equipment.find(items, circuit)
    for position, fault in faults.items():
        add_fault(table, position, "it names no equipment" if items[position] == ("", "") else fault)
    if not any(names):
        raise_together(table.where, table.faults)
        return [outage for each in found for outage in each]
    which, distinct = groups(table, "contingency")
    for position in np.flatnonzero(distinct[which] == "").tolist():
        add_fault(table, position, "it has no name, so it could belong to the outage above or fail alone")
    raise_together(table.where, table.faults)
    members: list[list[str]] = [[] for _ in distinct]
    for group, each in zip(which, found, strict=True):
        members[group] += each
    return list(map(named_outage, distinct, members))


def outages_in_con_file(grids: Sequence[Grid], path: Path) -> list[str]:
    listed, circuits = read_contingencies(path), Circuits(grids)
    elements = [*(element for each in listed.named for element in each.elements), *listed.skipped]
    label_of, unknown = _bus_labels(grids[0], {bus for element in elements for bus in element.buses})
    faults = []

    def labels(element: Element) -> list[str]:
        try:
            for bus in element.buses:
                if bus in unknown:
                    raise LookupError(unknown[bus])
            buses = [label_of[bus] for bus in element.buses]
            found = circuits.at(buses[0]) if element.kind == "bus" else circuits.find(buses, element.identifier)
        except LookupError as error:
            faults.append(f"line {element.line}: {error}")
            return []
        return [label for label in found if label in circuits.in_service]

    doubled = set(grids[0].branches.circuit_of.tolist())
    outages: list[str] = []
    seen: Counter[str] = Counter()
    for each in listed.named:
        seen[name := plain(each.name)] += 1
        members = [label for element in each.elements for label in labels(element)]
        outages.append(
            Outage(name if seen[name] == 1 else f"{name} ({seen[name]})", members, _beyond(each, members, doubled))
        )
    skipped, sets = {label for element in listed.skipped for label in labels(element)}, Equipment(grids).sets
    raise_together(listed.where, faults)
    if listed.every:
        warn(
            f"{listed.where}: subsystems are not read, so SINGLE takes all {' and '.join(dict.fromkeys(listed.every))}."
        )
    return outages + [label for word in listed.every for label in sets[word] if label not in skipped]


def _beyond(contingency: Contingency, members: list[str], doubled: set[str]) -> str:
    """Why a contingency cannot be modelled, if it cannot. ``doubled`` are the branches of several circuits."""
    if contingency.other_actions:
        return f"it does more than take out branches and machines: {quoted(contingency.other_actions[0])}"
    if any(element.kind == "bus" for element in contingency.elements) and (several := doubled.intersection(members)):
        return f"an outage takes only one of the circuits of {listing(sorted(several))}"
    return ""


def _bus_labels(grid: Grid, given: set[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The label of each bus that is known, energised or not, and a message for each of the others."""
    labels = {str(label) for label in (*grid.buses.label.tolist(), *(label for label, _ in grid.left_out))}
    label_of, others = {bus: bus for bus in given & labels}, sorted(given - labels)
    # A name is followed by its base voltage. A number is never a name here.
    rows, faults = find_buses(grid, [re.sub(r"\s*\d{1,3}\.\d+$", "", bus) for bus in others])
    unknown = {others[position]: fault for position, fault in faults.items()}
    unknown |= {bus: f"unknown bus {bus}: {grid.name} has no such bus" for bus in others if bus.isdecimal()}
    return label_of | {bus: str(grid.buses.label[row]) for bus, row in zip(others, rows, strict=True)}, unknown
