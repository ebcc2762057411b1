"""Carry out the statements of a .m file in order: assignments and ``if`` blocks. Anything else is refused."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.matlab import arrays
from pyomo_stress.files.matlab.arrays import Value
from pyomo_stress.files.matlab.expressions import Parser, Workspace
from pyomo_stress.files.matlab.tokens import ScriptError, Token, statements
from pyomo_stress.files.text import quoted

Constants = Mapping[str, Mapping[str, int]]

_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_DISPLAY_ONLY = {"disp", "display", "fprintf", "printf", "warning", "format", "clc", "close"}
_RUNS_CODE = {"eval", "evalc", "evalin", "assignin", "feval", "run", "load"}
_ADVICE = "Only tables and simple arithmetic are read: load the case in MATLAB or Octave and write it with savecase"


@dataclass
class _Block:
    line: int
    running: bool
    settled: bool  # no later branch may run


def interpret(text: str, where: str, constants: Constants) -> tuple[Workspace, list[str]]:
    """The variables that a .m file leaves, and the names of its function's outputs (none for a script).

    ``constants`` names the functions and scripts that do nothing but define constants, and gives these in order.
    """
    script = _Script(constants)
    line = 1
    try:
        with np.errstate(all="ignore"):
            for tokens in statements(text):
                line = tokens[0].line
                script.run(tokens)
                if script.finished:
                    break
        if script.blocks and not script.finished:
            raise ScriptError("this block has no 'end'. Is the file cut short?", script.blocks[-1].line)
    except ScriptError as error:
        message = str(error)
        raise InputError(f"{where}, line {error.line or line}: {message}{'' if message[-1] == '?' else '.'}") from None
    except RecursionError:
        raise InputError(f"{where}, line {line}: the expression is nested too deeply.") from None
    return script.workspace, script.outputs


class _Script:
    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.workspace = Workspace()
        self.outputs: list[str] = []
        self.blocks: list[_Block] = []
        self.started = self.in_function = self.closed = self.finished = False

    def run(self, tokens: list[Token]) -> None:
        while tokens[0].kind != "stop":
            parser = Parser(tokens, self.workspace)
            self._statement(parser)
            self.started = True
            tokens = tokens[parser.at :]  # `if x y = 1` holds two statements

    def _statement(self, parser: Parser) -> None:
        word = parser.next.value if parser.next.kind == "name" else None
        running = not self.blocks or self.blocks[-1].running
        if word == "function":
            self._function(parser.tokens)
        elif self.closed:
            raise ScriptError("this statement comes after the 'end' of the function")
        elif word in ("if", "elseif", "else"):
            self._branch(parser, running=running)
            return
        elif word in _CLOSERS:
            parser.expect("name")
            parser.expect("stop")
            self._close()
        elif not running:
            if word in _OPENERS:
                self._open(_Block(parser.next.line, running=False, settled=True))
        elif word == "return":
            self.finished = True
        elif word in _OPENERS:
            raise ScriptError(f"'{word}' is not supported, and could change the data. {_ADVICE}")
        elif any(token.kind == "=" for token in parser.tokens):
            self._assignment(parser)
        else:
            self._command(parser)
        parser.at = len(parser.tokens) - 1

    def _function(self, tokens: list[Token]) -> None:
        if self.blocks:
            raise ScriptError("this block has no 'end'", self.blocks[-1].line)
        if self.started:
            # A local function runs only when called, and a call is refused. A nested one could hide later statements.
            if not self.closed:
                raise ScriptError(f"a second function is not supported. {_ADVICE}")
            self.finished = True
            return
        kinds = [token.kind for token in tokens]
        outputs = tokens[1 : kinds.index("=")] if "=" in kinds else []
        self.outputs = [token.value for token in outputs if token.kind == "name"]
        self.in_function = True
        if kinds.count("=") > 1:
            raise ScriptError("the function line holds a second statement")

    def _open(self, block: _Block) -> None:
        self.blocks.append(block)
        if len(self.blocks) > limits.NESTING:
            raise ScriptError(f"blocks are nested deeper than the limit of {limits.NESTING}")

    def _close(self) -> None:
        if self.blocks:
            self.blocks.pop()
        elif self.in_function:
            self.closed = True
        else:
            raise ScriptError("this 'end' closes nothing")

    def _branch(self, parser: Parser, *, running: bool) -> None:
        keyword = parser.expect("name")
        if keyword.value == "if":
            self._open(_Block(keyword.line, running=False, settled=not running))
        elif not self.blocks:
            raise ScriptError(f"'{keyword.value}' has no 'if'")
        block = self.blocks[-1]
        if keyword.value == "else":
            block.running = not block.settled
        elif block.settled:
            block.running, parser.at = False, len(parser.tokens) - 1
        else:
            condition = arrays.numeric(parser.expression())
            if np.isnan(condition).any():
                raise ScriptError("the condition is NaN")
            block.running = bool(condition.size and condition.all())
        block.settled |= block.running

    def _command(self, parser: Parser) -> None:
        first, variables = parser.next, self.workspace.variables
        words = [token.value for token in parser.tokens if token.kind == "name"]
        if first.kind != "name" or first.value in variables:
            parser.expression()  # MATLAB would only print it
            parser.expect("stop")
        elif first.value in self.constants and len(parser.tokens) == 2:
            # A function called without outputs defines nothing; a script defines them all.
            if first.value.startswith("define"):
                variables.update({k: arrays.scalar(float(v)) for k, v in self.constants[first.value].items()})
        elif first.value == "clear" and len(words) == len(parser.tokens) - 1:
            for name in list(variables) if words[1:] in ([], ["all"], ["variables"]) else words[1:]:
                variables.pop(name, None)
        elif first.value not in _DISPLAY_ONLY or _RUNS_CODE.intersection(words):
            raise ScriptError(f"{quoted(first.value)} is not supported, and could change the data. {_ADVICE}")

    def _assignment(self, parser: Parser) -> None:
        if parser.accept("["):
            self._constants(parser)
            return
        path = [parser.expect("name").value]
        while parser.accept("."):
            path.append(parser.expect("name").value)
        if len(path) > limits.NESTING:
            raise ScriptError(f"fields are nested deeper than the limit of {limits.NESTING}")
        holder = self._holder(path)
        old = holder.get(path[-1], np.empty((0, 0)))
        bracket = parser.accept("(", "{")
        indices = parser.arguments(old, ")" if bracket.kind == "(" else "}") if bracket else []
        operator = parser.accept("+", "-", "*", "/")  # Octave's +=
        parser.expect("=")
        value = parser.expression()
        parser.expect("stop")
        if operator:
            value = arrays.operate(operator.kind, arrays.select(old, indices) if bracket else old, value)
        lines = parser.literal[1] if value is parser.literal[0] else None
        if bracket:
            if bracket.kind == "{":
                cell = np.empty((1, 1), dtype=object)
                cell[0, 0] = value
                value = arrays.assigned(old, indices, cell)
            elif lines == []:
                value = arrays.deleted(old, indices)
            else:
                value = arrays.assigned(old, indices, value)
            lines = self.workspace.row_lines.get(tuple(path)) if len(value) == len(old) else None
        holder[path[-1]] = self.workspace.charge(value) if bracket or operator else value
        self.workspace.row_lines[tuple(path)] = lines or []

    def _holder(self, path: list[str]) -> dict[str, Value]:
        """The struct that holds the path's last name, copied on the way because MATLAB's structs are values."""
        holder = self.workspace.variables
        for name in path[:-1]:
            inner = holder.get(name, {})
            if isinstance(inner, np.ndarray) and not inner.size:
                inner = {}
            if not isinstance(inner, dict):
                raise ScriptError(f"{name} is not a struct")
            self.workspace.computed += 10 * len(inner)
            holder[name] = self.workspace.charge(dict(inner))
            holder = holder[name]
        return holder

    def _constants(self, parser: Parser) -> None:
        names = []
        while not parser.accept("]"):
            names.append(None if parser.accept("~") else parser.expect("name").value)
            parser.accept(",")
        parser.expect("=")
        function = parser.expect("name").value
        if function not in self.constants or function in self.workspace.variables:
            raise ScriptError(f"{quoted(function)} is not supported, and could change the data. {_ADVICE}")
        if parser.accept("("):
            parser.expect(")")
        parser.expect("stop")
        if len(names) > len(self.constants[function]):
            raise ScriptError(f"{function} has only {len(self.constants[function])} outputs")
        for name, number in zip(names, self.constants[function].values(), strict=False):
            if name:
                self.workspace.variables[name] = arrays.scalar(float(number))
