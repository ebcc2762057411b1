"""Hand a PSS/E or CGMES file to pypowsybl, and pass on what it would only log."""

import logging
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.parsers import expat

from pyomo_stress.errors import InputError, counted, listing, raise_together
from pyomo_stress.files import limits
from pyomo_stress.files.text import CODE_PAGE_NOTE, check_archive, check_size, decode, plain, quoted, read_bytes
from pyomo_stress.grid.assembly import finish
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.powsybl.network import build
from pyomo_stress.grid.powsybl.raw import Raw, scan

_ROUTINE = re.compile(r"PSS/E Validation|Data extension is empty|Location of boundaries|.* any Country enum")
_OUTSIDE_ENTITY = re.compile(r"<!(?:DOCTYPE|ENTITY)\s[^>\[]{0,400}?\b(?:SYSTEM|PUBLIC)\b")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>")
_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*\bencoding\s*=\s*["']([\w.-]+)""")


def read_with_powsybl(content: bytes, path: Path) -> Grid:
    where, name = plain(path.name), plain(path.stem)
    with _log() as messages, tempfile.TemporaryDirectory() as folder:
        powsybl = _pypowsybl(where)
        text, raw, file = "", None, Path(folder, f"case{path.suffix.lower()}")
        notes: list[str] = []
        if file.suffix == ".raw":
            text, guessed = decode(content, where)
            raw = scan(text.replace("\N{NO-BREAK SPACE}", " "), where)
            if guessed and not all(bus.name.isascii() for bus in raw.buses.values()):
                raw.notes.append(CODE_PAGE_NOTE)
        file.write_bytes(raw.text.encode() if raw else _flat_archive(content, where, notes))
        del messages[:]
        try:
            network = powsybl.network.load(file)
            notes += _import_notes(messages, where, raw)
            return finish(build(network, name, raw, notes))
        except powsybl.PyPowsyblError as error:
            raise InputError(_explained(error, messages, where, text)) from error


def _pypowsybl(where: str) -> Any:
    try:
        import pypowsybl
    except ImportError:
        raise InputError(
            f"{where}: PSS/E and CGMES files need an extra: pip install 'pyomo-stress[powsybl]'."
        ) from None
    return pypowsybl


@contextmanager
def _log() -> Iterator[list[str]]:
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    # A handler on the package's logger too keeps its greeting off the terminal.
    collector, loggers = Collector(logging.WARNING), [logging.getLogger(name) for name in ("powsybl", "pypowsybl")]
    states = [(logger.level, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.addHandler(collector)
        logger.setLevel(logging.WARNING)
        logger.propagate = False
    try:
        yield messages
    finally:
        for logger, (level, propagate) in zip(loggers, states, strict=True):
            logger.removeHandler(collector)
            logger.setLevel(level)
            logger.propagate = propagate


def _remarks(messages: list[str]) -> list[str]:
    first_lines = (plain(message.split("\n")[0])[:200] for message in messages if not _ROUTINE.match(message))
    return list(dict.fromkeys(first_lines))


def _import_notes(messages: list[str], where: str, raw: Raw | None) -> list[str]:
    remarks = _remarks(messages)
    if raw:
        raise_together(where, [remark.partition(", ... will be")[0] for remark in remarks if "bus not found" in remark])
    return [f"pypowsybl made {counted(len(remarks), 'remark')}: {listing(map(repr, remarks), 3)}."] if remarks else []


def _explained(error: Exception, messages: list[str], where: str, text: str) -> str:
    if culprit := re.search(r'For input string: "(.+)"', "\n".join(messages)):
        found = re.search(rf"(?<![^\s,]){re.escape(culprit[1])}(?![^\s,/])", text)
        line = f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
        return f"{where}{line}: {quoted(culprit[1])} is not the number that is expected there."
    details = [remark for remark in _remarks(messages) if remark != str(error)]
    advice = ["Is the boundary set missing? Put its files beside the model's."] if "BaseVoltage" in str(error) else []
    return "\n  ".join([f"pypowsybl cannot read {where}: {plain(error)[:300]}", *details[-5:], *advice])


def zipped_folder(folder: Path) -> bytes:
    """The files of a CGMES model in a folder, as one archive."""
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".xml", ".zip") and path.is_file())
    if not files:
        raise InputError(f"{folder} is a folder, with no CGMES files in it. Name a grid file.")
    check_size(str(folder), sum(path.stat().st_size for path in files), limits.GRID_BYTES)
    return _archive([(path.name, read_bytes(path, limits.GRID_BYTES)) for path in files])


def _archive(members: list[tuple[str, bytes]]) -> bytes:
    buffer = BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


def _flat_archive(content: bytes, where: str, notes: list[str]) -> bytes:
    """The XML files of an archive, out of its folders and of the archives in it, in which profiles often come."""
    files, room = [], limits.GRID_BYTES
    for name, member in _members(content, where, room):
        for inner, text in _members(member, where, room) if name.lower().endswith(".zip") else [(name, member)]:
            room -= len(text)
            files.append(_as_utf8(text, f"{where}: {quoted(inner)}", notes))
    if not files:
        raise InputError(f"{where} holds no CGMES files. If it holds a case in another format, unpack it.")
    return _archive([(f"case_{number}.xml", text) for number, text in enumerate(files)])


def _as_utf8(content: bytes, where: str, notes: list[str]) -> bytes:
    """pypowsybl passes over a file in a code page, or with a broken start, and reads the model without it."""
    declared = _ENCODING.match(content)
    encoding = declared[1].decode() if declared else "utf-8"
    if not encoding.lower().startswith("utf"):
        try:
            content = content.decode(encoding).encode()
        except (LookupError, UnicodeError):
            raise InputError(f"{where} cannot be read as {encoding}, which it declares. Save it as UTF-8.") from None
    text, guessed = decode(content, where)
    if guessed:
        notes.append(f"{where}: {CODE_PAGE_NOTE}")
    if _OUTSIDE_ENTITY.search(text):
        raise InputError(f"{where} refers to an external XML entity, which is not read.")
    if old := _DECLARATION.match(text):
        text = '<?xml version="1.0" encoding="UTF-8"?>' + text[old.end() :]
    content = text.encode()
    try:
        expat.ParserCreate().Parse(content, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{where}, line {error.lineno}: not valid XML ({cause}). Is the file cut short?") from None
    return content


def _members(content: bytes, where: str, room: int) -> list[tuple[str, bytes]]:
    names = [name for name in check_archive(content, where, room) if name.lower().endswith((".xml", ".zip"))]
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            # macOS adds a hidden twin of each file.
            return [(name, archive.read(name)) for name in names if not Path(name).name.startswith("._")]
    except Exception as error:  # zipfile passes on whatever its decompressors raise
        raise InputError(f"{where} is damaged, or has a password: {plain(error)}") from error
