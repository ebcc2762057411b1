"""The transformers of a PSS/E case. Their ends are rows of the bus table, and star points follow those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import FROM_END, Array, Branches
from pyomo_stress.grid.psse.branches import NO_IMPEDANCE, check_isolated, names_of, ratings_of
from pyomo_stress.grid.psse.records import ISOLATED, REQUIRED, Case, Table

_LEAST_IMPEDANCE = 1e-6j  # for a winding that has none, so that it keeps its ratio, its rating and its tap
_MOST_LISTED = 200  # positions of a tap whose two-port is worked out at each
_WINDING_OUT = {"1": 4, "2": 2, "3": 3}  # the status under which that winding alone is out of service
_PAIRS = ("1_2", "2_3", "3_1")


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
    magnetising = _magnetising(case, own) * (own.side == "1")
    described = names_of(case, table, own.bus, far) | ratings_of(case, table, f"wdg{own.side}rate", "xfrrat")
    y_ff, y_ft, y_tf, y_tt = _ports(y, own.ratio, far_ratio, magnetising)
    branches = Branches(labels, own.bus, far, y_ff, y_ft, y_tf, y_tt, **described, **_tap(own))
    # These two make a tap more than an ideal transformer. With ZCOD = 1 it would change the other windings too.
    # Between two positions the list is interpolated, which costs more than a magnetising admittance matters.
    tables = table.integers(f"tab{own.side}")
    position, count = branches.tap_position, branches.tap_max
    listed = np.where(tables == 0, (magnetising != 0) & (position % 1 == 0), table.integers("zcod") == 0)
    listed &= (position >= 1) & (position <= count) & (count <= _MOST_LISTED)
    ports, corrections = np.full(len(table), None), _corrections(case, tables)
    for row in np.flatnonzero(listed).tolist():
        moves = np.arange(1, count[row] + 1) - position[row]
        ratios, correct = own.ratio[row] * (1 + branches.tap_gain[row] * moves), corrections[tables[row]]
        series = y[row] * correct(own.ratio[row]) / correct(ratios)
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
    is_of_angles = taps[0] <= 0 or taps[-1] > 2
    return np.interp(np.angle(ratio, deg=True) if is_of_angles else np.abs(ratio), taps, factors)


def _correction(case: Case, own: Winding) -> Array:
    wanted, factors = own.table.integers(f"tab{own.side}"), np.ones(len(own.table), dtype=complex)
    for table, correct in _corrections(case, wanted).items():
        factors[wanted == table] = correct(own.ratio[wanted == table])
    return factors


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
