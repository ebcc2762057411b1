"""Split the text of a .m file into statements of tokens.

Runs of plain rows inside brackets, which are nearly all of a case file, become one token that holds an array.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_stress.files import limits
from pyomo_stress.files.text import quoted


class ScriptError(Exception):
    """A fault in a .m file. Without a line it belongs to the statement being run."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Token(NamedTuple):
    kind: str  # "number", "text", "name", "rows", "stop", or the operator itself
    value: Any  # for "rows": an array and the line of each of its rows
    line: int
    spaced: bool  # in brackets, [1 -2] differs from [1 - 2]


_TOKEN = re.compile(
    r"""(?P<space>(?:[^\S\n]++|[\u200b\ufeff]|\.\.\.[^\n]*+\n(?:[ \t]*+[%\#][^\n]*+\n)*+|[%\#][^\n]*+)*+)
    (?:(?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?)
      |(?P<name>[A-Za-z][A-Za-z0-9_]*+)
      |(?P<other>\.[*/^']|[=~!<>]=|&&|\|\||.|\n|\Z))""",
    re.VERBOSE,
)
_TEXT = {"'": re.compile(r"'((?:[^'\n]++|'')*+)'"), '"': re.compile(r'"((?:[^"\n]++|"")*+)"')}
_GLUED = re.compile(r"[\w]|\.(?![*/^']|\.\.)")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_COMMENT = re.compile(r"%[^\n]*")
_LOOSE_COMMA = re.compile(r"(?:^|[,;])[ \t]*+,", re.MULTILINE)
# Runs are short so that one odd row sends few of its neighbours down the slow path.
_NUMBER_ROWS = re.compile(r"(?:(?:[0-9eE+\-., \t]++|[Ii]nf|NaN|nan)*+(?:;|(?:%[^\n]*+)?\n)){1,1024}+")
_TEXT_ROWS = re.compile(r"(?:[ \t]*+'[^'\n]*+'[ \t]*+;?[ \t]*+\n)++")
_CONTINUATION = re.compile(r"\.\.\.[^\n]*+\n(?:[ \t]*+%[^\n]*+\n)*+")
_ROW_START = re.compile(r"\n[ \t]*+[0-9]")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ENDS_A_VALUE = {"number", "text", "name", ")", "]", "}", "'", ".'"}
_SYNONYMS = {"!": "~", "!=": "~="}  # Octave's


def statements(text: str) -> Iterator[list[Token]]:
    """Each statement's tokens, closed by a "stop" token."""
    text = _without_block_comments(text) + "\n"
    tokens: list[Token] = []
    opened: list[Token] = []
    at, line, slow_until = 0, 1, 0
    while True:
        if opened and at >= slow_until and tokens[-1].kind in ("[", "{", ";") and opened[-1].kind != "(":
            run = (_NUMBER_ROWS if opened[-1].kind == "[" else _TEXT_ROWS).match(text, at)
            if run:
                rows = (_number_rows if opened[-1].kind == "[" else _text_rows)(run[0], line)
                if rows is None:
                    slow_until = run.end()
                else:
                    tokens += [Token("rows", rows, line, True), Token(";", None, line, False)]
                    at, line = run.end(), line + run[0].count("\n")
                    continue
        token, end = _next_token(text, at, line, tokens[-1] if tokens else None)
        at, line = end, token.line + (token.kind == "\n")
        if token.kind == "":
            break
        if not opened and token.kind in (";", ",", "\n"):
            if tokens:
                yield [*tokens, token._replace(kind="stop")]
            tokens = []
            continue
        _track_brackets(opened, token)
        tokens.append(token._replace(kind=";") if token.kind == "\n" else token)
    if opened:
        raise ScriptError(f"this {opened[0].kind!r} is never closed. Is the file cut short?", opened[0].line)
    if tokens:
        raise ScriptError("the file ends in the middle of this statement", tokens[0].line)


def rows_written(text: str, name: str) -> int:
    """A lower bound on the rows in the first ``name = [`` or ``struct.name = [``, for far less than parsing costs."""
    try:
        text = _without_block_comments(text)
    except ScriptError:
        return 0  # ``statements`` reports it
    table = re.search(rf"^[ \t]*+(?:\w++\.)?{name}[ \t]*+=[ \t]*+\[([^\]]*+)", text, re.MULTILINE)
    rows = _COMMENT.sub("", _CONTINUATION.sub(" ", table[1].replace("#", "%"))) if table else ""
    return len(_ROW_START.findall("\n" + rows.replace(";", "\n")))


def _next_token(text: str, at: int, line: int, previous: Token | None) -> tuple[Token, int]:
    match = _TOKEN.match(text, at)
    assert match is not None  # the pattern takes any character, and the end
    space, end = match["space"], match.end()
    line += space.count("\n")
    spaced = bool(space)
    if number := match["number"]:
        if _GLUED.match(text, end):
            raise ScriptError(f"{quoted(text[end - len(number) : end + 20].split()[0])} is not a number", line)
        return Token("number", float(number.lower().replace("d", "e")), line, spaced), end
    if match["name"]:
        return Token("name", match["name"], line, spaced), end
    mark = match["other"]
    transposes = mark == "'" and previous is not None and previous.kind in _ENDS_A_VALUE and not spaced
    if mark in _TEXT and not transposes:
        string = _TEXT[mark].match(text, end - 1)
        if string is None:
            raise ScriptError("a quote is never closed", line)
        return Token("text", string[1].replace(mark * 2, mark), line, spaced), string.end()
    return Token(_SYNONYMS.get(mark, mark), None, line, spaced), end


def _track_brackets(opened: list[Token], token: Token) -> None:
    if token.kind in _CLOSING:
        opened.append(token)
        if len(opened) > limits.NESTING:
            raise ScriptError(f"brackets are nested deeper than the limit of {limits.NESTING}", token.line)
    elif token.kind in (")", "]", "}"):
        if not opened:
            raise ScriptError(f"this {token.kind!r} closes nothing", token.line)
        last = opened.pop()
        if _CLOSING[last.kind] != token.kind:
            raise ScriptError(f"this {token.kind!r} does not match the {last.kind!r} of line {last.line}", token.line)
    elif token.kind == "=" and opened and opened[-1].kind != "(":
        raise ScriptError(f"this {opened[-1].kind!r} is still open at line {token.line}", opened[-1].line)


def _without_block_comments(text: str) -> str:
    """Leave an empty comment on each line of a %{ ... %} block, so that lines keep their numbers."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("%\n" * text.count("\n", start, mark.end()) + "%")
                start = mark.end()
    if depth:
        raise ScriptError("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join([*pieces, text[start:]])


def _number_rows(run: str, first_line: int) -> tuple[np.ndarray, list[int]] | None:
    """None unless the run is a rectangle of plain numbers."""
    if "%" in run:
        run = _COMMENT.sub("", run)
    if "," in run:
        if _LOOSE_COMMA.search(run):
            return None
        run = run.replace(",", " ")
    rows, lines = [], []
    for line, content in enumerate(run.split("\n"), first_line):
        for row in content.split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(line)
    try:
        return (np.loadtxt(rows, ndmin=2, comments=None) if rows else np.empty((0, 0))), lines
    except ValueError:
        return None


def _text_rows(run: str, first_line: int) -> tuple[np.ndarray, list[int]]:
    texts = run.split("'")[1::2]
    return np.array(texts, dtype=object).reshape(-1, 1), list(range(first_line, first_line + len(texts)))
