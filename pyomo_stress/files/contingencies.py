"""PSS/E's contingency description files (.con), before their buses and circuits are looked up in a grid."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_stress.errors import raise_together, warn
from pyomo_stress.files import limits
from pyomo_stress.files.text import CODE_PAGE_NOTE, decode, quoted, read_bytes

_WORD = r"""(?:'[^']*'|"[^"]*"|[^\s'"]+)"""
_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_ENDS = (
    rf"(?:BUS )?(?P<one>{_WORD}) TO (?:BUS )?(?P<two>{_WORD})(?: TO (?:BUS )?(?P<three>{_WORD}))?"
    rf"(?: (?:CIRCUIT|CKT) (?P<id>{_WORD}))?"
)
_ACTIONS = (
    ("branch", rf"{_OPEN} (?:BRANCH|LINE|TRANSFORMER) FROM {_ENDS}"),
    ("branch", rf"{_OPEN} THREEWINDING (?:AT|FROM) {_ENDS}"),
    ("machine", rf"{_OPEN} (?:MACHINE|UNIT|GENERATOR)(?: (?P<id>{_WORD}))? (?:FROM|AT) BUS (?P<one>{_WORD})"),
    ("bus", rf"{_OPEN} BUS (?P<one>{_WORD})"),
)
# What PSS/E can also do in a contingency, and an outage here cannot.
_OTHER_ACTION = (
    rf"(?:{_OPEN} (?:LOAD|SHUNT|SWSHUNT|DCLINE|FACTS)|CLOSE|ADD|SET|CHANGE|ALTER|MODIFY|INCREASE|RAISE|DECREASE|REDUCE"
    r"|MOVE|BLOCK|DISPATCH|SCALE)\b.*|.* DISPATCH"
)
_EVERY = r"SINGLE (?:(?P<branches>BRANCH|LINE|TIE)|UNIT|MACHINE)\b.*"
_IDLE = r"BUSNUMBERS|BUSNAMES|END"
_STATEMENT = re.compile(r"""(?:(?<!\S)(?:'[^']*'|"[^"]*")|[^/]|(?<=\S)/(?![*/]))*""")  # up to a comment


@dataclass(frozen=True)
class Element:
    line: int
    kind: str  # "branch", "machine" or "bus"
    buses: tuple[str, ...]
    identifier: str  # of the circuit or the machine, empty if none is given


@dataclass
class Contingency:
    name: str
    line: int
    elements: list[Element] = field(default_factory=list)
    other_actions: list[str] = field(default_factory=list)


@dataclass
class ContingencyFile:
    where: str
    named: list[Contingency] = field(default_factory=list)
    every: list[str] = field(default_factory=list)  # "branches" or "generators", one at a time
    skipped: list[Element] = field(default_factory=list)  # the branches that `every` leaves out


def read_contingencies(path: Path) -> ContingencyFile:
    text, guessed = decode(read_bytes(path, limits.TABLE_BYTES), path.name)
    if guessed:
        warn(f"{path.name}: {CODE_PAGE_NOTE}")
    found, faults = ContingencyFile(path.name), []
    blocks: list[str] = []  # those that are open, each until its END
    for number, line in enumerate(text.split("\n"), 1):
        statement = " ".join(_STATEMENT.match(line.strip()[:1000])[0].split())  # type: ignore[index]
        if statement and not re.match(r"COM\b|[#!]", statement, re.IGNORECASE):
            try:
                _take(found, blocks, statement, number)
            except ValueError as error:
                faults.append(f"line {number}: {error}")
    if "contingency" in blocks:
        faults.append(f"the contingency of line {found.named[-1].line} has no END. Is the file cut short?")
    if not (found.named or found.every or faults):
        faults.append("it lists no contingency")
    raise_together(path.name, faults)
    return found


def _take(found: ContingencyFile, blocks: list[str], statement: str, line: int) -> None:
    def reads(pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, statement, re.IGNORECASE)

    inside = blocks[-1] if blocks else ""
    if inside and reads(r"END\b.*"):
        blocks.pop()
    elif opening := reads(r"CONTINGENCY\b ?(.*)"):
        unclosed = found.named[-1].line if "contingency" in blocks else 0
        found.named.append(Contingency(_bare(opening[1]) or f"line {line}", line))
        blocks[:] = ["contingency"]
        if unclosed:
            raise ValueError(f"the contingency of line {unclosed} has no END before this one")
    elif inside == "dispatch":
        return
    elif inside == "skip" and (ends := reads(rf"(?:(?:BRANCH|LINE) )?(?:FROM )?{_ENDS}")):
        found.skipped.append(_element(line, "branch", ends))
    elif inside == "contingency":
        if reads(_OTHER_ACTION):
            found.named[-1].other_actions.append(statement)
            blocks += ["dispatch"] if reads(r"(?:.* )?DISPATCH") else []
            return
        elements = [_element(line, kind, match) for kind, pattern in _ACTIONS if (match := reads(pattern))]
        if not elements:
            raise ValueError(
                f"{quoted(statement)} is not understood. An example: OPEN BRANCH FROM BUS 1 TO BUS 2 CKT 1"
            )
        found.named[-1].elements.append(elements[0])
    elif reads(r"SKIP|DEFAULT DISPATCH\b.*"):
        blocks.append("skip" if reads("SKIP") else "dispatch")
    elif every := reads(_EVERY):
        found.every.append("branches" if every["branches"] else "generators")
    elif not reads(_IDLE):
        raise ValueError(f"{quoted(statement)} is not read. Those are CONTINGENCY, SINGLE BRANCH, SINGLE UNIT and SKIP")


def _element(line: int, kind: str, match: re.Match[str]) -> Element:
    parts = match.groupdict()
    buses = tuple(_bare(parts[name]) for name in ("one", "two", "three") if parts.get(name))
    return Element(line, kind, buses, _bare(parts.get("id") or ""))


def _bare(word: str) -> str:
    quote = word[:1]
    return word[1 : word.rindex(quote) or None].strip() if quote in ("'", '"') else word
