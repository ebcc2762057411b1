"""Numbers as people and spreadsheets write them. One that could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np

from pyomo_stress.files.text import quoted

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{{0,2}}(?P<group>[{}' ’])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
_WITH_MARK = {
    mark: re.compile(rf"[+-]?(?:(?:[0-9]+|{_GROUPED.format(other)})(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark, other in (".,", ",.")
}
_TO_ASCII = str.maketrans("−–‐‑‒－＋．０１２３４５６７８９", "------+.0123456789")
_INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)


def readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that makes it a number."""
    # Not NFKC, which would read 10² as 102.
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in text) if not text.isascii() else text
    text = text.translate(_TO_ASCII).strip()
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(_WITH_MARK, -math.inf if text[0] == "-" else math.inf)
    return {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _WITH_MARK.items()
        if pattern.fullmatch(text)
    }


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The mark that settles 1,234 and 1.234, from the table's other numbers.

    None if nothing shows it; "" if the table uses both.
    """
    read = map(readings, {cell for cell in cells if isinstance(cell, str)})
    shown = {next(iter(values)) for values in read if len(values) == 1}
    if shown:
        return shown.pop() if len(shown) == 1 else ""
    return None


def to_number(cell: object, mark: str | None, delimiter: str) -> float:
    """Raises ValueError with the end of a sentence about the cell."""
    if isinstance(cell, Real) and not isinstance(cell, bool | np.bool_):
        if math.isnan(cell):
            raise ValueError("is NaN")
        return float(cell)
    values = readings(str(cell))
    if not values:
        raise ValueError("is NaN" if str(cell).strip().lower() == "nan" else f"is {quoted(cell)}, not a number")
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    own = "," if "," in str(cell) else "."
    # A mark is taken as decimal when the table, or the custom of its delimiter, agrees. Thousands are never assumed.
    if mark == own or (mark is None and (own == ",") == (delimiter == ";")):
        return values[own]
    small, large = sorted(values.values(), key=abs)
    raise ValueError(
        f"is {quoted(cell)}, which could be {small:g} or {large:g}: "
        f"write {str(cell).strip()}0 for the first or {large:.0f} for the second"
    )
