"""``Advice`` in the command line's words."""

import shlex
from typing import Any

from pyomo_stress.advice import Advice, figures

_SPELT_OTHERWISE = {"grid": "CASE", "solver_options": "--solver-option"}


def in_flags(advice: Advice) -> str:
    flag, value = _SPELT_OTHERWISE.get(advice.argument, "--" + advice.argument.replace("_", "-")), advice.value
    if value is ... or value is True:
        return flag
    if value is None or value is False:
        return f"no {flag}"
    if isinstance(value, dict):
        return " ".join(f"{flag} {shlex.quote(f'{name}={figures(item)}')}" for name, item in value.items())
    items = value if isinstance(value, tuple | list) else [value]
    return f"{flag} {shlex.quote(','.join(map(_item, items))) if items else 'none'}"


def _item(item: Any) -> str:
    """A pair inside a list is a branch's two buses."""
    return "-".join(map(str, item)) if isinstance(item, tuple | list) else figures(item)
