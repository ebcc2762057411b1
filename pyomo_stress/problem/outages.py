"""Outages: which equipment fails, and the grid that is left."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.grid.lookup import find_buses, loose
from pyomo_stress.grid.model import Array, Grid

SETS = ("n-1", "branches", "generators")


def make_outages(grids: Sequence[Grid], contingencies: Any) -> list[str]:
    """The labels of the equipment that fails, one at a time."""
    if contingencies is None:
        return []
    branches = _unique(label for grid in grids for label in grid.branches.label.tolist())
    generators = _unique(label for grid in grids for label in grid.generators.label.tolist())
    sets = dict(zip(SETS, (branches + generators, branches, generators), strict=True))
    if isinstance(contingencies, str):
        contingencies = [contingencies]
    if not isinstance(contingencies, Iterable):
        raise InputError(f"contingencies must be 'n-1' or a list of branches and generators, not {contingencies!r}.")
    known: dict[str, list[str]] = {}
    for label in sets["n-1"]:
        known.setdefault(_text(label), []).append(label)
    items = list(contingencies)
    _check_not_one_pair(grids[0], items, known.keys() | sets.keys())
    # All the ends are looked up as one list, so that their numbers are read the same way throughout.
    pairs = {at: ends for at, item in enumerate(items) if _text(item) not in known and (ends := _ends(item))}
    rows, unknown = find_buses(grids[0], [end for ends in pairs.values() for end in ends])
    first_end = {at: 2 * count for count, at in enumerate(pairs)}
    outages, faults = [], []
    for at, item in enumerate(items):
        text = _text(item)
        if text in sets:
            outages += sets[text]
        elif text in known:
            # PSS/E and CGMES labels have capitals, and two may differ in nothing else.
            labels = [label for label in known[text] if label == _written(item)] or known[text]
            if len(labels) > 1:
                faults.append(f"{item!r} could be any of {listing(labels)}: write one exactly")
            outages += labels
        elif at in pairs:
            ends, first = pairs[at], first_end[at]
            if fault := unknown.get(first) or unknown.get(first + 1):
                faults.append(f"in the outage {ends[0]}-{ends[1]}, {fault}")
                continue
            try:
                outages.append(_branch_between(grids[0], ends, rows[first : first + 2]))
            except LookupError as error:
                faults.append(str(error))
        else:
            examples = listing(branches[:1] + generators[-1:])
            faults.append(
                f"{item!r} is not a branch or generator in service. Give one of {', '.join(SETS)}, "
                f"labels such as {examples}, or a branch's two buses"
            )
    raise_together("contingencies", faults)
    return _unique(outages)


def without(grid: Grid, outage: str) -> Grid:
    """The grid with this equipment out and its dead islands still in."""
    return replace(
        grid,
        branches=grid.branches.take(grid.branches.label != outage),
        generators=grid.generators.take(grid.generators.label != outage),
        source=None,
    )


def _unique(labels: Iterable[str]) -> list[str]:
    return [label for label in dict.fromkeys(labels) if label]


def _written(item: object) -> str:
    return ":".join(map(str, item if isinstance(item, tuple | list) else [item])).strip()


def _text(item: object) -> str:
    return re.sub(r"\s*:\s*", ":", loose(_written(item)))


def _ends(item: object) -> Sequence[object] | None:
    if isinstance(item, str):
        match = re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", item)
        return match.groups() if match else None
    return item if isinstance(item, tuple | list) and len(item) == 2 else None


def _check_not_one_pair(grid: Grid, items: list[Any], known: Container[str]) -> None:
    """A pair that has lost the list around it would be reported as two unknown outages."""
    if len(items) != 2 or any(_text(item) in known or _ends(item) for item in items):
        return
    one, other = (item.item() if isinstance(item, np.generic) else item for item in items)
    if _text(items) in known:
        raise InputError(f"contingencies is a list of outages. For this one, write {_written(items)!r}.")
    if not any(find_buses(grid, [item])[1] for item in items):
        numbered = f"{one}{other}".isdecimal()
        one, other = (int(one), int(other)) if numbered else (one, other)
        flag = f", or --contingencies {one}-{other}" if numbered else ""
        raise InputError(
            f"contingencies is a list of outages, and {one} and {other} are buses. For the branch between them, "
            f"write {[(one, other)]}{flag}."
        )


def _branch_between(grid: Grid, ends: Sequence[object], rows: Array) -> str:
    (one, other), b = grid.buses.node[rows], grid.branches
    joins = ((b.from_node == one) & (b.to_node == other)) | ((b.from_node == other) & (b.to_node == one))
    labels = _unique(b.label[np.flatnonzero(joins)].tolist())
    if len(labels) != 1:
        found = f"{listing(labels)} all join" if labels else "no branch in service joins"
        raise LookupError(f"{found} buses {ends[0]} and {ends[1]}{': name one' if labels else ''}")
    return labels[0]
