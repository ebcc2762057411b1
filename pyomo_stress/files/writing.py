"""Writing a file all at once, and never over an input."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from pyomo_stress.errors import InputError

_inputs: set[Path] = set()


def protect_input(path: str | PathLike[str]) -> None:
    """Remember that this process has read ``path``, so that no result replaces it."""
    _inputs.add(Path(os.path.realpath(Path(path).expanduser())))


def check_writable(path: str | PathLike[str]) -> Path:
    """Raise the InputError that writing would raise, before any long work. Returns the file that would be written."""
    try:
        # Resolved, so that a link stays a link and the file it names gets the new content.
        target = Path(os.path.realpath(Path(path).expanduser()))
        reason = _obstacle(target)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
    if reason:
        raise InputError(f"Cannot write {path}: {reason}.")
    return target


def _obstacle(target: Path) -> str | None:
    if target.is_dir():
        return "it is a folder"
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}"
    exists = target.exists()
    if exists and not target.is_file():
        return "it is not a regular file"
    if exists and any(_same_file(target, known) for known in tuple(_inputs)):
        return "it was read as an input, and an input is never overwritten. Choose another name"
    if not os.access(target.parent, os.W_OK | os.X_OK) or (exists and not os.access(target, os.W_OK)):
        return "permission denied"
    return None


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


@contextmanager
def atomic_write(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces ``path`` if the block succeeds."""
    target = check_writable(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
