"""Equipment whose power depends on the voltages in a way that a Grid cannot describe."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import listing
from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.grid.psse.dc import MultiTerminalLine, TwoTerminalLines, part_of
from pyomo_stress.grid.psse.records import Case, Table
from pyomo_stress.grid.psse.sources import POWER_CONTROL

_FIRST_UNMODELLED = 4  # mode of a series FACTS device
_USUAL_POWER_FACTOR = 0.9  # of an induction machine without an equivalent circuit


@dataclass(frozen=True, eq=False)
class Responding:
    what: str
    names: list[str]
    buses: Array
    # From the complex voltage of every bus to the injection in MVA at each of `buses`. None if there is no model.
    injection: Callable[[Array], Array] | None


def described(equipment: list[Responding]) -> list[str]:
    kinds: dict[str, list[str]] = {}
    for part in equipment:
        kinds.setdefault(part.what, []).extend(plain(name).strip() for name in part.names)
    return [f"{what} ({listing(names)})" for what, names in kinds.items()]


def read_responding(case: Case) -> list[Responding]:
    lines: list[TwoTerminalLines | MultiTerminalLine] = [TwoTerminalLines(case)]
    table = case.in_service("ntermdc", "mdc", default=0)
    for row, name in enumerate(table.texts("name")):
        converters = part_of(case, "ntermdcconv", name)
        if (case.find_buses(converters, "ib") >= 0).all():
            lines.append(MultiTerminalLine(case, table.take(np.arange(len(table)) == row), converters))
        else:
            case.note("Left out a multi-terminal DC line at buses that the file lacks", [name])
    facts, gne = case.in_service("facts", "mode"), _at_known_buses(case, case.in_service("gne"), "bus1", "GNE devices")
    series = facts.take(facts.integers("jbus") != 0)
    mode = series.integers("mode", 1)
    others = series.take(mode >= _FIRST_UNMODELLED)
    second = case.find_buses(gne, "bus2")
    found = [
        *(Responding("DC lines", line.names, line.buses, _of_magnitudes(line.injection)) for line in lines),
        _power_controllers(case, series.take(mode == POWER_CONTROL)),
        _induction_machines(case, _at_known_buses(case, case.in_service("indmach"), "ibus", "induction machines")),
        Responding("series FACTS devices", others.texts("name"), _both_ends(case, others), None),
        Responding("GNE devices", gne.texts("name"), np.append(case.buses(gne, "bus1"), second[second >= 0]), None),
    ]
    return [equipment for equipment in found if equipment.names]


def _of_magnitudes(injection: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda voltage: injection(np.abs(voltage))


def _at_known_buses(case: Case, table: Table, field: str, what: str) -> Table:
    known = case.find_buses(table, field) >= 0
    if not known.all():
        case.note(f"Left out {what} at buses that the file lacks", table.integers(field)[~known])
    return table.take(known)


def _both_ends(case: Case, table: Table) -> Array:
    return np.concatenate([case.buses(table), case.buses(table, "jbus")])


def _power_controllers(case: Case, table: Table) -> Responding:
    """Series elements that deliver a set power to their terminal bus, and draw the same current at the other."""
    buses, delivered = _both_ends(case, table), table.complex("pdes", "qdes")

    def injection(voltage: Array) -> Array:
        sending, terminal = voltage[buses].reshape(2, -1)
        return np.concatenate([-delivered.real - 1j * (delivered * sending / terminal).imag, delivered])

    return Responding("series FACTS devices", table.texts("name"), buses, injection)


def _induction_machines(case: Case, table: Table) -> Responding:
    """By the equivalent circuit of one or two cages, without saturation. A positive PSET is a motor's."""
    buses, wanted, rating = case.buses(table), table.numbers("pset"), table.positive("mbase", case.base_mva)
    rated, base = table.numbers("ratekv"), case.base_kv[buses]
    scale = np.where(rated * base > 0, base / rated, 1)
    slip = np.geomspace(1e-6, 0.5, 400)[:, None] * np.where(wanted < 0, -1, 1)
    cages = np.zeros(slip.shape, dtype=complex)
    for cage in "12":
        r, x = table.numbers(f"r{cage}"), table.numbers(f"x{cage}")
        cages += np.where(r > 0, 1 / (r / slip + 1j * x), 0)
    rotor = cages / (1 + 1j * table.numbers("x3") * cages)
    air_gap = 1 / (rotor + 1 / (1j * table.numbers("xm", np.nan)))
    current = 1 / (table.complex("ra", "xa") + air_gap)  # at 1 p.u.
    shaft = np.abs(current) ** 2 * air_gap.real * (1 - slip)
    given = np.abs(np.where(table.integers("pcode", 1) == 1, shaft, current.real * (current.real * slip > 0)))

    def injection(voltage: Array) -> Array:
        size = rating * (np.abs(voltage[buses]) * scale) ** 2
        drawn = wanted + 1j * np.abs(wanted) * np.tan(np.arccos(_USUAL_POWER_FACTOR))
        for row in np.flatnonzero(np.isfinite(given).all(axis=0) & cages.any(axis=0)).tolist():
            stable = slice(np.argmax(given[:, row]) + 1)
            at_one = np.interp(abs(wanted[row]) / size[row], given[stable, row], current[stable, row].conj())
            drawn[row] = size[row] * at_one
        return -drawn

    return Responding("induction machines", case.labels(table, "B{}-M{}", "ibus", "imid").tolist(), buses, injection)
