"""MATLAB's arithmetic and indexing. A number is a 2-D array, a cell array an object array, a struct a dict."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_stress.files import limits
from pyomo_stress.files.matlab.tokens import ScriptError

Value = Any
EVERY = slice(None)  # a lone colon as an index

CONSTANTS = {
    **dict.fromkeys(["Inf", "inf"], np.inf),
    **dict.fromkeys(["NaN", "nan"], np.nan),
    **{"pi": np.pi, "eps": np.finfo(float).eps, "true": True, "false": False},
}
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}
_ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "isinf", "isnan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "deg2rad": np.deg2rad, "rad2deg": np.rad2deg},
    "round": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),  # NumPy would round halves to even
}
FUNCTIONS = {*_ELEMENTWISE, "zeros", "ones", "repmat", "size", "length", "numel", "find", "struct"}


def scalar(number: float) -> np.ndarray:
    return np.array([[number]])


def is_cell(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray) or is_cell(value):
        raise ScriptError("a number is needed here")
    return value.astype(float, copy=False)


def single(value: Value) -> float:
    if numeric(value).size != 1:
        raise ScriptError("a single number is needed here")
    return float(value.item())


def check_shape(*shape: float) -> None:
    if not (max(shape) <= limits.ARRAY_CELLS and np.prod(shape, dtype=float) <= limits.ARRAY_CELLS):
        raise ScriptError(f"an array would be larger than the limit of {limits.ARRAY_CELLS:,} numbers")


def operate(operator: str, left: Value, right: Value) -> np.ndarray:
    a, b = numeric(left), numeric(right)
    elementwise = {"*": a.size == 1 or b.size == 1, "/": b.size == 1, "^": a.size == b.size == 1}
    if not elementwise.get(operator, True):
        raise ScriptError(f"matrix algebra is not supported. For element by element, write .{operator}")
    if a.shape != b.shape:
        try:
            check_shape(*np.broadcast_shapes(a.shape, b.shape))
        except ValueError:
            raise ScriptError(f"the sizes {_size(a)} and {_size(b)} do not match") from None
    result = _OPERATORS[operator](a, b)
    return _real(result, a + b) if operator[-1] == "^" else result


def _real(result: np.ndarray, argument: np.ndarray) -> np.ndarray:
    """Where MATLAB's answer is complex, NumPy's is NaN."""
    if (np.isnan(result) & np.isfinite(argument)).any():
        raise ScriptError("the result is not a real number")
    return result


def _size(array: np.ndarray) -> str:
    return "{}x{}".format(*array.shape)


def span(start: float, step: float, stop: float) -> np.ndarray:
    """``start:step:stop``"""
    count = np.floor((stop - start) / step + 1e-10) + 1 if step else 0
    check_shape(count)
    return (start + step * np.arange(max(count, 0)))[None, :]


def call(name: str, arguments: list[Value]) -> Value:
    match name, arguments:
        case _, [x] if name in _ELEMENTWISE:
            return _real(_ELEMENTWISE[name](numeric(x)), x)
        case "zeros" | "ones", [_] | [_, _]:
            return np.full(_shape(arguments), float(name == "ones"))
        case "repmat", [np.ndarray() as x, *times] if len(times) in (1, 2):
            down, across = _shape(times)
            check_shape(down * x.shape[0], across * x.shape[1])
            return np.tile(x, (down, across))
        case "size", [np.ndarray() as x]:
            return np.array([x.shape], dtype=float)
        case "size", [np.ndarray() as x, axis] if single(axis) in (1, 2):
            return scalar(float(x.shape[int(single(axis)) - 1]))
        case "length" | "numel", [np.ndarray() as x]:
            return scalar(float(max(x.shape) if name == "length" and x.size else x.size))
        case "find", [x]:
            found = np.flatnonzero(numeric(x).T) + 1.0
            return found[None, :] if x.shape[0] == 1 else found[:, None]
        case "struct", _ if len(arguments) % 2 == 0 and not any(map(is_cell, arguments)):
            if all(isinstance(key, str) for key in arguments[::2]):
                return dict(zip(arguments[::2], arguments[1::2], strict=True))
    raise ScriptError(f"this use of {name} is not supported")


def _shape(arguments: list[Value]) -> tuple[int, int]:
    sizes = [size for argument in arguments for size in numeric(argument).ravel()[:3].tolist()]
    if len(sizes) not in (1, 2) or not all(size >= 0 and size.is_integer() for size in sizes):
        raise ScriptError("a size must be one or two whole numbers")
    check_shape(sizes[0], sizes[-1])
    return int(sizes[0]), int(sizes[-1])


def _positions(index: Value, length: int, *, may_grow: bool = False) -> np.ndarray:
    if index is EVERY:
        return np.arange(length)
    numbers = numeric(index).ravel(order="F")
    if index.dtype == bool:
        numbers = np.flatnonzero(numbers) + 1.0
    wrong = ~(
        (numbers >= 1) & (numbers == np.floor(numbers)) & (numbers <= (limits.ARRAY_CELLS if may_grow else length))
    )
    if wrong.any():
        raise ScriptError(f"the index {numbers[wrong][0]:g} is not a whole number from 1 to {length}")
    return numbers.astype(np.intp) - 1


def _check_indexing(array: Value, indices: list[Value]) -> None:
    if not isinstance(array, np.ndarray) or len(indices) not in (1, 2):
        raise ScriptError("only a table can be indexed, and by one or two indices")


def select(array: Value, indices: list[Value]) -> np.ndarray:
    """``array(indices)``"""
    _check_indexing(array, indices)
    if len(indices) == 2:
        rows, columns = map(_positions, indices, array.shape)
        check_shape(len(rows), len(columns))
        return array[np.ix_(rows, columns)]
    index = indices[0]
    chosen = array.ravel(order="F")[_positions(index, array.size)]
    if index is EVERY:
        return chosen[:, None]
    if 1 in array.shape and 1 in index.shape and array.size > 1:
        return chosen[None, :] if array.shape[0] == 1 else chosen[:, None]
    return chosen[:, None] if index.dtype == bool and index.shape[0] > 1 else _like(chosen, index)


def _like(chosen: np.ndarray, index: np.ndarray) -> np.ndarray:
    return chosen[None, :] if index.dtype == bool else chosen.reshape(index.shape, order="F")


def assigned(array: Value, indices: list[Value], value: Value) -> np.ndarray:
    """A copy of ``array`` after ``array(indices) = value``, grown with zeros if the indices reach beyond it."""
    _check_indexing(array, indices)
    if not isinstance(value, np.ndarray) or (array.size and is_cell(array) != is_cell(value)):
        raise ScriptError("the two sides of the assignment hold different kinds of data")
    kind = object if is_cell(value) else np.result_type(array, value)
    if len(indices) == 1:
        if array.shape[1] == 1 and array.shape[0] > 1:
            return assigned(array, [indices[0], scalar(1.0)], value)
        if array.shape[0] <= 1:
            return assigned(array, [scalar(1.0), indices[0]], value)
        column = array.reshape(-1, 1, order="F")
        _positions(indices[0], array.size)
        return assigned(column, [indices[0], scalar(1.0)], value).reshape(array.shape, order="F")
    extent = array.shape
    if extent == (0, 0):  # a colon then takes its length from the value
        extent = (value.size, value.size) if 1 in value.shape and sum(i is EVERY for i in indices) == 1 else value.shape
    rows, columns = (_positions(index, length, may_grow=True) for index, length in zip(indices, extent, strict=True))
    block = (len(rows), len(columns))
    fits = value.size == 1 or value.shape == block or (1 in block and value.shape == block[::-1])
    if not fits:
        raise ScriptError(f"{_size(value)} values do not fit {block[0]}x{block[1]} places")
    shape = (max(array.shape[0], rows.max(initial=-1) + 1), max(array.shape[1], columns.max(initial=-1) + 1))
    check_shape(*shape)
    check_shape(*block)
    result = np.full(shape, "" if is_cell(value) else 0, dtype=kind)
    result[: array.shape[0], : array.shape[1]] = array
    result[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(block)
    return result


def deleted(array: Value, indices: list[Value]) -> np.ndarray:
    """A copy of ``array`` after ``array(indices) = []``."""
    _check_indexing(array, indices)
    if len(indices) == 2 and any(index is EVERY for index in indices):
        axis = 0 if indices[1] is EVERY else 1
        return np.delete(array, _positions(indices[axis], array.shape[axis]), axis)
    if len(indices) == 1 and 1 in array.shape:
        return np.delete(array, _positions(indices[0], array.size), int(array.shape[0] == 1))
    raise ScriptError("only whole rows or columns can be deleted")
