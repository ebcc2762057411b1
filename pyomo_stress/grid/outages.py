"""Outages: which equipment fails, and the grid that is left."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyomo_stress.errors import listing
from pyomo_stress.grid.circuits import Circuits
from pyomo_stress.grid.lookup import Labels, find_buses, loose
from pyomo_stress.grid.model import Array, Grid

SETS = ("n-1", "branches", "generators")


class Outage(str):
    """An outage under a name of its own, in which several pieces of equipment may fail at once."""

    members: tuple[str, ...]
    beyond_the_model: str  # why it cannot be checked, if it cannot

    def __new__(cls, name: str, members: Iterable[str] = (), beyond_the_model: str = "") -> Self:
        outage = super().__new__(cls, name)
        outage.members, outage.beyond_the_model = tuple(dict.fromkeys(members)), beyond_the_model
        return outage


def members_of(outage: str) -> tuple[str, ...]:
    """The labels of the equipment that fails."""
    return outage.members if isinstance(outage, Outage) else (outage,)


def named_outage(name: str, parts: Iterable[str]) -> Outage:
    return Outage(name, (label for part in parts for label in members_of(part)))


def without(grid: Grid, outage: str) -> Grid:
    """The grid with this equipment out and its dead islands still in."""

    def left(table: Any) -> Any:
        return table.take(~np.isin(table.label, members_of(outage)))

    return replace(grid, branches=left(grid.branches), generators=left(grid.generators), source=None)


def written(item: object) -> str:
    return ":".join(map(str, item if isinstance(item, tuple | list) else [item])).strip()


class Equipment:
    """What can fail in any of these grids, and the ways in which a user may name it."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self.grid = grids[0]
        # Scenarios that differ in their loads alone share these arrays.
        branches = _unique({id(grid.branches.label): grid.branches.label for grid in grids}.values())
        generators = _unique({id(grid.generators.label): grid.generators.label for grid in grids}.values())
        self.sets = dict(zip(SETS, (branches + generators, branches, generators), strict=True))
        self.failing, self.labels = set(self.sets["n-1"]), Labels(self.sets["n-1"])

    def could_be(self, item: object) -> bool:
        return loose(written(item)) in self.sets or written(item) in self.labels or bool(_ends(item))

    def find(self, items: Sequence[Any], circuits: Sequence[str] = ()) -> tuple[list[list[str]], dict[int, str]]:
        """The outages that each item stands for, and a message for each position that failed."""
        parts = [self._parts(item) for item in items]
        # All the ends are looked up as one list, so that their numbers are read the same way throughout.
        ends = [end for each in parts for part in each for end in self._ends_of(part)]
        rows, unknown = find_buses(self.grid, ends)
        buses = iter([unknown.get(position, row) for position, row in enumerate(rows.tolist())])
        found: list[list[str]] = []
        faults = {}
        for position, each in enumerate(parts):
            at = [[next(buses) for _ in self._ends_of(part)] for part in each]
            circuit = circuits[position] if circuits else ""
            try:
                labels = [label for part, own in zip(each, at, strict=True) for label in self._one(part, own, circuit)]
                found.append(labels if len(each) == 1 else [Outage("+".join(labels), labels)])
            except LookupError as error:
                found.append([])
                faults[position] = str(error)
        return found, faults

    def _parts(self, item: Any) -> list[Any]:
        """Text such as branch:1+branch:2 is one outage of two elements."""
        return re.split(r"[+;,]", item) if isinstance(item, str) and item not in self.labels else [item]

    def _ends_of(self, item: object) -> Sequence[object]:
        return () if written(item) in self.labels else _ends(item)

    def _one(self, item: object, buses: list[int | str], circuit: str) -> list[str]:
        if (word := loose(written(item))) in self.sets:
            return self.sets[word]
        if label := self.labels.find(written(item)):
            return [label]
        if not (ends := _ends(item)):
            examples = listing(self.sets["branches"][:1] + self.sets["generators"][-1:])
            raise LookupError(
                f"{item!r} is not a branch or generator in service. Give one of {', '.join(SETS)}, "
                f"labels such as {examples}, or a branch's two buses"
            )
        if fault := next((bus for bus in buses if isinstance(bus, str)), None):
            raise LookupError(f"in the outage {ends[0]}-{ends[1]}, {fault}")
        if circuit:
            return self._circuits.find(self.grid.buses.label[np.array(buses)].astype(str).tolist(), circuit)
        return [_branch_between(self.grid, ends, np.array(buses))]

    @cached_property
    def _circuits(self) -> Circuits:
        return Circuits([self.grid])


def _unique(columns: Iterable[Array]) -> list[str]:
    return list(filter(None, dict.fromkeys(label for column in columns for label in column.tolist())))


def _ends(item: object) -> Sequence[object]:
    if isinstance(item, str):
        match = re.fullmatch(r"\s*(\d+)\s*[-–]\s*(\d+)\s*", item)
        return match.groups() if match else ()
    return item if isinstance(item, tuple | list) and len(item) == 2 else ()


def _branch_between(grid: Grid, ends: Sequence[object], rows: Array) -> str:
    (one, other), b = grid.buses.node[rows], grid.branches
    joins = ((b.from_node == one) & (b.to_node == other)) | ((b.from_node == other) & (b.to_node == one))
    labels = _unique([b.label[joins]])
    if len(labels) != 1:
        found = f"{listing(labels)} all join" if labels else "no branch in service joins"
        raise LookupError(f"{found} buses {ends[0]} and {ends[1]}{': name one' if labels else ''}")
    return labels[0]
