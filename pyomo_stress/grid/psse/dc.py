"""The power that DC lines exchange with the AC grid. Quantities here are in kV, kA, ohms and MW."""

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.grid.psse.records import ISOLATED, REQUIRED, Case, Table

_BRIDGE = 3 * np.sqrt(2) / np.pi
_CURRENT_CONTROL = 2
_ROUNDS = 30
_MOST_DC_BUSES = 200  # PSS/E allows 20
_TWO_TERMINAL = ("nb", "anmx", "anmn", "rc", "xc", "ebas", "tr", "tap", "tmx", "tmn")
_MULTI_TERMINAL = ("nbrdg", "angmx", "angmn", "rc", "xc", "ebas", "tr", "tap", "tpmx", "tpmn")


@dataclass(frozen=True, eq=False)
class Converters(Columns):
    """Line-commutated converters. Their taps hold the firing or extinction angle within its range."""

    bus: Array
    cos_least: Array  # of the angle
    cos_most: Array
    resistance: Array  # of all bridges together
    reactance: Array
    no_load: Array  # the DC voltage at an angle of 0 and 1 p.u., at the present tap
    no_load_least: Array
    no_load_most: Array

    def drop(self, current: Array) -> Array:
        """``current`` is positive at a rectifier and negative at an inverter."""
        return 3 / np.pi * self.reactance * np.abs(current) + 2 * self.resistance * current

    def highest(self, v: Array, current: Array) -> Array:
        return self.no_load_most * v[self.bus] * self.cos_most - self.drop(current)

    def injection(self, v: Array, dc_voltage: Array, current: Array) -> Array:
        needed, ac = dc_voltage + self.drop(current), v[self.bus]
        cos = np.clip(needed / (self.no_load * ac), self.cos_least, self.cos_most)
        cos = np.minimum(cos, needed / (self.no_load_least * ac))
        cos_after = np.clip(cos * (1 - 6 / np.pi * self.reactance * np.abs(current) / needed), -1, cos - 1e-9)
        start, end = np.arccos(cos), np.arccos(cos_after)  # of the commutation
        tangent = (2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)) / (np.cos(2 * start) - np.cos(2 * end))
        drawn = dc_voltage * current + 2 * self.resistance * current**2
        return np.where(current == 0, 0, -drawn - 1j * np.abs(drawn * tangent))


def _converters(table: Table, bus: Array, names: list[str]) -> Converters:
    bridges, most, least, resistance, reactance, base, ratio, tap, tap_max, tap_min = names
    count, present = table.positive(bridges), table.positive(tap, 1)
    no_load = _BRIDGE * count * table.positive(base) * table.positive(ratio, 1)
    angles = np.sort([table.numbers(name, REQUIRED) for name in (least, most)], axis=0)
    taps = np.maximum(table.numbers(tap_max, 1.5), present), np.clip(table.numbers(tap_min, 0.51), 0.01, present)
    return Converters(
        bus,
        *np.cos(np.deg2rad(angles[::-1])),
        *(count * table.numbers(name) for name in (resistance, reactance)),
        *(no_load / at for at in (present, *taps)),
    )


def running(case: Case, name: str, *ends: str) -> Table:
    """The DC lines that are not blocked, and have no end at an isolated bus."""
    table = case.in_service(name, "mdc", default=int(name == "vscdc"))
    return table.take(np.all([case.kinds[case.buses(table, end)] != ISOLATED for end in ends], axis=0))


class TwoTerminalLines:
    def __init__(self, case: Case) -> None:
        table = running(case, "twotermdc", "ipr", "ipi")
        self.names = table.texts("name")
        self.rectifier, self.inverter = (
            _converters(table, case.buses(table, f"ip{end}"), [f"{name}{end}" for name in _TWO_TERMINAL])
            for end in "ri"
        )
        self.buses = np.concatenate([self.rectifier.bus, self.inverter.bus])
        self.by_current = table.integers("mdc") == _CURRENT_CONTROL
        self.demand, self.scheduled = table.numbers("setvl", REQUIRED), table.positive("vschd")
        self.resistance, self.compounding = table.numbers("rdc", REQUIRED), table.numbers("rcomp")
        _check_power(table, self.injection(np.ones(len(case.numbers))).reshape(2, -1))

    def injection(self, v: Array) -> Array:
        """At ``buses``. A positive demand of power is met at the rectifier, and a negative one at the inverter."""
        current, inverter = np.zeros(len(self.demand)), self.scheduled
        for _ in range(_ROUNDS):
            at = inverter + np.where(self.demand > 0, self.resistance * current, 0)
            current = np.abs(self.demand) / np.where(self.by_current, 1000, at)
            # An end whose tap has run out lowers the DC voltage.
            sent = self.rectifier.highest(v, current) - self.resistance * current
            reachable = np.maximum(np.minimum(sent, self.inverter.highest(v, -current)), self.scheduled / 2)
            inverter = np.minimum(self.scheduled - self.compounding * current, reachable)
        rectifier = inverter + self.resistance * current
        return np.concatenate(
            [self.rectifier.injection(v, rectifier, current), self.inverter.injection(v, inverter, -current)]
        )


class MultiTerminalLine:
    """One converter of each pole holds its DC voltage. The return path is taken to have no resistance."""

    def __init__(self, case: Case, line: Table, converters: Table) -> None:
        self.names = line.texts("name")
        buses, links = (part_of(case, name, self.names[0]) for name in ("ntermdcbus", "ntermdclink"))
        self.buses = case.buses(converters, "ib")
        self.converters = _converters(converters, self.buses, list(_MULTI_TERMINAL))
        line.refuse(np.array([len(buses) > _MOST_DC_BUSES]), "ndcbs", "{} DC buses are too many for one line")
        own = _rows(converters, "ib", buses.integers("ib"))
        ends = [_rows(links, end, buses.integers("idc")) for end in ("idc", "jdc")]
        incidence = np.eye(len(buses))[ends[0]] - np.eye(len(buses))[ends[1]]
        conductance = incidence.T @ (incidence / np.maximum(links.numbers("rdc"), 1e-6)[:, None])
        holding = np.isin(converters.integers("ib"), [line.integers(name)[0] for name in ("vconv", "vconvn")])
        line.refuse(np.array([not holding.any()]), "vconv", "VCONV is {}, which is no converter's bus")
        setting, free = converters.numbers("setvl", REQUIRED), ~np.isin(np.arange(len(buses)), own[holding])
        voltage = np.full(len(buses), np.abs(setting[holding]).mean())
        voltage[own[holding]] = np.abs(setting[holding])
        resistance = np.linalg.pinv(conductance[free][:, free])
        by_current = line.integers("mdc")[0] == _CURRENT_CONTROL
        for _ in range(_ROUNDS):
            current = np.where(holding, 0, setting / (1000 if by_current else voltage[own]))
            voltage[free] += resistance @ (np.bincount(own, current, len(buses)) - conductance @ voltage)[free]
        self.voltage, self.current = voltage[own], np.where(holding, (conductance @ voltage)[own], current)
        _check_power(line, self.injection(np.ones(len(case.numbers)))[:, None])

    def injection(self, v: Array) -> Array:
        return self.converters.injection(v, self.voltage, self.current)


def part_of(case: Case, name: str, line: str) -> Table:
    table = case.tables[name]
    return table.take(np.array([owner == line for owner in table.texts("name")], dtype=bool))


def _rows(table: Table, name: str, known: Array) -> Array:
    row_of = {number: row for row, number in enumerate(known.tolist())}
    rows = np.array([row_of.get(number, -1) for number in np.abs(table.integers(name)).tolist()], dtype=int)
    table.refuse(rows < 0, name, f"{name.upper()} is {{}}, which is not among the line's DC buses")
    return rows


def vsc_power(table: Table) -> Array:
    """What each end of each VSC line feeds into the AC grid. One end sets that, and the other the DC voltage."""
    kind, setting, constant, per_ampere, least = (
        np.array([table.numbers(f"{name}{end}") for end in "12"])
        for name in ("type", "dcset", "aloss", "bloss", "minloss")
    )
    holds = kind == 1
    table.refuse(holds.sum(axis=0) != 1, "type1", "exactly one end of a VSC line must hold the DC voltage")
    voltage, fed = (setting * holds).sum(axis=0), (setting * ~holds).sum(axis=0)
    table.refuse(voltage <= 0, "dcset1", "the DC voltage of a VSC line must be positive")
    current, resistance = np.zeros(len(table)), table.numbers("rdc")
    for _ in range(_ROUNDS):
        losses = np.maximum(constant / 1000 + per_ampere * np.abs(current), least / 1000)
        current = (fed + (losses * ~holds).sum(axis=0)) / (voltage - resistance * current)
    power = np.where(holds, -voltage * current - losses, fed)
    _check_power(table, power)
    return power


def _check_power(lines: Table, at_ends: Array) -> None:
    lines.refuse(~np.isfinite(at_ends.sum(axis=0)), "name", "the data of the DC line {} allow no operating point")
