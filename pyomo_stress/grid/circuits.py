"""Find equipment as PSS/E names it: by its buses, and the identifier of its circuit or machine."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pyomo_stress.errors import listing
from pyomo_stress.grid.model import Grid

_PSSE_LABEL = re.compile(r"(?:line:L|trafo:T)(?:-\d+){2}-(.*)|trafo3w:T(?:-\d+){3}-(.*)|gen:B\d+-G(.*)")


class Circuits:
    """Buses are labels as text. Where a format has no identifiers, those at the same buses count from 1."""

    def __init__(self, grids: Iterable[Grid]) -> None:
        buses: dict[str, set[str]] = defaultdict(set)
        self.in_service: set[str] = set()
        for grid in grids:
            b, g, names = grid.branches, grid.generators, grid.buses.label.astype(str).tolist()
            first = [names[row] if row >= 0 else "" for row in grid.first_bus.tolist()]
            for given, node in ((b.from_bus, b.from_node), (b.to_bus, b.to_node)):
                for label, bus, at in zip(b.label.tolist(), given.tolist(), node.tolist(), strict=True):
                    buses[label].add(bus or first[at])
            for label, at in zip(g.label.tolist(), g.node.tolist(), strict=True):
                own = re.match(r"gen:B(\d+)-G", label)  # a machine that regulates another bus may stand at that one
                buses[label].add(own[1] if own else first[at])
            self.in_service.update(b.label.tolist(), g.label.tolist())
            for label, ends in grid.switched_off:
                buses[label].update(ends)
        self._between: dict[frozenset[str], list[str]] = defaultdict(list)
        self._at: dict[str, list[str]] = defaultdict(list)
        for label in sorted(buses.keys() - {""}, key=lambda label: (len(label), label)):
            self._between[frozenset(buses[label] - {""})].append(label)
            for bus in buses[label]:
                self._at[bus].append(label)

    def at(self, bus: str) -> list[str]:
        return self._at.get(bus, [])

    def find(self, buses: Sequence[str], identifier: str) -> list[str]:
        """A branch, or with one bus a machine. With no identifier that is circuit 1, or every machine."""
        labels = self._between.get(frozenset(buses), [])
        by_identifier = {_identifier(label) or str(count): label for count, label in enumerate(labels, 1)}
        if labels and not identifier and 1 in (len(buses), len(labels)):
            return labels
        if (key := identifier.upper().removesuffix(".0") or "1") in by_identifier:
            return [by_identifier[key]]
        what, where = (
            ("machine", f"at bus {buses[0]}") if len(buses) == 1 else ("circuit", f"between buses {listing(buses)}")
        )
        others = f": there {'is' if len(labels) == 1 else 'are'} {listing(by_identifier)}" if labels else ""
        raise LookupError(f"there is no {what} {key} {where}{others}")


def _identifier(label: str) -> str:
    match = _PSSE_LABEL.fullmatch(label)
    return match[match.lastindex or 0].strip().upper() if match else ""
