"""One shape of term as CasADi functions: its value, gradient and Hessian, each differentiated once."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import casadi
import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.terms import NUMBER, PARAMETER, Shape, operands

_OPERATIONS: dict[str, Any] = {
    "sum": lambda *parts: reduce(operator.add, parts, casadi.SX(0)),
    "product": operator.mul,
    "division": operator.truediv,
    "negation": operator.neg,
    "power": operator.pow,
    "if": casadi.if_else,
    "max": lambda *parts: reduce(casadi.fmax, parts),
    "min": lambda *parts: reduce(casadi.fmin, parts),
    "equal": casadi.eq,
    "unequal": casadi.ne,
}


@dataclass(frozen=True)
class Derivatives:
    """Functions of one term's variables, numbers and parameters. They give only the entries that can be nonzero."""

    value: Any
    gradient: Any
    gradient_slots: Array
    hessian: Any  # takes the term's multiplier too, and gives one triangle
    hessian_slots: tuple[Array, Array]


@lru_cache(maxsize=512)
def differentiate(shape: Shape) -> Derivatives:
    x = casadi.SX.sym("x", 1 + max((token for token in shape if isinstance(token, int)), default=-1))
    numbers, parameters = casadi.SX.sym("c", shape.count(NUMBER)), casadi.SX.sym("p", shape.count(PARAMETER))
    multiplier, inputs = casadi.SX.sym("multiplier"), [x, numbers, parameters]
    value = casadi.cse(casadi.densify(_evaluate(shape, *(symbols.elements() for symbols in inputs))))
    gradient = casadi.sparsify(casadi.gradient(value, x))
    hessian = casadi.sparsify(casadi.triu(casadi.jacobian(casadi.gradient(multiplier * value, x), x)))

    def function(name: str, arguments: list[Any], matrix: Any) -> Any:
        return casadi.Function(name, arguments, [casadi.vec(matrix.nz[:])], {"cse": True})

    first, second = (np.array(slots, dtype=int) for slots in hessian.sparsity().get_triplet())
    return Derivatives(
        function("value", inputs, value),
        function("gradient", inputs, gradient),
        np.array(gradient.row(), dtype=int),
        function("hessian", [*inputs, multiplier], hessian),
        (first, second),
    )


def _evaluate(shape: Shape, x: list[Any], numbers: list[Any], parameters: list[Any]) -> Any:
    stack: list[Any] = []
    leaves = {NUMBER: iter(numbers), PARAMETER: iter(parameters)}
    for token in shape:
        if isinstance(token, int):
            stack.append(x[token])
        elif token in leaves:
            stack.append(next(leaves[token]))
        else:
            parts = [stack.pop() for _ in range(operands(token))]
            stack.append(_apply(token[0], token[1], parts[::-1]))
    return stack.pop()


def _apply(name: str, detail: Any, parts: list[Any]) -> Any:
    if name == "raised":
        return parts[0] ** float(detail)
    if name == "function":
        return getattr(casadi, "fabs" if detail == "abs" else detail)(*parts)
    if name == "ordered":
        strict = detail if isinstance(detail, tuple) else (detail,)
        holds = [a < b if less else a <= b for (a, b), less in zip(pairwise(parts), strict, strict=True)]
        return reduce(casadi.logic_and, holds)
    return _OPERATIONS[name](*parts)
