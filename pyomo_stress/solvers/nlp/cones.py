"""The quadratic rows and objective of a Program, recognised as second-order cones and sums of squares."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as tree

from pyomo_stress.errors import InputError
from pyomo_stress.solvers.nlp.program import Program
from pyomo_stress.solvers.nlp.terms import Terms

_FORMS = "a sum of squares at most a linear expression, a square, or a product of two nonnegative variables"


@dataclass
class _Quadratic:
    """Σ weight × left × right + the rest. A weight may hold mutable Params, as long as it keeps its sign."""

    products: list[tuple[Any, Any, Any]] = field(default_factory=list)
    rest: list[Any] = field(default_factory=list)

    def add(self, node: Any, weight: Any) -> None:
        if _is_constant(node) or not node.is_expression_type():
            self.rest.append(weight * node)
        elif node.is_named_expression_type():
            self.add(node.expr, weight)
        elif isinstance(node, tree.SumExpression):
            for part in node.args:
                self.add(part, weight)
        elif isinstance(node, tree.NegationExpression):
            self.add(node.args[0], -weight)
        elif isinstance(node, tree.DivisionExpression) and _is_constant(node.args[1]):
            self.add(node.args[0], weight / node.args[1])
        elif isinstance(node, tree.PowExpression) and type(node.args[1]) in native_types and node.args[1] == 2:
            self.products.append((weight, node.args[0], node.args[0]))
        elif isinstance(node, tree.ProductExpression):
            left, right = sorted(node.args, key=lambda part: not _is_constant(part))
            if _is_constant(left):
                self.add(right, weight * left)
            else:
                (one, left), (other, right) = (
                    part.args if isinstance(part, tree.MonomialTermExpression) else (1, part) for part in node.args
                )
                self.products.append((weight * one * other, left, right))
        else:
            self.rest.append(weight * node)


class Cones:
    """``entries`` has the linear expressions that make up each cone in turn: its head, then what the head bounds.

    ``squares`` has those whose squares are summed in the objective.
    """

    def __init__(self, program: Program) -> None:
        leaves = program.row_terms.variables, program.row_terms.parameters
        self.entries, self.squares = Terms(*leaves), Terms(*leaves)
        self.rows, self.sizes = program.row_terms.nonlinear_rows(), list[int]()
        self.signed: list[tuple[int, int]] = []  # a cone, and the column of a variable that must not be negative in it
        owners = []
        for row in self.rows:
            before = len(self.entries.constants)
            self._add_cone(program.constraints[row], program)
            self.sizes.append(len(self.entries.constants) - before)
            owners += [program.constraints[row]] * self.sizes[-1]
        if faulty := self.entries.nonlinear_rows():
            raise no_cone(owners[faulty[0]])
        if program.objective_terms.nonlinear_rows():
            self._add_objective(program)

    def _add_cone(self, constraint: Any, program: Program) -> None:
        lower, body, upper = constraint.to_bounded_expression()
        if (lower is None) == (upper is None):
            raise no_cone(constraint)
        form, (sign, limit) = _Quadratic(), ((1, upper) if lower is None else (-1, lower))
        form.add(body, sign)
        squares = [(weight, left) for weight, left, right in form.products if left is right and pyo.value(weight) >= 0]
        others = [term for term in form.products if term[1] is not term[2] or pyo.value(term[0]) < 0]
        room = sign * limit - sum(form.rest)
        one, other = room, 1
        if others:
            weight, left, right = others[0]
            plain = left.is_variable_type() and right.is_variable_type()
            if len(others) > 1 or pyo.value(weight) > 0 or not plain or not _is_constant(room) or pyo.value(room) > 0:
                raise no_cone(constraint)
            if type(room) not in native_types or room:
                squares.append((-room, 1))
            self.signed += [(len(self.sizes), program.columns[id(variable)]) for variable in (left, right)]
            one, other = -weight * left, right
        for side in (1, -1):  # Σ x² ≤ u v is ‖(u − v, 2 x)‖ ≤ u + v
            self.entries.add_row(one)
            self.entries.add_to_row(other, side)
        for weight, base in squares:
            self.entries.add_row(_root(weight) * base, 2)

    def _add_objective(self, program: Program) -> None:
        form = _Quadratic()
        form.add(program.objective, program.sense)
        rest = Terms(self.squares.variables, self.squares.parameters)
        rest.add_row(sum(form.rest))
        convex = all(left is right and pyo.value(weight) >= 0 for weight, left, right in form.products)
        for weight, base, _ in form.products if convex else ():
            self.squares.add_row(_root(weight) * base)
        if not convex or rest.nonlinear_rows() or self.squares.nonlinear_rows():
            raise InputError("The objective of a cone program is linear, or a sum of squares that is minimised.")


def no_cone(constraint: Any) -> InputError:
    return InputError(f"{constraint} is neither linear nor a second-order cone: write it as {_FORMS}.")


def _is_constant(node: Any) -> bool:
    if type(node) in native_types or not node.is_potentially_variable():
        return True
    return node.is_variable_type() and node.fixed


def _root(weight: Any) -> Any:
    return math.sqrt(weight) if type(weight) in native_types else pyo.sqrt(weight)
