"""What a PSS/E RAW file says that pypowsybl drops or does not check.

That is its bus types and voltage limits, its voltage-dependent loads, its switching devices, and whether it is whole.
"""

import re
from dataclasses import dataclass, field

from pyomo_stress.errors import InputError, counted
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.assembly import check_bus_count

SWING, ISOLATED = 3, 4
_LATER_SECTIONS = (
    *("transformer", "area", "two-terminal DC", "VSC", "impedance correction", "multi-terminal DC", "multi-section"),
    *("zone", "transfer", "owner", "FACTS", "switched shunt", "GNE device", "induction machine"),
)
_FIRST_SECTIONS = ("bus", "load", "fixed shunt", "generator", "branch")
_SECTIONS = {
    **dict.fromkeys([32, 33], (*_FIRST_SECTIONS, *_LATER_SECTIONS)),
    35: ("system", *_FIRST_SECTIONS, "switching device", *_LATER_SECTIONS),
}
_NOT_CONVERTED = ("multi-terminal DC", "GNE device", "induction machine")
_END_OF_SECTION = re.compile(r"\s*0\s*(?:/.*)?")
_FIELD = re.compile(r"""[ \t]*+(?:'([^']*+)'|"([^"]*+)"|([^,\s/'"]++)|(?=,))[ \t]*+,?""")
_RATINGS = 12


@dataclass(frozen=True)
class RawBus:
    name: str
    kind: int
    v_pu: float
    angle_degree: float
    v_min_pu: float
    v_max_pu: float


@dataclass
class Raw:
    text: str  # for pypowsybl
    base_mva: float
    buses: dict[int, RawBus] = field(default_factory=dict)
    dependent_loads: dict[tuple[int, str], complex] = field(default_factory=dict)  # MVA at the saved voltage
    notes: list[str] = field(default_factory=list)


class _Record:
    def __init__(self, where: str, line: int, text: str) -> None:
        self.place, self.line = f"{where}, line {line + 1}", line
        self.fields: list[str] = []
        at = 0
        while match := _FIELD.match(text, at):
            self.fields.append((match[1] or match[2] or match[3] or "").strip())
            at = match.end()

    def text(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""

    def number(self, position: int, default: float = 0.0) -> float:
        try:
            value = float(self.text(position) or default)
        except ValueError:
            value = float("inf")
        if self.text(position) and not abs(value) < 1e300:
            raise InputError(f"{self.place}: {quoted(self.text(position))} is not a number.")
        return value


def scan(text: str, where: str) -> Raw:
    lines = text.split("\n")
    content = [number for number, line in enumerate(lines) if not line.startswith("@!")]
    header = _Record(where, content[0], lines[content[0]]) if content else None
    if header is None or header.text(0) not in ("0", "1"):
        raise InputError(f"{where} is not a PSS/E RAW file: its first line does not identify a case.")
    version = header.number(2)
    if version not in _SECTIONS:
        stated = f"is in version {version:g}" if version else "does not state its version"
        raise InputError(f"{where} {stated} of the RAW format. Save it as version 32, 33 or 35.")
    if header.text(0) == "1" or header.number(1, 100) <= 0:
        raise InputError(f"{header.place}: a whole case starts with 0 and a positive base in MVA.")
    sections, ends = _sections(lines, content[3:], _SECTIONS[int(version)], where)
    check_bus_count(where, len(sections["bus"]))
    raw = Raw("", header.number(1, 100))
    records = {name: [_Record(where, n, lines[n]) for n in sections[name]] for name in ("bus", "load")}
    _read_buses(raw, records["bus"])
    _read_loads(raw, records["load"])
    # As branches, which pypowsybl does read.
    for record in (_Record(where, n, lines[n]) for n in sections.get("switching device", [])):
        ends_and_id = f"{record.number(0):.0f},{record.number(1):.0f},'{record.text(2) or 1}'"
        branch = f"{ends_and_id},0,{record.number(3, 1e-4)!r},0,''{',0' * (_RATINGS + 4)},{record.number(16, 1):.0f}"
        lines[ends["branch"]] = f"{branch},1,0,1,1.0\n{lines[ends['branch']]}"
        lines[record.line] = "@!"
    for name in _NOT_CONVERTED:
        if rows := sections[name]:
            raw.notes.append(
                f"The {name} data are not modelled ({counted(len(rows), 'line')} from line {rows[0] + 1})."
            )
    if series := [n + 1 for n in sections["FACTS"] if _Record(where, n, lines[n]).number(2)]:
        raw.notes.append(f"Series FACTS devices are not modelled ({len(series)}, from line {series[0]}).")
    # What follows the last section is the layout of substations, which the bus data already sum up.
    body = [
        lines[n] for n in content[3:] if n <= ends.get("induction machine", n) and lines[n].strip() not in ("", "@!")
    ]
    if "induction machine" in ends:
        body += ["0", "Q"] if version == 35 else ["Q"]
    raw.text = "\n".join([*(lines[n] for n in content[:3]), *body, ""])
    return raw


def _sections(
    lines: list[str], body: list[int], names: tuple[str, ...], where: str
) -> tuple[dict[str, list[int]], dict[str, int]]:
    """The lines of each section, and the line that ends it."""
    sections: dict[str, list[int]] = {name: [] for name in names}
    ends: dict[str, int] = {}
    for number in body:
        line = lines[number].strip()
        if line.upper() == "Q" or len(ends) == len(names):
            return sections, ends
        if _END_OF_SECTION.fullmatch(line):
            ends[names[len(ends)]] = number
        elif line:
            sections[names[len(ends)]].append(number)
    if "switched shunt" not in ends:
        raise InputError(f"{where} ends in its {names[len(ends)]} data, with no closing Q. Is the file cut short?")
    return sections, ends


def _read_buses(raw: Raw, records: list[_Record]) -> None:
    for record in records:
        number = record.number(0)
        if number < 1 or number % 1 or number in raw.buses:
            raise InputError(f"{record.place}: the bus number {quoted(record.text(0))} is a duplicate, or not valid.")
        raw.buses[int(number)] = RawBus(
            name=record.text(1),
            kind=int(record.number(3, 1)),
            v_pu=record.number(7, 1),
            angle_degree=record.number(8),
            v_min_pu=record.number(10, float("nan")),
            v_max_pu=record.number(9, float("nan")),
        )


def _read_loads(raw: Raw, records: list[_Record]) -> None:
    for record in records:
        number = int(record.number(0))
        if number not in raw.buses:
            raise InputError(f"{record.place}: the load is at bus {number}, an unknown bus.")
        p, q, ip, iq, yp, yq = (record.number(position) for position in range(5, 11))
        if record.number(2, 1) and any((ip, iq, yp, yq)):
            v = raw.buses[number].v_pu
            # YQ is an admittance, so it is negative for a load that draws reactive power.
            power = complex(p, q) + complex(ip, iq) * v + complex(yp, -yq) * v**2
            raw.dependent_loads[number, record.text(1) or "1"] = power
        if record.number(16) and (record.number(14) or record.number(15)):
            raw.notes.append(f"The distributed generation in the load at bus {number} is not modelled.")
