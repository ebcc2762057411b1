"""The transformers of a PSS/E case. Their ends are rows of the bus table, and star points follow those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import FROM_END, Array, Branches
from pyomo_stress.grid.psse.branches import NO_IMPEDANCE, check_isolated, names_of, ratings_of
from pyomo_stress.grid.psse.ohms import transformer_ports
from pyomo_stress.grid.psse.records import ISOLATED, REQUIRED, Case, Table

_LEAST_IMPEDANCE = 1e-6j  # for a winding that has none, so that it keeps its ratio, its rating and its tap
_MOST_LISTED = 200  # positions of a tap whose two-port is worked out at each
_ROUNDED = 1e-5  # a ratio or an angle is written with five decimals
_WINDING_OUT = {"1": 4, "2": 2, "3": 3}  # the status under which that winding alone is out of service
_PAIRS = ("1_2", "2_3", "3_1")


@dataclass(frozen=True, eq=False)
class Winding:
    """One winding of each transformer in a table."""

    table: Table
    side: str
    bus: Array
    written: Array  # WINDV, in the file's unit
    size: Array  # of the ratio, in per unit of the bus's base voltage
    angle: Array  # in degrees

    @cached_property
    def ratio(self) -> Array:
        return self.size * np.exp(1j * np.deg2rad(self.angle))

    def field(self, name: str, default: float = 0) -> Array:
        return self.table.limits(f"{name}{self.side}", default)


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
    check_isolated(case, two, on, first.bus, second.bus)
    impedance = _impedance(case, two, "1_2") * _correction(case, first, first.ratio)
    parts = [_transformer(case, two_labels, first, second.bus, second.size, impedance).take(on)]

    windings = [winding(case, three, side) for side in "123"]
    # With ZCOD = 1 the tables are for the impedances between windings, and all go by the one adjustable winding.
    between, adjustable = _between_windings(three), np.array([w.field("cod") != 0 for w in windings])
    leading = np.choose(adjustable.argmax(axis=0), [w.ratio for w in windings])
    led = between & (adjustable.sum(axis=0) == 1)
    factors = np.array([_correction(case, w, np.where(led, leading, w.ratio)) for w in windings])
    pairs = np.array([_impedance(case, three, pair) for pair in _PAIRS]) * np.where(between, factors, 1)
    legs = (pairs + np.roll(pairs, 1, axis=0) - np.roll(pairs, -1, axis=0)) / 2 * np.where(between, 1, factors)
    status, star = three.integers("stat", 1, range(5)), len(case.numbers) + np.arange(len(three))
    for own, impedance in zip(windings, legs, strict=True):
        # An unused tertiary is often left on an isolated bus.
        on = (status != 0) & (status != _WINDING_OUT[own.side]) & (case.kinds[own.bus] != ISOLATED)
        parts.append(_transformer(case, three_labels, own, star, np.ones(len(three)), impedance).take(on))
    return joined(parts), len(three)


def _between_windings(table: Table) -> Array:
    return (table.integers("zcod") == 1) & (table.integers("kbus") != 0)


def magnetising_branches(case: Case, branches: Branches) -> tuple[Array, Array, Array, Array]:
    """The rows of the two-winding transformers that have a magnetising admittance, with it and their two ratios."""
    table, labels = transformer_tables(case)[0]
    first, second = (winding(case, table, side) for side in "12")
    admittance = _magnetising(case, first)
    own = np.isin(labels, branches.label) & (admittance != 0)
    rows = np.flatnonzero(np.isin(branches.label, labels[own]))
    return rows, admittance[own], first.size[own], second.size[own]


def winding(case: Case, table: Table, side: str) -> Winding:
    bus, code = case.buses(table, f"{'ijk'[int(side) - 1]}bus"), table.integers("cw", 1, range(4))
    base, nominal = case.base_kv[bus], table.numbers(f"nomv{side}")
    written = table.numbers(f"windv{side}")
    table.refuse(written < 0, f"windv{side}", "the winding ratio {} is negative")
    needs_base = ((code == 2) & (written > 0)) | ((code == 3) & (nominal > 0))
    table.refuse(needs_base & (base <= 0), f"windv{side}", "the winding's voltage is in kV, and its bus has no base")
    written = np.where(written > 0, written, np.where(code == 2, base, 1))  # other programs write a nominal ratio as 0
    kv = np.where(code == 2, 1, np.where(nominal > 0, nominal, base))

    def per_unit(value: Array) -> Array:
        return np.where((code > 1) & (base > 0), value * kv / base, np.where(code == 2, 1, value))

    # A tap that is on a step but for the file's rounding is put there.
    angle, control = table.numbers(f"ang{side}"), np.abs(table.limits(f"cod{side}"))
    step, shift = _nearest_step(table, side, written), _nearest_step(table, side, angle)
    on_step = np.isin(control, (1, 2)) & (angle == 0) & (np.abs(per_unit(step) - per_unit(written)) <= _ROUNDED)
    written = np.where(on_step & (step > 0) & np.isin(np.abs(table.limits(f"cont{side}")), case.numbers), step, written)
    angle = np.where((control == 3) & (np.abs(shift - angle) <= _ROUNDED), shift, angle)
    return Winding(table, side, bus, written, per_unit(written), angle)


def _nearest_step(table: Table, side: str, value: Array) -> Array:
    """NaN without a range."""
    low, high, count = (table.limits(name + side, usual) for name, usual in (("rmi", 0.9), ("rma", 1.1), ("ntp", 33)))
    with np.errstate(all="ignore"):
        step = (high - low) / (count - 1)
        return low + step * np.clip(np.round((value - low) / step), 0, count - 1)


def _transformer(case: Case, labels: Array, own: Winding, far: Array, far_ratio: Array, impedance: Array) -> Branches:
    """The bus, its winding's ratio, the impedance, the far ratio, and the far bus or the star point."""
    impedance, table = np.where(np.abs(impedance) < NO_IMPEDANCE, _LEAST_IMPEDANCE, impedance), own.table
    magnetising = _magnetising(case, own) * (own.side == "1")
    described = names_of(case, table, own.bus, far) | ratings_of(case, table, f"wdg{own.side}rate", "xfrrat")
    y_ff, y_ft, y_tf, y_tt = transformer_ports(
        case, (own.bus, far), impedance, magnetising, (own.size, far_ratio), own.angle
    )
    branches = Branches(labels, own.bus, far, y_ff, y_ft, y_tf, y_tt, **described, **_tap(own))
    # These two make a tap more than an ideal transformer. With ZCOD = 1 it would change the other windings too.
    # Between two positions the list is interpolated, which costs more than a magnetising admittance matters.
    tables = table.integers(f"tab{own.side}")
    position, count = branches.tap_position, branches.tap_max
    listed = np.where(tables == 0, (magnetising != 0) & (position % 1 == 0), True) & ~_between_windings(table)
    listed &= (position >= 1) & (position <= count) & (count <= _MOST_LISTED)
    ports, corrections = np.full(len(table), None), _corrections(case, tables)
    for row in np.flatnonzero(listed).tolist():
        moves = np.arange(1, count[row] + 1) - position[row]
        ratios, correct = own.ratio[row] * (1 + branches.tap_gain[row] * moves), corrections[tables[row]]
        series = correct(own.ratio[row]) / correct(ratios) / impedance[row]
        ports[row] = np.transpose(_ports(series, ratios, far_ratio[row], magnetising[row]))
    return replace(branches, tap_ports=ports)


def _ports(y: Array, ratio: Array, far_ratio: Array, magnetising: Array) -> tuple[Array, Array, Array, Array]:
    return (
        y / np.abs(ratio) ** 2 + magnetising,
        -y / (ratio.conj() * far_ratio),
        -y / (ratio * far_ratio),
        y / far_ratio**2,
    )


def _impedance(case: Case, table: Table, pair: str) -> Array:
    """On the system's base. The windings' own base voltages are in the ratios."""
    code, rating = table.integers("cz", 1, range(4)), _winding_base(case, table, pair)
    r, x = table.numbers(f"r{pair}"), table.numbers(f"x{pair}", REQUIRED)
    from_losses = r / rating / 1e6  # with CZ = 3, R is the load loss in W, and X the impedance's magnitude
    table.refuse((code == 3) & (np.abs(x) < from_losses), f"x{pair}", "the impedance {} is less than its load loss")
    r, x = np.where(code == 3, (from_losses, np.sign(x) * np.sqrt(np.abs(x**2 - from_losses**2))), (r, x))
    r, x = np.where(code > 1, np.array([r, x]) * case.base_mva / rating, (r, x))
    return r + 1j * x


def _winding_base(case: Case, table: Table, pair: str) -> Array:
    rating = table.numbers(f"sbase{pair}")
    return np.where(rating > 0, rating, case.base_mva)


def _magnetising(case: Case, first: Winding) -> Array:
    """At the first winding's bus. With CM = 2 the file gives the no-load loss in W and the exciting current."""
    table, nominal, base = first.table, first.field("nomv"), case.base_kv[first.bus]
    turns = np.where(nominal * base > 0, base / nominal, 1)
    g = table.numbers("mag1") / (1e6 * case.base_mva) * turns * turns
    size = table.numbers("mag2") * (_winding_base(case, table, "1_2") / case.base_mva) * turns * turns
    measured = g - 1j * np.sqrt(np.maximum(size**2 - g**2, 0))
    return np.where(table.integers("cm", 1, range(3)) == 2, measured, table.complex("mag1", "mag2"))


def _corrections(case: Case, wanted: Array) -> dict[int, Callable[[Array], Array]]:
    """For each table that is wanted, the factor on the impedance at a winding's complex ratio."""
    found: dict[int, Callable[[Array], Array]] = dict.fromkeys(np.unique(wanted).tolist(), np.ones_like)
    if not wanted.any():
        return found
    points = case.tables["impcor"]
    owner, taps, factors = points.integers("itable"), points.numbers("tap"), points.complex("refact", "imfact")
    for table in found.keys() - {0}:
        if len(rows := np.flatnonzero((owner == table) & (factors != 0))):
            rows = rows[np.argsort(taps[rows])]
            found[table] = partial(_interpolated, taps[rows], factors[rows])
        else:
            case.notes.append(f"Impedance correction table {table} is not in the file, so no correction is made.")
    return found


def _interpolated(taps: Array, factors: Array, ratio: Array) -> Array:
    is_of_angles = taps[0] < 0.5 or taps[-1] > 1.5
    return np.interp(np.angle(ratio, deg=True) if is_of_angles else np.abs(ratio), taps, factors)


def _correction(case: Case, own: Winding, ratio: Array) -> Array:
    wanted, factors = own.table.integers(f"tab{own.side}"), np.ones(len(own.table), dtype=complex)
    for table, correct in _corrections(case, wanted).items():
        factors[wanted == table] = correct(ratio[wanted == table])
    return factors


def _tap(own: Winding) -> dict[str, Array]:
    """Positions count from 1 at RMI. Every record has a range, so a fixed tap at its nominal ratio is taken as none."""
    control, count = np.abs(own.field("cod")), np.floor(own.field("ntp", 33))
    unit = own.written / own.size
    high, low = own.field("rma", np.nan), own.field("rmi", np.nan)
    high, low = np.where(np.isnan(high), 1.1 * unit, high), np.where(np.isnan(low), 0.9 * unit, low)
    step = (high - low) / (count - 1)
    position = 1 + (own.written - low) / step
    position = np.where(np.abs(position - position.round()) < 0.02, position.round(), position)  # WINDV is rounded
    adjustable = np.isin(control, (1, 2, 4)) | ((control == 0) & (np.abs(own.size - 1) > 1e-9))
    has_tap = adjustable & (count > 1) & (count < 10_000) & (step > 0) & (low > 0)
    has_tap &= (position > -count) & (position < 2 * count)  # or else the range is in another unit
    columns = {"end": FROM_END, "position": position, "min": 1.0, "max": count, "gain": step / own.written}
    taps = {f"tap_{name}": np.where(has_tap, values, 0) for name, values in columns.items()}
    return taps | {"tap_ratio": own.size}
