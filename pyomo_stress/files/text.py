"""From a path to text, whatever its encoding, and from text to the terminal."""

import codecs
import re
import stat
import zipfile
from io import BytesIO
from pathlib import Path

from pyomo_stress.errors import InputError
from pyomo_stress.files.writing import protect_input

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
CODE_PAGE_NOTE = "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
_ESCAPE_SEQUENCE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Where a spreadsheet would start to calculate. A European one begins a new cell at a semicolon, even in quotes.
_FORMULA = r"(?=\s*[=+\-@＝＋－＠])"
_BREAK = re.compile("[\t\n\r\u2028\u2029]+")


def plain(text: object) -> str:
    """One line of text without the escape sequences and control characters that a terminal would obey."""
    return _CONTROL.sub("", _BREAK.sub(" ", _ESCAPE_SEQUENCE.sub("", str(text))))


def defused(text: str) -> str:
    """Text for a CSV cell, with the apostrophe by which a spreadsheet knows it from a formula."""
    return re.sub(f"(^|;){_FORMULA}", r"\1'", text)


def as_typed(cell: str) -> str:
    """The inverse of ``defused``."""
    return re.sub(f"(^|;)'{_FORMULA}", r"\1", cell) if "'" in cell else cell


def quoted(text: object, most: int = 60) -> str:
    """A piece of a user's file, fit to be shown in a message."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[:most] + "...")


def read_bytes(path: Path, limit: int) -> bytes:
    """An input file's content. From now on this process will not overwrite it."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file.")
        check_size(str(path), status.st_size, limit)
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
    if not content:
        raise InputError(f"{path} is empty.")
    protect_input(path)
    return content


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{what} is too large: {size / 2**20:,.0f} MB, and the limit is {limit / 2**20:,.0f} MB.")


def check_archive(content: bytes, where: str, limit: int) -> list[str]:
    """The names in a zip archive (an .xlsx file is one), after a check of the size it unpacks to."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError) as error:
        raise InputError(f"{where} is damaged, or is not the kind of file that its extension says.") from error
    check_size(f"{where}, unpacked,", sum(member.file_size for member in members), limit)
    return [member.filename for member in members]


def decode(content: bytes, where: str) -> tuple[str, bool]:
    """The text, with ``\\n`` line ends, and whether its code page had to be guessed."""
    encoding, guessed = _wide_encoding(content), False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{where} is damaged: it starts as {encoding.upper()} text and breaks off.") from error
        # Byte by byte, as a file that was edited in two programs can be UTF-8 in part.
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    # DOS programs end a file with Ctrl-Z, and some exports pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{where} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
