"""Outages: which equipment fails, and the grid that is left."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.grid.lookup import find_buses, loose
from pyomo_stress.grid.model import Grid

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
    outages, faults = [], []
    for item in contingencies:
        text = _text(item)
        if text in sets:
            outages += sets[text]
        elif text in known:
            # PSS/E and CGMES labels have capitals, and two may differ in nothing else.
            labels = [label for label in known[text] if label == _written(item)] or known[text]
            if len(labels) > 1:
                faults.append(f"{item!r} could be any of {listing(labels)}: write one exactly")
            outages += labels
        elif (ends := _ends(item)) is not None:
            try:
                outages.append(_branch_between(grids[0], ends))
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


def _branch_between(grid: Grid, ends: Sequence[object]) -> str:
    rows, faults = find_buses(grid, ends)
    if faults:
        raise LookupError(f"in the outage {tuple(ends)}, {next(iter(faults.values()))}")
    (one, other), b = grid.buses.node[rows], grid.branches
    joins = ((b.from_node == one) & (b.to_node == other)) | ((b.from_node == other) & (b.to_node == one))
    labels = _unique(b.label[np.flatnonzero(joins)].tolist())
    if len(labels) != 1:
        found = f"{listing(labels)} all join" if labels else "no branch in service joins"
        raise LookupError(f"{found} buses {ends[0]} and {ends[1]}{': name one' if labels else ''}")
    return labels[0]
