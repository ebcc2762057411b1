"""From the text of a flag to the Python argument of the same name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo_stress.errors import InputError

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"(?<![0-9.])[0-9]+,0[0-9]")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_MOST_COUNTS = 10_000


def items(flag: str, given: str | Sequence[str]) -> list[str]:
    """A list with commas, or the same flag several times. The name of a file is never split."""
    texts = [given] if isinstance(given, str) else given
    found = [item.strip() for text in texts for item in ([text] if _exists(text) else text.split(",")) if item.strip()]
    if not found:
        raise InputError(f"{flag} is empty.")
    return found


def numbers(flag: str, given: str | Sequence[str], example: str) -> list[float]:
    texts = _without_decimal_comma(flag, given)
    if wrong := [text for text in texts if not _NUMBER.fullmatch(text)]:
        raise InputError(f"{flag} takes {example}, not {wrong[0]!r}.")
    return [float(text) for text in texts]


def _without_decimal_comma(flag: str, given: str | Sequence[str]) -> list[str]:
    """0,05 would otherwise pass for the pair 0 and 5."""
    for text in [given] if isinstance(given, str) else given:
        if _DECIMAL_COMMA.search(text) and not _exists(text):
            raise InputError(f"{flag} {text}: a comma separates numbers here, so write decimals with a point.")
    return items(flag, given)


def one_or_pair(flag: str, text: str | None, example: str) -> float | tuple[float, float] | None:
    if text is None:
        return None
    values = numbers(flag, text, example)
    if len(values) > 2:
        raise InputError(f"{flag} takes {example}, not {text!r}.")
    return values[0] if len(values) == 1 else (values[0], values[1])


def band(flag: str, text: str | None) -> Any:
    if text is not None and not _NUMBER.fullmatch(text) and _is_table(text):
        return text
    return one_or_pair(flag, text, "a width such as 0.05, limits such as 0.95,1.05, or a table file")


def buses(flag: str, text: str | None) -> str | list[str] | None:
    """A table file, or labels and names, which the grid will tell apart."""
    if text is None or (not _NUMBER.fullmatch(text) and _is_table(text)):
        return text
    return items(flag, text)


def candidates(text: str | None) -> str | list[str] | None:
    return [] if text is not None and text.strip().lower() == "none" else buses("--candidates", text)


def controls(given: Sequence[str] | None) -> str | list[str] | None:
    """A table file, or kinds of equipment, in which a hyphen serves as in the flags' names."""
    if not given:
        return None
    if len(given) == 1 and _is_table(given[0]):
        return given[0]
    return [item.replace("-", "_") for item in items("--controls", given)]


def scenarios(given: Sequence[str] | None) -> Any:
    if not given:
        return None
    found = [float(item) if _NUMBER.fullmatch(item) else item for item in _without_decimal_comma("--scenarios", given)]
    return found[0] if len(found) == 1 and isinstance(found[0], str) else found


def contingencies(given: Sequence[str] | None) -> str | list[str] | None:
    if not given:
        return None
    found = items("--contingencies", given)
    return found[0] if len(found) == 1 else found


def counts(flag: str, text: str) -> list[int]:
    """Whole numbers and ranges, such as 1-4,8,12, or 10-50:10 for every tenth."""
    found: list[int] = []
    for item in items(flag, text):
        match = re.fullmatch(r"([0-9]{1,9})(?:\s*(?:-|–|\.\.)\s*([0-9]{1,9})(?::([1-9][0-9]{0,8}))?)?", item)
        if not match:
            raise InputError(f"{flag} takes whole numbers and ranges, such as 1-12 or 1,3,5 or 10-50:10, not {item!r}.")
        span = range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
        if not span:
            raise InputError(f"{flag} {item} runs backwards: write {match[2]}-{match[1]}.")
        if len(found) + len(span) > _MOST_COUNTS:
            raise InputError(f"{flag} {text} asks for more than {_MOST_COUNTS:,} plans.")
        found += span
    return found


def assignments(flag: str, given: Sequence[str]) -> dict[str, str]:
    found = {}
    for text in given:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        found[name] = value
    return found


def solver_options(given: Sequence[str] | None) -> dict[str, Any] | None:
    return {name: _typed(value) for name, value in assignments("--solver-option", given).items()} if given else None


def _typed(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return text


def _is_table(text: str) -> bool:
    """A misspelt file is still meant as a file, and its reader says that it is missing."""
    return _exists(text) or text.lower().endswith(_TABLES)


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file()
    except (OSError, ValueError, RuntimeError):
        return False
