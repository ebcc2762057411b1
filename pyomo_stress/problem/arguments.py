"""Checks of the numbers that users pass."""

import math
from numbers import Real
from os import PathLike

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError
from pyomo_stress.options import QLimits


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_table(value: object) -> bool:
    return isinstance(value, str | PathLike | pd.DataFrame)


def number(name: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if getattr(value, "shape", None) == ():  # a figure taken from a result
        value = np.asarray(value).item()
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{_shown(name)} must be a finite number, not {value!r}.")
    if value < 0 or (positive and value == 0):
        raise InputError(
            f"{_shown(name)} must be {'above zero' if positive else 'zero or more'}, not {float(value):g}."
        )
    return float(value)


def count(name: str, value: object) -> int:
    amount = number(name, value)
    if not amount.is_integer():
        raise InputError(f"{_shown(name)} must be a whole number, not {amount:g}.")
    return int(amount)


def pair(name: str, value: object) -> tuple[float, float]:
    items = list(value) if isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1 else []  # type: ignore[call-overload]
    if len(items) != 2 or not all(is_number(item) and math.isfinite(item) for item in items):
        raise InputError(f"{_shown(name)} must be one finite number or a (min, max) pair of them, not {value!r}.")
    return float(items[0]), float(items[1])


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{_shown(name)} must be True or False, not {value!r}.")
    return bool(value)


def generator_rule(value: object) -> QLimits:
    """The argument ``q_limits``."""
    if isinstance(value, str) and value.strip().lower() == "matpower":
        return "matpower"
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{Advice('q_limits')} must be True or False, or 'matpower', not {value!r}.")
    return bool(value)


def load_factor(name: str, value: object) -> float | None:
    """A requirement on the nose."""
    if value is None:
        return None
    if (factor := number(name, value)) < 1:
        raise InputError(
            f"{Advice(name)} is a multiple of the load, 1 or more, not {factor:g}. A margin of 5% is "
            f"{Advice(name, 1.05)}."
        )
    return factor


def _shown(name: str) -> str:
    """``name`` is an argument's, or a phrase."""
    return str(Advice(name)) if name.isidentifier() else name
