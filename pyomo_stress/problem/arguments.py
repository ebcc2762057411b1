"""Checks of the numbers that users pass."""

import math
from numbers import Real
from os import PathLike

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_table(value: object) -> bool:
    return isinstance(value, str | PathLike | pd.DataFrame)


def number(name: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if getattr(value, "shape", None) == ():  # a figure taken from a result
        value = np.asarray(value).item()
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if value < 0 or (positive and value == 0):
        raise InputError(f"{name} must be {'above zero' if positive else 'zero or more'}, not {float(value):g}.")
    return float(value)


def count(name: str, value: object) -> int:
    amount = number(name, value)
    if not amount.is_integer():
        raise InputError(f"{name} must be a whole number, not {amount:g}.")
    return int(amount)


def pair(name: str, value: object) -> tuple[float, float]:
    items = list(value) if isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1 else []  # type: ignore[call-overload]
    if len(items) != 2 or not all(is_number(item) and math.isfinite(item) for item in items):
        raise InputError(f"{name} must be one finite number or a (min, max) pair of them, not {value!r}.")
    return float(items[0]), float(items[1])


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
