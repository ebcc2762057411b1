"""The lines of a PSS/E case, and what they share with transformers. Their ends are rows of the bus table."""

import numpy as np

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import Array, Branches
from pyomo_stress.grid.psse.ohms import line_ports
from pyomo_stress.grid.psse.records import ISOLATED, REQUIRED, Case, Table, distinct

NO_IMPEDANCE = 1e-8  # per unit
_BYPASSED, _CONSTANT_IMPEDANCE = 2, 3  # modes of a series FACTS device


def line_tables(case: Case) -> list[tuple[Table, Array]]:
    """Lines and switching devices, with their labels."""
    line, switch = case.tables["acline"], case.tables["sysswd"]
    labels = distinct(
        label
        for table in (line, switch)
        for label in case.labels(table, "line:L-{}-{}-{}", "ibus", "jbus", "ckt").tolist()
    )
    return [(line, labels[: len(line)]), (switch, labels[len(line) :])]


def read_lines(case: Case) -> tuple[Branches, Array]:
    """Lines, switching devices and passive series FACTS devices, and which of them have no impedance."""
    (line, line_labels), (switch, switch_labels) = line_tables(case)
    facts = case.tables["facts"]
    mode = facts.integers("mode", 1)
    facts = facts.take((facts.integers("jbus") != 0) & np.isin(mode, (_BYPASSED, _CONSTANT_IMPEDANCE)))
    series = np.where(facts.integers("mode") == _BYPASSED, 0, facts.complex("set1", "set2"))
    parts, ties = [], []
    for table, names, impedance in (
        (line, line_labels, line.numbers("rpu") + 1j * line.numbers("xpu", REQUIRED)),
        (switch, switch_labels, 1j * switch.numbers("xpu", 1e-4)),
        (facts, case.labels(facts, "series:{}", "name"), series),
    ):
        ends = case.buses(table), case.buses(table, "jbus")
        tie = np.abs(impedance) < NO_IMPEDANCE
        shunts = [0.5j * table.numbers("bpu") + table.complex(f"g{end}", f"b{end}") for end in "ij"]
        if (looped := ends[0] == ends[1]).any():
            case.note("A line from a bus to itself has no effect", names[looped])
        near, far = (np.where(looped, 0, shunt) for shunt in shunts)
        ports = np.where(tie, [near, 0 * near, 0 * far, far], line_ports(case, ends, impedance, [near, far]))
        described = names_of(case, table, *ends) | ratings_of(case, table, "rate", "nxfrat")
        closed = table.integers("stat", 1) != 0
        check_isolated(case, table, closed, *ends)
        parts.append(Branches(names, *ends, *ports, **described).take(closed))
        ties.append(tie[closed])
    return joined(parts), np.concatenate(ties)


def names_of(case: Case, table: Table, near: Array, far: Array) -> dict[str, Array]:
    numbers = np.append(case.numbers.astype(str), "").astype(object)
    names = np.array([name.strip() for name in table.texts("name")], dtype=object)
    return {"name": names, "from_bus": numbers[near], "to_bus": numbers[np.minimum(far, len(case.numbers))]}


def ratings_of(case: Case, table: Table, prefix: str, unit: str) -> dict[str, Array]:
    """The first rating is the normal one and the second that for emergencies. 0 is none."""
    normal, emergency = table.limits(f"{prefix}1"), table.limits(f"{prefix}2")
    rating = np.where(normal > 0, normal / case.base_mva, np.inf)
    return {
        "rating_from": rating,
        "rating_to": rating,
        "emergency_factor": np.where(np.isfinite(rating) & (emergency > 0), emergency / normal, 1),
        "rates_current": np.full(len(table), case.header.numbers(unit)[0] > 0),
    }


def check_isolated(case: Case, table: Table, closed: Array, near: Array, far: Array) -> None:
    for name, own, other in (("ibus", near, far), ("jbus", far, near)):
        live = closed & (case.kinds[own] == ISOLATED) & (case.kinds[other] != ISOLATED)
        table.refuse(live, name, "the branch is in service at an isolated (type 4) bus, {}")
