"""A Pyomo instance as a nonlinear program: compiled once, with its bounds and parameters read for each solve."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core.base.component import ActiveComponent

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.terms import Leaves, Terms, Unsupported

if TYPE_CHECKING:
    from pyomo_stress.solvers.nlp.functions import Functions

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
FEASIBLE = 1e-7
_DEEPEST = 100_000


@dataclass(frozen=True)
class Numbers:
    """What an instance holds at one moment."""

    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    parameters: Array

    def rows_hold(self, rows: Array, tolerance: float = FEASIBLE) -> Array:
        return np.isfinite(rows) & (rows >= self.row_lower - tolerance) & (rows <= self.row_upper + tolerance)

    def admit(self, x: Array, rows: Array, tolerance: float = FEASIBLE) -> bool:
        inside = (x >= self.lower - tolerance) & (x <= self.upper + tolerance)
        return bool(inside.all() and self.rows_hold(rows, tolerance).all())


class Program:
    """Minimise ``sense`` × the objective. Mutable Params and fixed variables are parameters."""

    def __init__(self, instance: Any, *, whole: bool = True) -> None:
        """Unless it must be the ``whole`` instance, SOS and the like are left out, and an external function is NaN."""
        self.instance, self._whole, self._opaque = instance, whole, False
        if whole:
            _refuse_other_components(instance)
        self.objective, self.sense = _goal(instance)
        self.constraints = list(instance.component_data_objects(pyo.Constraint, active=True))
        self.rows = {id(constraint): row for row, constraint in enumerate(self.constraints)}
        self._relations = [constraint.expr for constraint in self.constraints]
        variables, parameters = Leaves(), Leaves()
        self.objective_terms, self.row_terms = Terms(variables, parameters), Terms(variables, parameters)
        self._limits = np.tile([-math.inf, math.inf], (len(self.constraints), 1))
        self._moving_limits: list[tuple[int, int, Any]] = []
        with _deep_recursion(), PauseGC():
            for row, constraint in enumerate(self.constraints):
                lower, body, upper = constraint.to_bounded_expression()
                self._add_row(self.row_terms, body, 1, constraint)
                for side, limit in enumerate((lower, upper)):
                    if type(limit) not in native_types:
                        self._moving_limits.append((row, side, limit))
                    elif limit is not None:
                        self._limits[row, side] = limit
            self._add_row(self.objective_terms, self.objective, self.sense, "The objective")
        self.variables, self.columns, self._parameters = variables.items, variables.places, parameters.items

    def _add_row(self, terms: Terms, expression: Any, weight: int, owner: Any) -> None:
        try:
            terms.add_row(expression, weight)
        except Unsupported as name:
            if self._whole:
                raise InputError(f"{owner} calls the external function {name}, which this solver lacks.") from None
            terms.constants[-1], self._opaque = math.nan, True

    @cached_property
    def functions(self) -> Functions:
        from pyomo_stress.solvers.nlp.functions import Functions  # casadi takes a third of a second to import

        return Functions(self.objective_terms, self.row_terms)

    @cached_property
    def linear(self) -> bool:
        return not (self._opaque or self.objective_terms.nonlinear_rows() or self.row_terms.nonlinear_rows())

    def refuse_integers(self, solver: str) -> None:
        if (integer := self.integer).any():
            raise InputError(
                f"{solver} solves continuous models only, and {self.variables[integer.argmax()]} is an integer."
            )

    @property
    def integer(self) -> Array:
        return np.array([not (variable.fixed or variable.is_continuous()) for variable in self.variables], dtype=bool)

    def active_rows(self) -> Array | None:
        """A mask of the rows that still count, or None if the instance has outgrown this program."""
        goal = _goal(self.instance)
        freed = any(item.is_variable_type() and not item.fixed for item in self._parameters)
        if goal[0] is not self.objective or goal[1] != self.sense or freed:
            return None
        active = np.zeros(len(self.constraints), dtype=bool)
        for constraint in self.instance.component_data_objects(pyo.Constraint, active=True):
            row = self.rows.get(id(constraint))
            if row is None or constraint.expr is not self._relations[row]:
                return None
            active[row] = True
        return active

    def numbers(self, active: Array | None = None) -> Numbers:
        start = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        given = [(item.value, item.value) if item.fixed else item.bounds for item in self.variables]
        lower = np.array([-math.inf if low is None else low for low, _ in given], dtype=float)
        upper = np.array([math.inf if high is None else high for _, high in given], dtype=float)
        limits = self._limits.copy()
        for row, side, limit in self._moving_limits:
            limits[row, side] = limit()
        if active is not None:
            limits[~active] = -math.inf, math.inf
        parameters = np.array([item(exception=False) for item in self._parameters], dtype=float)
        for faulty, among in (
            (np.isnan(lower) | np.isnan(upper), self.variables),
            (np.isnan(limits).any(axis=1), self.constraints),
            (np.isnan(parameters), self._parameters),
        ):
            if faulty.any():
                raise InputError(f"{among[faulty.argmax()]} has a number that is missing or NaN.")
        start = np.clip(np.where(np.isfinite(start), start, 0.0), lower, upper)
        return Numbers(start, lower, upper, limits[:, 0].copy(), limits[:, 1].copy(), parameters)

    def evaluate(self, x: Array, numbers: Numbers) -> tuple[float, Array]:
        """The objective and the rows."""
        objective, rows = self.functions.nlp(x, numbers.parameters)
        return float(objective), rows.full().ravel()

    def load(self, point: Array) -> None:
        for variable, value in zip(self.variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def _goal(instance: Any) -> tuple[Any, int]:
    objectives = list(instance.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(f"Only one objective may be active, but {objectives[0]} and {objectives[1]} both are.")
    return (objectives[0].expr, int(objectives[0].sense)) if objectives else (0, 1)


def _refuse_other_components(instance: Any) -> None:
    """Disjunctions, SOS and the like would otherwise be left out in silence."""
    for kind in instance.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in instance.component_data_objects(kind, active=True):
                raise InputError(f"This solver cannot take {component}, a {kind.__name__}. Write it as constraints.")


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """An expression built in a loop can be thousands of levels deep. Calls within Python use no C stack."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)
