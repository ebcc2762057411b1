"""Generators, and the other sources that can hold a voltage: STATCOMs and the ends of VSC lines."""

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.grid.psse.dc import running, vsc_power
from pyomo_stress.grid.psse.ohms import set_point
from pyomo_stress.grid.psse.records import ISOLATED, LOAD_BUS, SWING, Case, Table
from pyomo_stress.grid.saved import is_solved_state

_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR, _FIXED_OUTPUT = 2, 3, 4  # values of WMOD
_VOLTAGE_MODE = 1
POWER_CONTROL, _IPFC_SLAVES = 1, (6, 8)  # modes of a FACTS device; the slaves have no shunt element


@dataclass(frozen=True, eq=False)
class Sources(Columns):
    """In per unit, at rows of the bus table."""

    label: Array
    bus: Array
    power: Array
    v_set: Array  # NaN for a source with a fixed output
    target: Array  # the bus whose voltage it holds
    share: Array  # RMPCT: its part of the reactive power that holding a remote bus takes
    q_min: Array
    q_max: Array
    limits_current: Array  # the limits are at 1 p.u., and go with the voltage

    @property
    def is_generator(self) -> Array:
        return np.char.startswith(self.label, "gen:")


def generator_labels(case: Case) -> Array:
    return case.labels(case.tables["generator"], "gen:B{}-G{}", "ibus", "machid")


def set_point_fields(case: Case) -> list[tuple[Table, str, str, str]]:
    """For each kind of source its records, and the fields with its bus, its set point and the bus that it regulates."""
    generator, facts, vsc = (case.tables[name] for name in ("generator", "facts", "vscdc"))
    return [
        (generator, "ibus", "vs", "ireg"),
        (facts, "ibus", "vset", "fcreg"),
        *((vsc.take(vsc.integers(f"mode{n}", 1) == _VOLTAGE_MODE), f"ibus{n}", f"acset{n}", f"vsreg{n}") for n in "12"),
    ]


def read_sources(case: Case, lacking: Array) -> Sources:
    """``lacking`` is the power that each bus needs from its sources for the saved state to be a solution."""
    generators = _generators(case, lacking)
    sources = joined([generators, _bare_swing_buses(case, generators), _statcoms(case), _vsc_ends(case)])
    return sources.take(case.kinds[sources.bus] != ISOLATED)


def _generators(case: Case, lacking: Array) -> Sources:
    table, base = case.tables["generator"], case.base_mva
    bus, mode = case.buses(table), table.integers("wmod")
    labels = generator_labels(case)
    on = (table.integers("stat", 1) > 0) & (case.kinds[bus] != ISOLATED)
    p, q, at_load_bus = table.numbers("pg"), table.numbers("qg"), on & (case.kinds[bus] <= LOAD_BUS)
    idle = at_load_bus & (not _were_running(case, bus[at_load_bus], (p + 1j * q)[at_load_bus] / base, lacking))
    if idle.any():
        case.note("Generators at a load bus (type 1) are out of service, as in PSS/E", labels[idle])
    elif at_load_bus.any():
        case.note("Generators at a load bus (type 1) give the power that the solved case has", labels[at_load_bus])
    by_factor = _at_power_factor(table, "wpf", p, np.isin(mode, (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR)) & on)
    q_min, q_max = np.select(
        [mode == _LIMITS_BY_POWER_FACTOR, mode == _FIXED_POWER_FACTOR, mode == _FIXED_OUTPUT],
        [np.array([-np.abs(by_factor), np.abs(by_factor)]), by_factor, q],
        _limits(table, "qb", "qt"),
    )
    swing = case.kinds[bus] == SWING
    table.refuse((q_min == q_max) & np.isinf(q_max), "qt", "both reactive limits are {}")
    fixed, v_set = ((q_min == q_max) & ~swing) | at_load_bus, table.numbers("vs", 1)
    table.refuse(on & ~fixed & (v_set <= 0), "vs", "the voltage set point must be positive, not {}")
    return Sources(
        label=labels,
        bus=bus,
        power=(p + 1j * np.where(fixed & ~at_load_bus, q_max, q)) / base,
        v_set=np.where(fixed, np.nan, set_point(case, bus, v_set)),
        target=np.where(swing, bus, _target(case, table, "ireg", bus)),
        share=table.numbers("rmpct", 100),
        q_min=q_min / base,
        q_max=q_max / base,
        limits_current=np.zeros(len(table), dtype=bool),
    ).take(on & ~idle)


def _were_running(case: Case, buses: Array, power: Array, lacking: Array) -> bool:
    """PSS/E has generators at a load bus off. Other programs solve with them as fixed injections, and save that."""
    if not len(buses) or not is_solved_state(case.voltage):
        return False
    own, row = np.unique(buses, return_inverse=True)
    part = np.real if power.real.any() else np.imag
    needed = part(lacking[own])
    return bool(np.abs(needed - np.bincount(row, part(power))).sum() < np.abs(needed).sum() / 5)


def _bare_swing_buses(case: Case, generators: Sources) -> Sources:
    """In a solved case, a swing bus without a generator has still held its voltage and balanced the grid."""
    bare = (case.kinds == SWING) & np.isfinite(case.voltage) & is_solved_state(case.voltage)
    bus = np.flatnonzero(bare & (case.kinds[generators.bus] != SWING).all())
    if len(bus):
        case.note("A swing bus with no generator in service holds its saved voltage", case.numbers[bus])
    labels, none = np.array([f"gen:B{number}" for number in case.numbers[bus]], dtype=str), np.zeros(len(bus))
    return Sources(labels, bus, none + 0j, np.abs(case.voltage[bus]), bus, none, none - np.inf, none + np.inf, none > 0)


def _statcoms(case: Case) -> Sources:
    """The shunt element of each FACTS device."""
    table = case.in_service("facts", "mode")
    bus, most = case.buses(table), table.limits("shmx", 9999) / case.base_mva
    # The current that carries a series element's active power is not there for reactive power.
    sending, terminal = case.voltage[bus], case.voltage[case.find_buses(table, "jbus")]
    bridged = (table.complex("pdes", "qdes") * (sending / terminal - 1)).real / np.abs(sending) / case.base_mva
    controls_power = (table.integers("jbus") != 0) & (table.integers("mode", 1) == POWER_CONTROL)
    most = np.sqrt(np.maximum(most**2 - np.where(controls_power, np.nan_to_num(bridged), 0) ** 2, 0))
    sources = Sources(
        label=case.labels(table, "facts:{}", "name"),
        bus=bus,
        power=np.zeros(len(table), dtype=complex),
        v_set=table.positive("vset", 1),
        target=_target(case, table, "fcreg", bus),
        share=table.numbers("rmpct", 100),
        q_min=-most,
        q_max=most,
        limits_current=np.ones(len(table), dtype=bool),
    )
    return sources.take((most > 0) & ~np.isin(table.integers("mode", 1), _IPFC_SLAVES))


def _vsc_ends(case: Case) -> Sources:
    table, parts = running(case, "vscdc", "ibus1", "ibus2"), []
    table = table.take((table.integers("type1", 1) != 0) & (table.integers("type2", 1) != 0))
    for end, p in zip("12", vsc_power(table), strict=True):
        bus, holding = case.buses(table, f"ibus{end}"), table.integers(f"mode{end}", 1) == _VOLTAGE_MODE
        rating = table.limits(f"smax{end}")
        room = np.where(rating > 0, np.sqrt(np.maximum(rating**2 - p**2, 0)), np.inf)
        q_min, q_max = np.clip(_limits(table, f"minq{end}", f"maxq{end}"), -room, room)
        q = np.clip(_at_power_factor(table, f"acset{end}", p, ~holding), q_min, q_max)
        v_set = table.numbers(f"acset{end}", 1)
        table.refuse(holding & (v_set <= 0), f"acset{end}", "the voltage set point must be positive, not {}")
        parts.append(
            Sources(
                label=case.labels(table, f"vsc:{{}}-{end}", "name"),
                bus=bus,
                power=(p + 1j * q) / case.base_mva,
                v_set=np.where(holding & (q_min < q_max), v_set, np.nan),
                target=_target(case, table, f"vsreg{end}", bus),
                share=table.numbers(f"rmpct{end}", 100),
                q_min=q_min / case.base_mva,
                q_max=q_max / case.base_mva,
                limits_current=np.zeros(len(table), dtype=bool),
            )
        )
    return joined(parts)


def _limits(table: Table, low: str, high: str) -> Array:
    return np.sort([table.limits(low, -9999), table.limits(high, 9999)], axis=0)


def _at_power_factor(table: Table, name: str, p: Array, used: Array) -> Array:
    """The reactive power, which has the sign of the active power under a positive factor."""
    factor = np.where(used, table.numbers(name, 1), 1)
    table.refuse((factor == 0) | (np.abs(factor) > 1), name, f"{name.upper()} is {{}}, which is no power factor")
    return p * np.sqrt(1 - factor**2) / factor


def _target(case: Case, table: Table, name: str, own: Array) -> Array:
    """A source holds its own bus unless it names another of type 1 or 2."""
    named = case.find_buses(table, name)
    return np.where((named >= 0) & (case.kinds[named] < SWING), named, own)
