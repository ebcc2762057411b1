"""The two-ports of a PSS/E case. Their ends are rows of the bus table, and star points follow those."""

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import FROM_END, Array, Branches
from pyomo_stress.grid.psse.records import ISOLATED, REQUIRED, Case, Table, distinct

NO_IMPEDANCE = 1e-8  # per unit
_LEAST_IMPEDANCE = 1e-6j  # for a winding that has none, so that it keeps its ratio, its rating and its tap
_JUMPER = 1e-4  # PSS/E's default THRSHZ
_WINDING_OUT = {"1": 4, "2": 2, "3": 3}  # the status under which that winding alone is out of service
_PAIRS = ("1_2", "2_3", "3_1")
_BYPASSED, _CONSTANT_IMPEDANCE = 2, 3  # modes of a series FACTS device


@dataclass(frozen=True, eq=False)
class Winding:
    """One winding of each transformer in a table."""

    table: Table
    side: str
    bus: Array
    written: Array  # WINDV, in the file's unit
    ratio: Array  # complex, in per unit of the bus's base voltage

    def field(self, name: str, default: float = 0) -> Array:
        return self.table.limits(f"{name}{self.side}", default)


def read_lines(case: Case) -> tuple[Branches, Array]:
    """Lines, switching devices and passive series FACTS devices, and which of them have no impedance."""
    line, switch, facts = (case.tables[name] for name in ("acline", "sysswd", "facts"))
    mode = facts.integers("mode", 1)
    facts = facts.take((facts.integers("jbus") != 0) & np.isin(mode, (_BYPASSED, _CONSTANT_IMPEDANCE)))
    labels = distinct(
        label for table in (line, switch) for label in case.labels(table, "line:L-{}-{}-{}", "ibus", "jbus", "ckt")
    )
    series = np.where(facts.integers("mode") == _BYPASSED, 0, facts.complex("set1", "set2"))
    parts, ties = [], []
    for table, names, impedance in (
        (line, labels[: len(line)], line.numbers("rpu") + 1j * line.numbers("xpu", REQUIRED)),
        (switch, labels[len(line) :], 1j * switch.numbers("xpu", 1e-4)),
        (facts, case.labels(facts, "series:{}", "name"), series),
    ):
        ends = case.buses(table), case.buses(table, "jbus")
        tie = np.abs(impedance) < NO_IMPEDANCE
        y = np.where(tie, 0, 1 / _as_solved(case, impedance, *ends))
        shunts = [0.5j * table.numbers("bpu") + table.complex(f"g{end}", f"b{end}") for end in "ij"]
        if (looped := ends[0] == ends[1]).any():
            case.note("A line from a bus to itself has no effect", names[looped])
        ports = y + shunts[0] * ~looped, -y, -y, y + shunts[1] * ~looped
        described = _ends(case, table, *ends) | _ratings(case, table, "rate", "nxfrat")
        closed = table.integers("stat", 1) != 0
        _check_isolated(case, table, closed, *ends)
        parts.append(Branches(names, *ends, *ports, **described).take(closed))
        ties.append(tie[closed])
    return joined(parts), np.concatenate(ties)


def _as_solved(case: Case, impedance: Array, near: Array, far: Array) -> Array:
    """PSS/E solves the ends of a jumper as one bus. Where it has done so, the jumper keeps a token reactance."""
    jumper = (impedance.real == 0) & (np.abs(impedance) <= _JUMPER) & (np.abs(impedance) > _JUMPER / 10)
    fused = (case.voltage[near] == case.voltage[far]) & (case.voltage[near].imag != 0)
    return np.where(jumper & fused, 1j * _JUMPER / 10, impedance)


def transformer_tables(case: Case) -> list[tuple[Table, Array]]:
    """The transformers of two windings and those of three, with their labels."""
    table = case.tables["transformer"]
    three = table.integers("kbus") != 0
    two, three = table.take(~three), table.take(three)
    return [
        (two, case.labels(two, "trafo:T-{}-{}-{}", "ibus", "jbus", "ckt")),
        (three, case.labels(three, "trafo3w:T-{}-{}-{}-{}", "ibus", "jbus", "kbus", "ckt")),
    ]


def read_transformers(case: Case) -> tuple[Branches, int]:
    """The transformers, and the number of star points."""
    (two, two_labels), (three, three_labels) = transformer_tables(case)
    first, second = (winding(case, two, side) for side in "12")
    on = two.integers("stat", 1) != 0
    _check_isolated(case, two, on, first.bus, second.bus)
    impedance = _impedance(case, two, "1_2") * _correction(case, first)
    parts = [_transformer(case, two_labels, first, second.bus, second.ratio.real, impedance).take(on)]

    windings = [winding(case, three, side) for side in "123"]
    factors, between = np.array([_correction(case, w) for w in windings]), three.integers("zcod") == 1
    pairs = np.array([_impedance(case, three, pair) for pair in _PAIRS]) * np.where(between, factors, 1)
    legs = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * np.where(between, 1, factors)
    status, star = three.integers("stat", 1, range(5)), len(case.numbers) + np.arange(len(three))
    for own, impedance in zip(windings, legs, strict=True):
        # An unused tertiary is often left on an isolated bus.
        on = (status != 0) & (status != _WINDING_OUT[own.side]) & (case.kinds[own.bus] != ISOLATED)
        parts.append(_transformer(case, three_labels, own, star, np.ones(len(three)), impedance).take(on))
    return joined(parts), len(three)


def magnetising_branches(case: Case, branches: Branches) -> tuple[Array, Array, Array, Array]:
    """The rows of the two-winding transformers that have a magnetising admittance, with it and their two ratios."""
    table, labels = transformer_tables(case)[0]
    first, second = (winding(case, table, side) for side in "12")
    admittance = _magnetising(case, first)
    own = np.isin(labels, branches.label) & (admittance != 0)
    rows = np.flatnonzero(np.isin(branches.label, labels[own]))
    return rows, admittance[own], np.abs(first.ratio[own]), np.abs(second.ratio[own])


def winding(case: Case, table: Table, side: str) -> Winding:
    bus, code = case.buses(table, f"{'ijk'[int(side) - 1]}bus"), table.integers("cw", 1, range(4))
    base, nominal = case.base_kv[bus], table.numbers(f"nomv{side}")
    written = table.numbers(f"windv{side}")
    table.refuse(written < 0, f"windv{side}", "the winding ratio {} is negative")
    needs_base = ((code == 2) & (written > 0)) | ((code == 3) & (nominal > 0))
    table.refuse(needs_base & (base <= 0), f"windv{side}", "the winding's voltage is in kV, and its bus has no base")
    unit = np.where(needs_base, np.where(code == 2, 1, nominal) / base, 1)
    # Other programs write a nominal ratio as 0.
    ratio = np.where(written > 0, written, 1) * unit
    written = np.where(written > 0, written, np.where(code == 2, base, 1))
    return Winding(table, side, bus, written, ratio * np.exp(1j * np.deg2rad(table.numbers(f"ang{side}"))))


def _transformer(case: Case, labels: Array, own: Winding, far: Array, far_ratio: Array, impedance: Array) -> Branches:
    """The bus, its winding's ratio, the impedance, the far ratio, and the far bus or the star point."""
    y, table = 1 / np.where(np.abs(impedance) < NO_IMPEDANCE, _LEAST_IMPEDANCE, impedance), own.table
    magnetising = _magnetising(case, own) if own.side == "1" else 0
    ports = (
        y / np.abs(own.ratio) ** 2 + magnetising,
        -y / (own.ratio.conj() * far_ratio),
        -y / (own.ratio * far_ratio),
        y / far_ratio**2,
    )
    described = _ends(case, table, own.bus, far) | _ratings(case, table, f"wdg{own.side}rate", "xfrrat")
    return Branches(labels, own.bus, far, *ports, **described, **_tap(own))


def _impedance(case: Case, table: Table, pair: str) -> Array:
    """On the system's base. The windings' own base voltages are in the ratios."""
    code, rating = table.integers("cz", 1, range(4)), _winding_base(case, table, pair)
    r, x = table.numbers(f"r{pair}"), table.numbers(f"x{pair}", REQUIRED)
    from_losses = r / 1e6 / rating  # with CZ = 3, R is the load loss in W, and X the impedance's magnitude
    table.refuse((code == 3) & (np.abs(x) < from_losses), f"x{pair}", "the impedance {} is less than its load loss")
    r, x = np.where(code == 3, (from_losses, np.sign(x) * np.sqrt(np.abs(x**2 - from_losses**2))), (r, x))
    return (r + 1j * x) * np.where(code > 1, case.base_mva / rating, 1)


def _winding_base(case: Case, table: Table, pair: str) -> Array:
    rating = table.numbers(f"sbase{pair}")
    return np.where(rating > 0, rating, case.base_mva)


def _magnetising(case: Case, first: Winding) -> Array:
    """At the first winding's bus. With CM = 2 the file gives the no-load loss in W and the exciting current."""
    table, nominal, base = first.table, first.field("nomv"), case.base_kv[first.bus]
    g = table.numbers("mag1") / 1e6 / case.base_mva
    size = table.numbers("mag2") * _winding_base(case, table, "1_2") / case.base_mva
    measured = (g - 1j * np.sqrt(np.maximum(size**2 - g**2, 0))) * np.where(nominal * base > 0, base / nominal, 1) ** 2
    return np.where(table.integers("cm", 1, range(3)) == 2, measured, table.complex("mag1", "mag2"))


def _correction(case: Case, own: Winding) -> Array:
    """The factor on the impedance at the winding's ratio or, in a table of angles, at its phase shift."""
    points, wanted = case.tables["impcor"], own.table.integers(f"tab{own.side}")
    result = np.ones(len(wanted), dtype=complex)
    if not wanted.any():
        return result
    owner, taps, factors = points.integers("itable"), points.numbers("tap"), points.complex("refact", "imfact")
    for table in np.unique(wanted[wanted != 0]).tolist():
        rows, users = np.flatnonzero((owner == table) & (factors != 0)), wanted == table
        if not len(rows):
            case.notes.append(f"Impedance correction table {table} is not in the file, so no correction is made.")
            continue
        rows = rows[np.argsort(taps[rows])]
        by_angle = taps[rows[0]] <= 0 or taps[rows[-1]] > 2
        at = own.field("ang") if by_angle else np.abs(own.ratio)
        result[users] = np.interp(at[users], taps[rows], factors[rows])
    return result


def _tap(own: Winding) -> dict[str, Array]:
    """Positions count from 1 at RMI. Every record has a range, so a fixed tap at its nominal ratio is taken as none."""
    control, count = np.abs(own.field("cod")), np.floor(own.field("ntp", 33))
    unit = own.written / np.abs(own.ratio)
    high, low = own.field("rma", np.nan), own.field("rmi", np.nan)
    high, low = np.where(np.isnan(high), 1.1 * unit, high), np.where(np.isnan(low), 0.9 * unit, low)
    step = (high - low) / (count - 1)
    position = 1 + (own.written - low) / step
    position = np.where(np.abs(position - position.round()) < 0.02, position.round(), position)  # WINDV is rounded
    adjustable = np.isin(control, (1, 2, 4)) | ((control == 0) & (np.abs(np.abs(own.ratio) - 1) > 1e-9))
    has_tap = adjustable & (count > 1) & (count < 10_000) & (step > 0) & (low > 0)
    has_tap &= (position > -count) & (position < 2 * count)  # or else the range is in another unit
    columns = {"end": FROM_END, "position": position, "min": 1.0, "max": count, "gain": step / own.written}
    taps = {f"tap_{name}": np.where(has_tap, values, 0) for name, values in columns.items()}
    return taps | {"tap_ratio": np.abs(own.ratio)}


def _ends(case: Case, table: Table, near: Array, far: Array) -> dict[str, Array]:
    numbers = np.append(case.numbers.astype(str), "").astype(object)
    names = np.array([name.strip() for name in table.texts("name")], dtype=object)
    return {"name": names, "from_bus": numbers[near], "to_bus": numbers[np.minimum(far, len(case.numbers))]}


def _ratings(case: Case, table: Table, prefix: str, unit: str) -> dict[str, Array]:
    """The first rating is the normal one and the second that for emergencies. 0 is none."""
    normal, emergency = table.limits(f"{prefix}1"), table.limits(f"{prefix}2")
    rating = np.where(normal > 0, normal / case.base_mva, np.inf)
    return {
        "rating_from": rating,
        "rating_to": rating,
        "emergency_factor": np.where(np.isfinite(rating) & (emergency > 0), emergency / normal, 1),
        "rates_current": np.full(len(table), case.header.numbers(unit)[0] > 0),
    }


def _check_isolated(case: Case, table: Table, closed: Array, near: Array, far: Array) -> None:
    for name, own, other in (("ibus", near, far), ("jbus", far, near)):
        live = closed & (case.kinds[own] == ISOLATED) & (case.kinds[other] != ISOLATED)
        table.refuse(live, name, "the branch is in service at an isolated (type 4) bus, {}")
