"""Values as MATLAB source, which reads back exactly. Text can never become code."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_stress.files.matlab.arrays import Value
from pyomo_stress.files.text import plain

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_LONGEST_NAME = 63


def function_name(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return (name if _NAME.fullmatch(name) else f"case_{name}")[:_LONGEST_NAME]


def comment(text: str) -> str:
    return f"% {plain(text)}".rstrip()


def assignments(target: str, value: Value) -> Iterator[str]:
    """The lines that set ``target``. There are none for a value that MATLAB source cannot hold."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if isinstance(name, str) and _NAME.fullmatch(name):
                yield from assignments(f"{target}.{name}", inner)
    elif isinstance(value, str | int | float):
        yield f"{target} = {_element(value)};"
    elif isinstance(value, np.ndarray | list | tuple):
        table = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
        is_cell = table.dtype.kind in "OU"
        if table.ndim > 2 or not (is_cell or table.dtype.kind in "biuf"):
            return
        if table.size == 1 and not is_cell:
            yield f"{target} = {_element(table.item())};"
            return
        yield f"{target} = {'{' if is_cell else '['}"
        for row in (table[:, None] if table.ndim == 1 else np.atleast_2d(table)).tolist():
            yield "\t" + "\t".join(map(_element, row)) + ";"
        yield "};" if is_cell else "];"


def _element(value: Value) -> str:
    if isinstance(value, str):
        return "'{}'".format(plain(value).replace("'", "''"))
    if isinstance(value, int | float | np.integer | np.floating):
        return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 2:
        return "[{}]".format("; ".join(" ".join(map(_element, row)) for row in value.tolist()))
    return "[]"
