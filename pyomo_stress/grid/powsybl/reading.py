"""Hand a file to pypowsybl, and pass on what it would only log."""

import logging
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.parsers import expat

from pyomo_stress.errors import InputError, counted, listing
from pyomo_stress.files import limits
from pyomo_stress.files.text import CODE_PAGE_NOTE, check_archive, check_size, decode, plain, quoted, read_bytes
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.powsybl.network import grid_from_powsybl

_ROUTINE = re.compile(r"Data extension is empty|Location of boundaries|.* any Country enum")
_OUTSIDE_ENTITY = re.compile(r"<!(?:DOCTYPE|ENTITY)\s[^>\[]{0,400}?\b(?:SYSTEM|PUBLIC)\b")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>")
_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*\bencoding\s*=\s*["']([\w.-]+)""")


def read_with_powsybl(content: bytes, path: Path, extension: str) -> Grid:
    """``extension`` is the one by which pypowsybl knows the format."""
    where, notes = plain(path.name), list[str]()
    with _log() as messages, tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # pypowsybl 1.17 renames the columns of voltage control, and warns on each table that still has the old ones.
        # They are the only ones that 1.16 knows, and a user can do nothing about the warning.
        warnings.filterwarnings("ignore", 'Column ".*deprecated', DeprecationWarning)
        powsybl, file = _pypowsybl(where), Path(folder, f"case{extension}")
        if extension != ".biidm":
            prepared = {".zip": _flat_archive, ".xiidm": _as_utf8}.get(extension, _as_text)
            content = prepared(content, where, notes)
        file.write_bytes(content)
        del messages[:]
        try:
            network = powsybl.network.load(file)
            if remarks := _remarks(messages):
                notes.append(f"pypowsybl made {counted(len(remarks), 'remark')}: {listing(map(repr, remarks), 3)}.")
            return grid_from_powsybl(network, plain(path.stem), notes)
        except powsybl.PyPowsyblError as error:
            raise InputError(_explained(error, messages, where)) from error


def _as_text(content: bytes, where: str, notes: list[str]) -> bytes:
    text, guessed = decode(content, where)
    notes += [CODE_PAGE_NOTE] * guessed
    return text.encode()


def _pypowsybl(where: str) -> Any:
    try:
        import pypowsybl
    except ImportError:
        raise InputError(f"{where}: this format needs an extra: pip install 'pyomo-stress[powsybl]'.") from None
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


def _explained(error: Exception, messages: list[str], where: str) -> str:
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
