"""Split Pyomo expressions into a linear part and nonlinear terms, and group the terms by shape.

A *shape* is a term in postfix notation with its leaves left open. Its tokens are the number of a variable within the
term, ``NUMBER``, ``PARAMETER``, or an operation as (name, detail). All of a grid's flows have a handful of shapes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as tree

NUMBER, PARAMETER = "number", "parameter"
Shape = tuple[Any, ...]
Factors = tuple[tuple[Any, tuple[str, int]], ...]  # what a term is still to be multiplied or divided by

_TIMES, _OVER, _MINUS = ("product", 2), ("division", 2), ("negation", 1)
# A product with a longer sum is multiplied out, or else each length of sum would be a shape of its own.
_SHORT_SUM = 4
_OPERATIONS = {
    tree.SumExpression: "sum",
    tree.ProductExpression: "product",
    tree.DivisionExpression: "division",
    tree.NegationExpression: "negation",
    tree.PowExpression: "power",
    tree.UnaryFunctionExpression: "function",
    tree.Expr_ifExpression: "if",
    tree.numeric_expr.MaxExpression: "max",
    tree.numeric_expr.MinExpression: "min",
    tree.EqualityExpression: "equal",
    tree.NotEqualExpression: "unequal",
    tree.InequalityExpression: "ordered",
    tree.RangedExpression: "ordered",
}


class Unsupported(Exception):
    """An expression holds something that has no derivative here. The argument names it."""


@dataclass
class Group:
    """The terms of one shape. The last three lists hold the leaves of one term after another."""

    rows: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    parameters: list[int] = field(default_factory=list)


class Leaves:
    """Pyomo objects, numbered as they are met."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self.places: dict[int, int] = {}

    def place(self, item: Any) -> int:
        place = self.places.get(id(item))
        if place is None:
            place = self.places[id(item)] = len(self.items)
            self.items.append(item)
        return place


class _Kinds(dict[type, str]):
    """What each class of node is. One look-up replaces a chain of ``isinstance``, which is most of a walk's time."""

    def learn(self, node: Any) -> str:
        if type(node) in native_types or not hasattr(node, "is_expression_type"):
            kind = NUMBER
        elif node.is_named_expression_type():
            kind = "named"
        elif node.is_variable_type():
            kind = "variable"
        elif not node.is_expression_type():
            kind = PARAMETER
        else:
            kind = next((name for base, name in _OPERATIONS.items() if isinstance(node, base)), "other")
        self[type(node)] = kind
        return kind


_KINDS = _Kinds()


def _kind(node: Any) -> str:
    return _KINDS.get(type(node)) or _KINDS.learn(node)


class Terms:
    """Rows, each a constant plus a linear part plus terms. Fixed variables count among the parameters."""

    def __init__(self, variables: Leaves, parameters: Leaves) -> None:
        self.variables, self.parameters = variables, parameters
        self.constants: list[float] = []
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.coefficients: list[float] = []
        self.groups: dict[Shape, Group] = defaultdict(Group)

    def add_row(self, expression: Any, weight: float = 1.0) -> None:
        self.constants.append(0.0)
        self.add_to_row(expression, weight)

    def add_to_row(self, expression: Any, weight: float) -> None:
        self._split(expression, weight, ())

    def nonlinear_rows(self) -> list[int]:
        return sorted({row for shape, group in self.groups.items() if not _is_linear(shape) for row in group.rows})

    def _split(self, node: Any, weight: float, factors: Factors) -> None:
        kind = _KINDS.get(type(node)) or _KINDS.learn(node)
        if kind == "sum":
            for part in node.args:
                self._split(part, weight, factors)
        elif kind == "product":
            left, right = node.args
            if type(left) in native_types:
                self._split(right, weight * left, factors)
            elif type(right) in native_types:
                self._split(left, weight * right, factors)
            elif _distributes(left, right):
                self._split(right, weight, (*factors, (left, _TIMES)))
            elif _distributes(right, left):
                self._split(left, weight, (*factors, (right, _TIMES)))
            else:
                self._add_term(node, weight, factors)
        elif kind == "variable" and not factors and not node.fixed:
            self.rows.append(len(self.constants) - 1)
            self.columns.append(self.variables.place(node))
            self.coefficients.append(weight)
        elif kind == "negation":
            self._split(node.args[0], -weight, factors)
        elif kind == "named":
            self._split(node.expr, weight, factors)
        elif kind == NUMBER and not factors:
            self.constants[-1] += weight * node
        elif kind == "division" and type(node.args[1]) in native_types:
            self._split(node.args[0], weight / node.args[1], factors)
        elif kind == "division" and _distributes(node.args[1], node.args[0]):
            self._split(node.args[0], weight, (*factors, (node.args[1], _OVER)))
        else:
            self._add_term(node, weight, factors)

    def _add_term(self, node: Any, weight: float, factors: Factors) -> None:
        if not weight:
            return
        shape: list[Any] = []
        slots: dict[int, int] = {}
        leaves: tuple[list[int], list[float], list[int]] = ([], [], [])
        self._read(node, shape.append, slots, leaves)
        for factor, operation in factors:
            self._read(factor, shape.append, slots, leaves)
            shape.append(operation)
        group = self.groups[tuple(shape)]
        group.rows.append(len(self.constants) - 1)
        group.weights.append(weight)
        group.columns += leaves[0]
        group.numbers += leaves[1]
        group.parameters += leaves[2]

    def _read(self, node: Any, write: Callable[[Any], None], slots: dict[int, int], leaves: Any) -> None:
        """Write the node's tokens, and note its leaves."""
        kind = _KINDS.get(type(node)) or _KINDS.learn(node)
        if kind == "variable" and not node.fixed:
            slot = slots.get(id(node))
            if slot is None:
                slot = slots[id(node)] = len(slots)
                leaves[0].append(self.variables.place(node))
            write(slot)
        elif kind == NUMBER:
            leaves[1].append(node)
            write(NUMBER)
        elif kind == "product":
            left, right = node.args
            self._read(right, write, slots, leaves)
            if type(left) is int and left == -1:  # how Pyomo subtracts; kept in the shape, so that x − y is shared
                write(_MINUS)
            else:
                self._read(left, write, slots, leaves)
                write(_TIMES)
        elif kind == "named":
            self._read(node.expr, write, slots, leaves)
        elif kind == "power" and type(node.args[1]) in native_types:  # in the shape, so that x² needs no logarithm
            self._read(node.args[0], write, slots, leaves)
            write(("raised", node.args[1]))
        elif kind in ("variable", PARAMETER) or (kind == "other" and node.is_fixed()):
            leaves[2].append(self.parameters.place(node))
            write(PARAMETER)
        elif kind == "other":
            raise Unsupported(node.getname())
        else:
            parts = node.args
            for part in parts:
                self._read(part, write, slots, leaves)
            write((kind, node.getname() if kind == "function" else node.strict if kind == "ordered" else len(parts)))


def _is_linear(shape: Shape) -> bool:
    """In its variables, whatever the parameters do."""
    degrees: list[int] = []
    for token in shape:
        if not isinstance(token, tuple):
            degrees.append(int(isinstance(token, int)))
            continue
        parts = [degrees.pop() for _ in range(operands(token))]
        if token[0] in ("sum", "negation"):
            degrees.append(max(parts, default=0))
        elif token == _TIMES or (token == _OVER and not parts[0]):
            degrees.append(sum(parts))
        else:
            degrees.append(2 * any(parts))
    return degrees[0] <= 1


def operands(operation: tuple[str, Any]) -> int:
    name, detail = operation
    if name == "ordered":  # the detail says of each comparison whether it is strict
        return len(detail) + 1 if isinstance(detail, tuple) else 2
    return 1 if name in ("raised", "function") else detail


def _distributes(factor: Any, over: Any) -> bool:
    if _kind(factor) == NUMBER or not factor.is_potentially_variable():
        return True
    while (kind := _kind(over)) == "named":
        over = over.expr
    return kind == "sum" and over.nargs() > _SHORT_SUM and _kind(factor) not in ("sum", "named")
