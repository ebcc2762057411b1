"""What is asked of any instance that a user hands in."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.errors import InputError, SolverError
from pyomo_stress.methods.dispatch.point import RESIDUAL


def objective_of(instance: Any) -> Any:
    objectives = list(instance.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The instance must have one active objective, and it has {len(objectives)}.")
    return objectives[0]


def is_linear(expression: Any) -> bool:
    return isinstance(expression, int | float) or expression.polynomial_degree() in (0, 1)


@contextmanager
def integers_fixed(instance: Any) -> Iterator[None]:
    free = [
        v for v in instance.component_data_objects(pyo.Var) if v.is_integer() and not v.fixed and v.value is not None
    ]
    for variable in free:
        variable.fix(round(variable.value))
    try:
        yield
    finally:
        for variable in free:
            variable.unfix()


def check_constraints(instance: Any) -> None:
    for row in instance.component_data_objects(pyo.Constraint, active=True):
        value = pyo.value(row.body, exception=False)
        if value is None:  # its variables have only zero coefficients
            continue
        low, high = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
        if not max(low - value, value - high) <= 10 * RESIDUAL * max(1, abs(value)):
            raise SolverError(f"The solver's point breaks the constraint {row.name}, so it was not used.")
