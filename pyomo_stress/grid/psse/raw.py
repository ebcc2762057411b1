"""From the text of a RAW file to its tables."""

import re
from collections.abc import Iterator, Sequence
from operator import itemgetter

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import quoted
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.psse.layouts import REVISIONS, TITLES, layouts, sections
from pyomo_stress.grid.psse.records import Case, Table, number

# Fields are parted by a comma or by blanks, and a slash starts a comment. A quote closes only before a separator, as
# names such as 'O'Hare' are written without an escape.
FIELD = re.compile(r"""\s*+('.{0,80}?'(?![^\s,/])|".{0,80}?"(?![^\s,/])|/.*|[^\s,/]{1,200}+|(?=,))\s*+,?""")
_REVISION_IN_COMMENT = re.compile(r"PSS\S{0,6}E[- ](\d\d)|\brawd(\d\d)", re.IGNORECASE)
_HEADER = ["ic", "sbase", "rev", "xfrrat", "nxfrat"]
_BRANCH_FIELDS_BEFORE_34 = 24
_POINTS_PER_LINE = 6  # of an impedance correction table from revision 34 on

Line = tuple[int, list[str]]


def fields_of(text: str) -> list[str]:
    fields = FIELD.findall(text.strip())
    return fields[:-1] if fields and fields[-1].startswith("/") else fields


def read_raw(text: str, where: str) -> Case:
    lines = text.split("\n")
    content = ((n, line) for n, line in enumerate(lines) if not line.lstrip().startswith("@!"))
    first, heading = next(((n, line) for n, line in content if line.strip()), (0, ""))
    header = _Rows([_HEADER])
    header.add([(first, identification := fields_of(heading))])
    change_code = number(identification[0] or "0") if identification else None
    if change_code not in (0, 1):
        raise InputError(f"{where}, line {first + 1}: this is not a PSS/E RAW file, which starts with 0 or 1.")
    next(content, None), next(content, None)  # two lines of title, which may be empty or hold anything
    parser = _Parser(where, lines, ((n, fields) for n, line in content if (fields := fields_of(line))))
    case = Case(where, header.table("caseid", where), 0, {})
    case.revision = _revision(case, heading, parser)
    parser.read(case)
    if change_code == 1:
        case.notes.append("The file calls itself a change to another case (IC = 1), and is read as a whole case.")
    return case


def _revision(case: Case, heading: str, parser: "_Parser") -> int:
    revision = int(case.header.integers("rev")[0])
    if not revision and (stated := _REVISION_IN_COMMENT.search(heading)):
        revision = int(stated[1] or stated[2])
    if not revision:
        # The header has had the field since 31, which is when a bus lost its shunt: 11 fields became 9, and then 13.
        revision = 33 if len(parser.peek()) in (9, 13) else 30
        case.notes.append(f"The file does not state its revision, and is read as revision {revision}.")
    if revision not in REVISIONS:
        raise InputError(
            f"{case.header.where} {case.header.place(0, 'rev') + 1}: the file is in revision {revision} of the RAW "
            f"format. Save it as one from {REVISIONS[0]} to {REVISIONS[-1]}."
        )
    return revision


class _Rows:
    """Gathers a table, keeping only the fields that have a name."""

    def __init__(self, layout: Sequence[Sequence[str]]) -> None:
        self.positions = {
            name: (line, at) for line, names in enumerate(layout) for at, name in enumerate(names) if name != "_"
        }
        self.picks = [itemgetter(*(at for at, name in enumerate(names) if name != "_")) for names in layout]
        self.blanks = [[""] * len(names) for names in layout]
        self.rows: list[tuple[str, ...]] = []
        self.places: list[tuple[int, ...]] = []

    def add(self, record: Sequence[Line]) -> None:
        row: tuple[str, ...] = ()
        for part, (pick, blank) in enumerate(zip(self.picks, self.blanks, strict=True)):
            row += pick(record[part][1] + blank if part < len(record) else blank)
        self.rows.append(row)
        self.places.append(tuple([n for n, _ in record]))

    def table(self, name: str, where: str) -> Table:
        columns = dict(zip(self.positions, zip(*self.rows, strict=True), strict=False))
        return Table(name, f"{where}, line", self.places, columns, self.positions)  # type: ignore[arg-type]


class _Parser:
    def __init__(self, where: str, lines: list[str], body: Iterator[Line]) -> None:
        self.where, self.lines, self.body = where, lines, body
        self.coming = next(body, None)
        self.section = "bus"

    def peek(self) -> list[str]:
        return self.coming[1] if self.coming else []

    def take(self) -> Line:
        line, self.coming = self.coming, next(self.body, None)
        if line is None:
            raise InputError(
                f"{self.where}, line {len(self.lines)}: the file ends in its {TITLES[self.section]} data, with no "
                "closing Q. Is it cut short?"
            )
        return line

    def read(self, case: Case) -> None:
        self.revision = case.revision
        self.rows = {name: _Rows(layout) for name, layout in layouts(case.revision).items()}
        order = sections(case.revision)
        for self.section in order:
            quits = self.peek() in (["Q"], ["q"])
            # A file needs no Q, and its last sections are often left off when they are empty.
            if quits or (self.coming is None and "swshunt" in case.ends):
                break
            if not self._is_left_out(case):
                self._read_section(case)
        case.tables = {name: rows.table(name, self.where) for name, rows in self.rows.items()}

    def _is_left_out(self, case: Case) -> bool:
        """Revision 34 gained two sections and longer records during its life, and writers differ in which they have."""
        if self.section == "system":
            return bool(self.peek()) and number(self.peek()[0]) > 0
        if self.section == "acline" and self.revision == 34:
            fields = self.peek()
            if 6 < len(fields) <= _BRANCH_FIELDS_BEFORE_34 and fields[6][:1] not in ("", "'", '"'):
                self.revision = 33
                older = layouts(33)
                self.rows |= {name: _Rows(older[name]) for name in ("acline", "transformer")}
        return self.section == "sysswd" and "BEGIN TRANSFORMER" in self.lines[case.ends["acline"]].upper()

    def _read_section(self, case: Case) -> None:
        section, rows = self.section, self.rows.get(self.section)
        special = {"impcor": self._correction, "ntermdc": self._multi_terminal, "gne": self._gne}.get(section)
        while self.peek() not in (["Q"], ["q"]):
            line = self.take()
            fields = line[1]
            if fields[0][:1] == "0" and number(fields[0]) == 0:
                case.ends[section] = line[0]
                return
            if special:
                special(line)
            elif rows is not None:
                count = len(rows.picks)
                if section == "transformer" and not (len(fields) > 2 and fields[2] and number(fields[2])):
                    count -= 1
                if section == "swshunt" and self.revision < 31 and not rows.rows:
                    rows = self.rows[section] = _Rows(layouts(_old_shunt_revision(fields, self.revision))[section])
                rows.add([line, *(self.take() for _ in range(count - 1))] if count > 1 else (line,))
                if section == "bus":
                    check_bus_count(self.where, len(rows.rows))

    def _count(self, line: Line, at: int) -> int:
        cell = line[1][at] if at < len(line[1]) else ""
        count = number(cell or "0")
        if not 0 <= count < 10**6 or count % 1:
            raise InputError(f"{self.where}, line {line[0] + 1}: {quoted(cell)} is not the count that is expected.")
        return int(count)

    def _correction(self, line: Line) -> None:
        """Pairs of tap and factor on one line. From 34 on the factors are complex, and run on up to a factor of 0."""
        n, (table, *cells) = line
        width = 3 if self.revision >= 34 else 2
        while True:
            for at in range(0, len(cells), width):
                point = cells[at : at + width]
                if not any(cell and number(cell) for cell in point[1:]):
                    return
                self.rows["impcor"].add([(n, [table, *point])])
            if width == 2 or len(cells) != width * _POINTS_PER_LINE or len(self.peek()) % width:
                return
            n, cells = self.take()

    def _multi_terminal(self, line: Line) -> None:
        self.rows["ntermdc"].add([line])
        for at, table in enumerate(("ntermdcconv", "ntermdcbus", "ntermdclink"), start=1):
            for _ in range(self._count(line, at)):
                n, fields = self.take()
                if table == "ntermdclink" and self.revision == 31 and len(fields) == 5:  # without the metered end
                    fields.insert(3, "1")
                self.rows[table].add([(n, [line[1][0], *fields])])

    def _gne(self, line: Line) -> None:
        """A user's model. Its lines may start with 0, so they are passed over by the counts in the first."""
        n, fields = line
        terminals = self._count(line, 2)
        counts = 5 if terminals == 1 and len(fields) in (8, 11) else 3 + terminals  # some write a second bus of 0
        values = sum(self._count(line, counts + at) for at in range(3))
        status = fields[counts + 3 :] or self.take()[1]
        self.rows["gne"].add([(n, [fields[0], status[0], *fields[3 : 3 + terminals]])])
        while values > 0:
            values -= len(self.take()[1])


def _old_shunt_revision(fields: list[str], revision: int) -> int:
    """29 and 30 differ by one field before RMIDNT, and files of that age often do not say which they are."""
    quoted_at = [at for at in (5, 6) if at < len(fields) and fields[at][:1] in ("'", '"')]
    return 24 + quoted_at[0] if quoted_at else revision
