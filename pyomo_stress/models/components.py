"""What every model and its data are written with."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.grid.model import Array

Model = Any  # Pyomo models take their components as attributes, which no type describes
Data = dict[str, Mapping[Any, Any]]


def each(rule: Callable[[Model, Any], Any]) -> Callable[..., Any]:
    """Let a rule take its index whole, be it a label or a (state, label) pair, which Pyomo would unpack."""
    return lambda m, *index: rule(m, index[0] if len(index) == 1 else index)


def by_key(keys: Sequence[Any], **columns: Array) -> Data:
    return {name: dict(zip(keys, column.tolist(), strict=True)) for name, column in columns.items()}


@cache
def built(model: Callable[..., pyo.AbstractModel], **form: Any) -> pyo.AbstractModel:
    return model(**form)


def nothing(*_: Any) -> tuple[()]:
    """The default of a Param that lists what few of its indices have. Pyomo would index a plain tuple."""
    return ()
