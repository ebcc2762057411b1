"""Write a plan into the user's own RAW or RAWX file."""

from collections.abc import Iterable, Iterator
from itertools import product
from os import PathLike
from pathlib import Path
from string import ascii_uppercase

import numpy as np

from pyomo_stress.errors import InputError, listing
from pyomo_stress.files.text import decode
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.grid.model import Branches, Grid, Label
from pyomo_stress.grid.psse.editing import Change, Value, edited_raw, edited_rawx
from pyomo_stress.grid.psse.rawx import parse_json
from pyomo_stress.grid.psse.reading import PsseFile, is_rawx, read_case
from pyomo_stress.grid.psse.records import Case, Table
from pyomo_stress.grid.psse.shunts import shunt_labels
from pyomo_stress.grid.psse.sources import set_point_fields
from pyomo_stress.grid.psse.transformers import transformer_tables, winding

_FIXED_SHUNTS_SINCE = 31
_UNMOVED = 1e-10


def is_psse(grid: Grid) -> bool:
    return isinstance(grid.source, PsseFile)


def write_raw(
    grid: Grid, path: str | PathLike[str], devices: Iterable[tuple[Label, str, float]], moved: Grid | None = None
) -> list[str]:
    """Write the file that ``grid`` was read from, with a plan in it. Returns caveats for the user.

    Each of the ``devices`` is a bus, a kind and its MVAr, which for a capacitor or reactor are those at 1 p.u.
    ``moved`` is the grid at the plan's set points, taps and shunt steps.
    """
    if not is_psse(grid):
        raise InputError(
            f"Cannot write {path}: a plan goes into your own PSS/E file, and {grid.name} was not read from one. "
            "A MATPOWER case (.m) can be written from any grid."
        )
    content = grid.source.content
    text = decode(content, grid.name)[0]
    if Path(path).suffix.lower() != (suffix := ".rawx" if is_rawx(text) else ".raw"):
        raise InputError(f"Cannot write {path}: {grid.name} was read from a {suffix} file, and is written as one.")
    case, caveats = read_case(text, grid.name), list[str]()
    changes, added = _devices(case, devices)
    if moved is not None:
        changes += [*_set_points(case, grid, moved, caveats), *_taps(case, grid, moved, caveats)]
        changes += _shunts(case, grid, moved)
    if any(note.startswith(("Held at", "Voltage-dependent")) for note in grid.notes):
        caveats.append(
            "Equipment that the plan held at its operating point, such as remote regulation, will respond to the plan "
            "in PSS/E. Expect other voltages near it."
        )
    if is_rawx(text):
        text = edited_rawx(parse_json(text, grid.name), changes, added)
    else:
        # Byte for byte, in whatever code page. UTF-16, which PSS/E does not read, becomes UTF-8.
        own = text if b"\0" in content[:100] else content.decode("utf-8", "surrogateescape")
        text = edited_raw(own, case, changes, added)
    with atomic_write(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "surrogateescape" if suffix == ".raw" else "backslashreplace"))
    return caveats


def _devices(
    case: Case, devices: Iterable[tuple[Label, str, float]]
) -> tuple[list[Change], dict[str, list[dict[str, Value]]]]:
    """A STATCOM is a load of reactive power alone, as a generator would need its bus's type changed."""
    bus, changes = case.tables["bus"], []
    row_of = {number: row for row, number in enumerate(case.numbers.tolist())}
    belonging = {name: bus.integers(name, 1).tolist() for name in ("area", "zone", "owner")}
    own_mvar = bus.numbers("bl")
    added: dict[str, list[dict[str, Value]]] = {"load": [], "fixshunt": []}
    taken = {
        name: _identifiers(case.tables[name], field) for name, field in (("load", "loadid"), ("fixshunt", "shntid"))
    }
    for label, kind, mvar in devices:
        number, row = int(label), row_of[int(label)]
        if kind == "statcom":
            record: dict[str, Value] = {"ibus": number, "loadid": _new_identifier(number, taken["load"]), "stat": 1}
            record |= {name: values[row] for name, values in belonging.items()}
            record |= dict.fromkeys(("pl", "ip", "iq", "yp", "yq", "scale"), 0) | {"ql": -float(mvar)}
            added["load"].append(record)
        elif case.revision < _FIXED_SHUNTS_SINCE:
            own_mvar[row] += mvar
            changes.append(Change(bus, row, "bl", own_mvar[row]))
        else:
            identifier = _new_identifier(number, taken["fixshunt"])
            added["fixshunt"].append({"ibus": number, "shntid": identifier, "stat": 1, "gl": 0, "bl": float(mvar)})
    return changes, added


def _identifiers(table: Table, field: str) -> set[tuple[int, str]]:
    return set(zip(table.integers("ibus").tolist(), (text.strip().upper() for text in table.texts(field)), strict=True))


def _new_identifier(bus: int, taken: set[tuple[int, str]]) -> str:
    candidates = map("".join, product("Q" + ascii_uppercase, "123456789"))
    identifier = next(candidate for candidate in candidates if (bus, candidate) not in taken)
    taken.add((bus, identifier))
    return identifier


def _set_points(case: Case, grid: Grid, moved: Grid, caveats: list[str]) -> Iterator[Change]:
    """A set point is the plant's, so it goes to every record at the bus, in service or not."""
    changed = np.abs(moved.v_set - grid.v_set)[grid.buses.node] > _UNMOVED
    v_set = dict(zip(grid.buses.label[changed].tolist(), moved.v_set[grid.buses.node][changed].tolist(), strict=True))
    for row, number in enumerate(case.numbers.tolist()):
        if number in v_set and f"gen:B{number}" in grid.generators.label:  # a swing bus without a generator
            yield Change(case.tables["bus"], row, "vm", v_set[number])
    now_local = []
    for table, bus, set_point, regulated in set_point_fields(case):
        for row, (number, target) in enumerate(zip(table.integers(bus), table.integers(regulated), strict=True)):
            if number in v_set:
                yield Change(table, row, set_point, v_set[number])
                if target not in (0, number):
                    now_local.append(number)
                    yield Change(table, row, regulated, 0)
                    if "nreg" in table.columns:
                        yield Change(table, row, "nreg", 0)
    if now_local:
        caveats.append(
            f"The plan sets terminal voltages, so the plants at {listing(dict.fromkeys(now_local))} now regulate "
            "their own bus and not a remote one."
        )


def _taps(case: Case, grid: Grid, moved: Grid, caveats: list[str]) -> Iterator[Change]:
    b = grid.branches
    factor = 1 + b.tap_gain * (moved.branches.tap_position - b.tap_position)
    wanted = {(b.label[row], b.from_bus[row]): row for row in np.flatnonzero(np.abs(factor - 1) > _UNMOVED).tolist()}
    inexact = []
    for (table, labels), sides in zip(transformer_tables(case), ("1", "123"), strict=True):
        for side in sides:
            own = winding(case, table, side)
            varies = (own.field("tab") != 0) | ((table.complex("mag1", "mag2") != 0) & (side == "1"))
            varies |= (table.integers("zcod") == 1) & (len(sides) == 3)
            for row, key in enumerate(zip(labels.tolist(), case.numbers[own.bus].astype(str).tolist(), strict=True)):
                if key in wanted:
                    inexact += [key[0]] * bool(varies[row] and not _is_exact(b, wanted[key]))
                    yield Change(table, row, f"windv{side}", float(own.written[row] * factor[wanted[key]]))
    if inexact:
        caveats.append(
            f"The plan's tap is an ideal transformer, while the impedance correction or magnetising admittance of "
            f"{listing(inexact)} goes with the tap in another way. Expect slightly other voltages there."
        )


def _is_exact(b: Branches, row: int) -> bool:
    return b.tap_ports[row] is not None and b.tap_position[row] % 1 == 0


def _shunts(case: Case, grid: Grid, moved: Grid) -> list[Change]:
    changed = np.abs(moved.shunts.admittance - grid.shunts.admittance) > _UNMOVED
    mvar = moved.shunts.admittance.imag[changed] * grid.base_mva
    wanted = dict(zip(grid.shunts.label[changed].tolist(), mvar.tolist(), strict=True))
    labels = enumerate(shunt_labels(case).tolist())
    return [Change(case.tables["swshunt"], row, "binit", wanted[label]) for row, label in labels if label in wanted]
