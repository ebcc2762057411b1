"""A linear program's bound from any multipliers, which holds however early the solver stopped."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.program import Numbers, Program

_ROUNDING = 1e-7  # of a reduced cost, relative to the terms that cancel in it
_ZERO = 1e-9


def dual_bound(program: Program, numbers: Numbers, x: Array, multipliers: Array) -> float:
    """The least value of the Lagrangian within the variables' bounds. NaN if it has none, or the program is no LP.

    A multiplier is positive on a row's upper limit.
    """
    if not program.linear:
        return math.nan
    derivatives = program.functions.derivatives
    objective, rows = program.evaluate(x, numbers)
    costs = derivatives["grad_f"](x, numbers.parameters)[1].full().ravel()
    matrix = derivatives["jac_g"](x, numbers.parameters)[1].sparse()
    limit = np.where(multipliers > 0, numbers.row_upper, numbers.row_lower)
    multipliers, limit = np.where(np.isinf(limit), 0, multipliers), np.where(np.isinf(limit), 0, limit)
    reduced = costs + matrix.T @ multipliers
    counts = np.abs(reduced) > _ROUNDING * (abs(matrix).T @ np.abs(multipliers)) + _ZERO
    furthest = np.where(reduced > 0, numbers.lower, numbers.upper)
    bound = objective + multipliers @ (rows - limit) + reduced[counts] @ (furthest - x)[counts]
    return program.sense * float(bound) if math.isfinite(bound) else math.nan


@contextmanager
def importing_duals(instance: Any, *, wanted: bool) -> Iterator[Mapping[Any, float]]:
    """The suffix into which Pyomo loads multipliers. It is lent to an instance that has none."""
    own = instance.component("dual")
    if own is not None or not wanted:
        yield own if isinstance(own, pyo.Suffix) else {}
        return
    instance.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        yield instance.dual
    finally:
        instance.del_component("dual")
