"""The user's choice of equipment to move, and its ranges, as ``Controls``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, listing, raise_together, suggestion
from pyomo_stress.files.tables import Column, Table, heading_key, read_table
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.lookup import Labels
from pyomo_stress.grid.model import FROM_END, Array, Grid
from pyomo_stress.options import CONTROLS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.band import Band, node_limits
from pyomo_stress.problem.controls import SET_POINT, SHUNT, TAP, Controls
from pyomo_stress.problem.ranges import Range, Wish, set_point_range, shunt_range, tap_range
from pyomo_stress.problem.rows import add_fault, numbers

_KINDS = dict(zip(CONTROLS, (SET_POINT, TAP, SHUNT), strict=True))
_NOUNS = {SET_POINT: "generator that regulates", TAP: "tap changer with a range", SHUNT: "switched shunt"}
_WORDS = {heading_key(word): word for word in CONTROLS} | {heading_key(kind): word for word, kind in _KINDS.items()}
_FIGURES = ("min", "max", "ratio_min", "ratio_max", "step")
_COLUMNS = (
    Column("equipment", "text", required=True, aliases=("control", "element", "label")),
    *(Column(name, "number", aliases=("_".join(reversed(name.split("_"))),)) for name in _FIGURES),
    Column("corrective", "flag"),
)


@dataclass(frozen=True, eq=False)
class _Group:
    """Equipment that moves together."""

    kind: str
    rows: Array  # in the grid's generators, branches or shunts
    members: tuple[str, ...]
    free: bool = True  # the word for its kind frees it; if not, it has to be named
    unlike: bool = False  # it is parallel to a transformer whose positions mean other ratios


def make_controls(grid: Grid, controls: Any, band: Band) -> tuple[Controls, list[str]]:
    """From words, labels or a table. The notes say what was asked for and cannot move."""
    if controls is None:
        return Controls.none(), []
    table = _as_table(controls)
    groups = [*_set_points(grid), *_taps(grid), *_shunts(grid)]
    wishes, notes = _wishes(grid, table, groups)
    limits = node_limits(band, grid.buses.node, len(grid.nodes))
    made = []
    for group in groups:
        if group not in wishes:
            continue
        position, wish = wishes[group]
        try:
            span = _range(grid, group, wish, limits)
        except ValueError as error:
            add_fault(table, position, f"{group.members[0]} {error}")
            continue
        made.append((group.members[0], group.kind, group.members, span.low, span.high, span.positions, wish.corrective))
    raise_together(table.where, table.faults)
    if not made:
        return Controls.none(), notes
    types = (object, object, object, float, float, object, bool)
    return Controls(*map(np.fromiter, zip(*made, strict=True), types)), notes


def _range(grid: Grid, group: _Group, wish: Wish, limits: tuple[Array, Array]) -> Range:
    if group.kind == TAP:
        return tap_range(grid.branches, group.rows, wish)
    if not np.isnan([wish.ratio_min, wish.ratio_max]).all():
        raise ValueError("is no transformer: give its range as min and max")
    if group.kind == SHUNT:
        return shunt_range(grid.shunts, group.rows[0], wish, grid.base_mva)
    node = grid.generators.node[group.rows[0]]
    return set_point_range(limits[0][node], limits[1][node], wish)


def _as_table(controls: Any) -> Table:
    if isinstance(controls, str) and not Path(controls).suffix[1:].isalpha():
        controls = [] if controls.strip().lower() == "none" else controls.split(",")
    if arguments.is_table(controls):
        table = read_table(controls, _COLUMNS)
        if not table.places:
            table.faults.append("it lists no equipment")
        return table
    if not isinstance(controls, Iterable) or isinstance(controls, Mapping):
        raise InputError(
            f"{Advice('controls')} must be a list of {', '.join(CONTROLS)} and labels, or a table, not {controls!r}."
        )
    given = np.array([str(item) for item in controls], dtype=object)
    return Table(str(Advice("controls")), [""] * len(given), {"equipment": given}, [])


def _wishes(grid: Grid, table: Table, groups: list[_Group]) -> tuple[dict[_Group, tuple[int, Wish]], list[str]]:
    """For each group that may move, the row that says so and what it asks. A label goes before a word."""
    figures = np.column_stack([numbers(table, name, np.nan) for name in _FIGURES]).tolist()
    corrective = table.columns.get("corrective", np.zeros(len(figures), dtype=bool)).tolist()
    group_of = {label: group for group in groups for label in group.members}
    known = Labels([*group_of, *grid.generators.label.tolist(), *grid.branches.label.tolist()])
    by_word: dict[_Group, tuple[int, Wish]] = {}
    named: dict[_Group, tuple[int, Wish]] = {}
    notes = []
    for position, text in enumerate(table.columns["equipment"].tolist()):
        wish = Wish(*figures[position], corrective=corrective[position])  # type: ignore[misc]
        if word := _WORDS.get(heading_key(text)):
            free = [group for group in groups if group.kind == _KINDS[word] and group.free]
            by_word |= dict.fromkeys(free, (position, wish))
            if not free:
                notes.append(f"{grid.name} has no {_NOUNS[_KINDS[word]]}, so {Advice('controls', word)} frees nothing.")
        elif text or not table.places[position]:  # a blank cell has its fault already
            try:
                group = _named_group(text, known, group_of)
                first, earlier = named.setdefault(group, (position, wish))
                named[group] = first, earlier.joined(wish)
            except LookupError as error:
                add_fault(table, position, str(error))
    frees_taps = any(_WORDS.get(heading_key(text)) == "taps" for text in table.columns["equipment"].tolist())
    if frees_taps and (held := [group.members[0] for group in groups if group.unlike and group not in named]):
        notes.append(
            f"The taps of {listing(held)} are held: each is parallel to a transformer with other steps, so they "
            f"cannot move together. Name one in {Advice('controls')} to move it alone."
        )
    return by_word | named, notes


def _named_group(text: str, known: Labels, group_of: dict[str, _Group]) -> _Group:
    label = known.find(text)
    if label is None:
        examples = list({group.kind: label for label, group in group_of.items()}.values())
        raise LookupError(
            f"{quoted(text)} is no equipment in service. Give {', '.join(CONTROLS)}, or labels such as "
            f"{listing(examples)}.{suggestion(text, CONTROLS)}"
        )
    if label not in group_of:
        raise LookupError(f"{label} has nothing to set: it holds no voltage and has no tap changer")
    return group_of[label]


def _gathered(rows: Array, keys: Iterable[Any]) -> list[Array]:
    gathered = defaultdict(list)
    for row, key in zip(rows.tolist(), keys, strict=True):
        gathered[key].append(row)
    return [np.array(rows) for rows in gathered.values()]


def _members(labels: Array) -> tuple[str, ...]:
    return tuple(dict.fromkeys(labels.tolist()))


def _set_points(grid: Grid) -> list[_Group]:
    g = grid.generators
    able = np.flatnonzero(~np.isnan(g.v_set) & (g.label != ""))
    return [_Group(SET_POINT, rows, _members(g.label[rows])) for rows in _gathered(able, g.node[able].tolist())]


def _taps(grid: Grid) -> list[_Group]:
    b = grid.branches
    able = np.flatnonzero((b.tap_end > 0) & (b.equipment != ""))
    # The windings of three-winding transformers end at star points of their own, so all of their buses count.
    reach: dict[str, set[int]] = defaultdict(set)
    for label, *ends in zip(b.equipment.tolist(), b.from_node.tolist(), b.to_node.tolist(), strict=True):
        reach[label].update(node for node in ends if grid.first_bus[node] >= 0)
    groups = []
    for rows in _gathered(able, (frozenset(reach[label]) for label in b.equipment[able].tolist())):
        ranged = b.tap_max[rows] > b.tap_min[rows]
        if _alike(grid, rows):
            groups.append(_Group(TAP, rows, _members(b.equipment[rows]), free=bool(ranged.any())))
            continue
        for own in _gathered(rows, b.equipment[rows].tolist()):
            single = _Group(TAP, own, _members(b.equipment[own]), free=False)
            groups.append(replace(single, unlike=bool((b.tap_max[own] > b.tap_min[own]).any())))
    return groups


def _alike(grid: Grid, rows: Array) -> bool:
    """Whether one position suits all of these parallel transformers, without a current that circulates."""
    b = grid.branches
    if len(rows) == 1:
        return True
    tapped = grid.first_bus[np.where(b.tap_end[rows] == FROM_END, b.from_node[rows], b.to_node[rows])]
    position, gain = b.tap_position[rows], b.tap_gain[rows]
    step = gain * b.tap_ratio[rows]
    in_step = np.ptp(position) == 0 and np.ptp(gain) <= 0.25 * np.abs(gain).max()
    same_ratios = np.ptp(step) < 1e-9 and np.ptp(b.tap_ratio[rows] - step * position) < 1e-9
    return bool(np.ptp(tapped) == 0 and (in_step or same_ratios))


def _shunts(grid: Grid) -> list[_Group]:
    s = grid.shunts
    return [
        _Group(SHUNT, np.array([row]), (label,), free=bool(np.ptp(s.admittances[row].imag) > 0))
        for row, label in enumerate(s.label.tolist())
    ]
