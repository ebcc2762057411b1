"""Evaluate the expressions of one statement, by recursive descent with MATLAB's precedence."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyomo_stress.files import limits
from pyomo_stress.files.matlab import arrays
from pyomo_stress.files.matlab.arrays import EVERY, Value
from pyomo_stress.files.matlab.tokens import ScriptError, Token
from pyomo_stress.files.text import quoted

_RANGE = 6
_PRECEDENCE = {
    **{"||": 1, "&&": 2, "|": 3, "&": 4, ":": _RANGE, "+": 7, "-": 7},
    **dict.fromkeys(["==", "~=", "<", "<=", ">", ">="], 5),
    **dict.fromkeys(["*", "/", ".*", "./"], 8),
}
_SIGNS = ("+", "-", "~")


@dataclass
class Workspace:
    variables: dict[str, Value] = field(default_factory=dict)
    row_lines: dict[tuple[str, ...], list[int]] = field(default_factory=dict)  # by path, such as ("mpc", "bus")
    computed: int = 0

    def charge(self, value: Value) -> Value:
        """Count a new array, so that a short file cannot ask for endless arithmetic."""
        self.computed += getattr(value, "size", 1)
        if self.computed > limits.COMPUTED_CELLS:
            raise ScriptError(f"the file computes more than the limit of {limits.COMPUTED_CELLS:,} numbers")
        return value


class Parser:
    def __init__(self, tokens: list[Token], workspace: Workspace) -> None:
        self.tokens, self.at, self.workspace = tokens, 0, workspace
        self.literal: tuple[Value, list[int]] = (None, [])  # the latest table in brackets, and its rows' lines
        self._in_table = False  # where a space can separate two elements
        self._ends: list[int] = []  # what `end` means in each open index

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def accept(self, *kinds: str) -> Token | None:
        token = self.tokens[self.at]
        if token.kind not in kinds:
            return None
        self.at += token.kind != "stop"
        return token

    def expect(self, kind: str) -> Token:
        token = self.accept(kind)
        if token is None:
            raise self._unexpected()
        return token

    def _unexpected(self) -> ScriptError:
        token = self.next
        shown = quoted(token.value if token.kind in ("name", "number", "text") else token.kind)
        return ScriptError(
            "the statement is incomplete" if token.kind == "stop" else f"{shown} is out of place", token.line
        )

    def expression(self, weakest: int = 1) -> Value:
        value = self._signed()
        while (precedence := _PRECEDENCE.get(self.next.kind, 0)) >= weakest and not self._starts_element():
            operator = self.expect(self.next.kind).kind
            right = self.expression(precedence + 1)
            if operator == ":":
                step, stop = (right, self.expression(_RANGE + 1)) if self.accept(":") else (arrays.scalar(1), right)
                value = arrays.span(*map(arrays.single, (value, step, stop)))
            else:
                value = arrays.operate(operator, value, right)
            self.workspace.charge(value)
        return value

    def _starts_element(self) -> bool:
        token = self.next
        return self._in_table and token.kind in _SIGNS and token.spaced and not self.tokens[self.at + 1].spaced

    def _signed(self, *, exponent: bool = False) -> Value:
        signs = []
        while sign := self.accept(*_SIGNS):
            signs.append(sign.kind)
            if len(signs) > limits.NESTING:
                raise ScriptError(f"signs are nested deeper than the limit of {limits.NESTING}", sign.line)
        value = self._operand()
        while not exponent and (operator := self.accept("^", ".^", "'", ".'")):
            if operator.kind[-1] == "^":
                value = self.workspace.charge(arrays.operate(operator.kind, value, self._signed(exponent=True)))
            else:
                value = value.T if arrays.is_cell(value) else arrays.numeric(value).T
        for kind in reversed(signs):
            number = self.workspace.charge(arrays.numeric(value))
            value = number == 0 if kind == "~" else -number if kind == "-" else number
        return value

    def _operand(self) -> Value:
        token = self.accept("number", "text", "name", "(", "[", "{")
        if token is None:
            raise self._unexpected()
        if token.kind == "number":
            return arrays.scalar(token.value)
        if token.kind == "text":
            return token.value
        if token.kind == "name":
            try:
                return self._named(token.value)
            except ScriptError as error:
                error.line = error.line or token.line
                raise
        outside, self._in_table = self._in_table, token.kind != "("
        value = self.expression() if token.kind == "(" else self._table(is_cell=token.kind == "{")
        self.expect({"(": ")", "[": "]", "{": "}"}[token.kind])
        self._in_table = outside
        return value

    def _attached(self, kind: str) -> bool:
        return not (self._in_table and self.next.spaced) and self.accept(kind) is not None

    def _named(self, name: str) -> Value:
        if name in self.workspace.variables:
            value = self.workspace.variables[name]
        elif name == "end" and self._ends:
            return arrays.scalar(float(self._ends[-1]))
        elif name in arrays.CONSTANTS:
            return arrays.scalar(arrays.CONSTANTS[name])
        elif name in arrays.FUNCTIONS:
            return self.workspace.charge(arrays.call(name, self.arguments() if self._attached("(") else []))
        else:
            raise ScriptError(f"{quoted(name)} is not a number, a variable set earlier or a supported function")
        while self._attached("."):
            key = self.expect("name").value
            if not isinstance(value, dict) or key not in value:
                raise ScriptError(f"{name}.{key} has not been set")
            name, value = f"{name}.{key}", value[key]
        if self._attached("("):
            self.workspace.charge(value if self._count_arguments() == 1 else None)  # one index copies the array
            value = self.workspace.charge(arrays.select(value, self.arguments(value)))
        return value

    def arguments(self, indexed: Value = None, closing: str = ")") -> list[Value]:
        """What follows an opening bracket: a function's arguments, or the indices into an array."""
        outside, self._in_table = self._in_table, False
        ends = []
        if isinstance(indexed, np.ndarray):
            ends = [indexed.size] if self._count_arguments() == 1 else list(indexed.shape)
        values: list[Value] = []
        while not self.accept(closing):
            if values:
                self.expect(",")
            end = ends[len(values) : len(values) + 1]
            self._ends += end
            values.append(EVERY if end and self.accept(":") else self.expression())
            del self._ends[len(self._ends) - len(end) :]
        self._in_table = outside
        return values

    def _count_arguments(self) -> int:
        depth, count, at = 0, 1, self.at
        while depth >= 0:
            kind = self.tokens[at].kind
            depth += (kind in ("(", "[", "{")) - (kind in (")", "]", "}"))
            count += kind == "," and depth == 0
            at += 1
        return count

    def _table(self, *, is_cell: bool) -> Value:
        blocks: list[tuple[Value, list[int]]] = []
        while self.next.kind not in ("]", "}"):
            if rows := self.accept("rows"):
                blocks.append(rows.value)
            elif not self.accept(";"):
                line = self.next.line
                row = self._row(is_cell=is_cell)
                blocks.append((row, [line] * (1 if isinstance(row, str) else len(row))))
        if any(isinstance(block, str) for block, _ in blocks):
            if not all(isinstance(block, str) for block, _ in blocks):
                raise ScriptError("a table mixes text and numbers", next(n[0] for b, n in blocks if isinstance(b, str)))
            # Rows of characters serve as a list of names.
            return blocks[0][0] if len(blocks) == 1 else np.array([[block] for block, _ in blocks], dtype=object)
        self.literal = _stacked([(block, lines) for block, lines in blocks if block.size], is_cell=is_cell)
        return self.workspace.charge(self.literal[0])

    def _row(self, *, is_cell: bool) -> Value:
        line, items = self.next.line, []
        while self.next.kind not in (";", "]", "}"):
            items.append(self.expression())
            if not (self.accept(",") or self.next.spaced or self.next.kind in (";", "]", "}")):
                raise self._unexpected()
        if is_cell:
            row = np.empty((1, len(items)), dtype=object)
            for column, item in enumerate(items):
                row[0, column] = item
            return row
        if all(isinstance(item, str) for item in items):
            arrays.check_shape(sum(map(len, items)))
            self.workspace.computed += sum(map(len, items))
            return "".join(items)
        if not all(isinstance(item, np.ndarray) for item in items) or len(set(map(arrays.is_cell, items))) > 1:
            raise ScriptError("a table mixes text and numbers", line)
        items = [item for item in items if item.size] or items[:1]
        if len({len(item) for item in items}) > 1:
            raise ScriptError("the parts of this row differ in height", line)
        arrays.check_shape(sum(item.size for item in items))
        return np.concatenate(items, axis=1)


def _stacked(blocks: list[tuple[np.ndarray, list[int]]], *, is_cell: bool) -> tuple[np.ndarray, list[int]]:
    if not blocks:
        return np.empty((0, 0), dtype=object if is_cell else float), []
    widths: Counter[int] = Counter()
    for block, _ in blocks:
        widths[block.shape[1]] += len(block)
    usual = widths.most_common(1)[0][0]
    for block, lines in blocks:
        if block.shape[1] != usual:
            raise ScriptError(f"this row has {block.shape[1]} values where the table's others have {usual}", lines[0])
        if arrays.is_cell(block) != arrays.is_cell(blocks[0][0]):
            raise ScriptError("a table mixes text and numbers", lines[0])
    arrays.check_shape(widths[usual], usual)
    return np.concatenate([block for block, _ in blocks]), [line for _, lines in blocks for line in lines]
