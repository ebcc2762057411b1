"""Amounts of money as people type them: $100, 1 200 €, EUR 1.5k, $20/MVAr."""

import re
import unicodedata
from typing import NamedTuple

from pyomo_stress.files.numerals import readings, to_number

_SYMBOLS = {"EUR": "€", "USD": "$", "US$": "$", "GBP": "£", "JPY": "¥", "INR": "₹", "EURO": "€", "EUROS": "€"}
CODES = (
    *_SYMBOLS,
    *[
        "AUD",
        "BRL",
        "CAD",
        "CHF",
        "CNY",
        "CZK",
        "DKK",
        "HUF",
        "KRW",
        "MXN",
        "NOK",
        "NZD",
        "PLN",
        "RMB",
        "SEK",
        "TRY",
        "ZAR",
    ],
)
_WORDS = (*CODES, "KR", "ZŁ", "KČ", "RS", "A$", "C$", "R$", "AU$", "CA$", "NZ$")
_MULTIPLES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6}
_GROUPED_BY_COMMAS = "$£¥₹"
_AMOUNT = re.compile(
    r"(?P<sign>[-−]?)(?P<before>[^\d.,+−-]*\.?\s|[^\d.,+−-]*)(?P<figure>[-−+]?[.,]?\d(?:[\d.,'’\s]*\d)?)(?:[.,][-–])?(?P<after>[^\d]*)"
)


class Amount(NamedTuple):
    figure: object
    currency: str = ""
    multiple: float = 1.0


def amount_in(cell: object) -> Amount:
    """A cell that is no figure with a currency or a multiple is left as it is."""
    match = isinstance(cell, str) and _AMOUNT.fullmatch(re.sub(r"(?i)(?:/|per)\s*mvar$", "", cell.strip()[:100]))
    if not match:
        return Amount(cell)
    before, after = (match[side].strip().rstrip(".") for side in ("before", "after"))
    for multiple, unit in (("", after), (after[:1], after[1:].strip())):
        named = {currency(text) for text in (before, unit) if text}
        if multiple in _MULTIPLES and "" not in named and len(named) < 2:
            return Amount(match["sign"] + match["figure"], "".join(named), _MULTIPLES[multiple])
    return Amount(cell)


def currency(text: str) -> str:
    """One name for each currency, and nothing for other text."""
    if len(text) == 1 and unicodedata.category(text) == "Sc":
        return unicodedata.normalize("NFKC", text)
    return _SYMBOLS.get(text.upper(), text.upper()) if text.upper() in _WORDS else ""


def to_money(amount: Amount, mark: str | None, delimiter: str) -> float:
    """As ``to_number``. But prices do not have three decimals, so $1,200 is in thousands unless the table objects."""
    values = readings(str(amount.figure))
    if amount.currency and amount.multiple == 1 and len(set(values.values())) == 2:
        own = "," if "," in str(amount.figure) else "."
        custom = "," if delimiter == ";" and amount.currency not in _GROUPED_BY_COMMAS else "."
        decimal = custom if mark is None else mark
        if decimal and decimal != own:
            return values[decimal]
        mark = mark or ""
    return to_number(amount.figure, mark, delimiter) * amount.multiple
