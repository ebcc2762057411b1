"""Advice as data: an argument and its value, which Python and the command line each word in their own way."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Advice:
    """Put it in a message as ``f"Use {Advice('method', 'ac')}."``. With no value it names the argument alone."""

    argument: str
    value: Any = ...

    def __str__(self) -> str:
        return _wording.get()(self)


def in_python(advice: Advice) -> str:
    if advice.value is ...:
        return advice.argument
    return f"{advice.argument}={json.dumps(advice.value) if isinstance(advice.value, str) else figures(advice.value)}"


def figures(value: Any) -> str:
    """A value as it is typed, without the noise in a float's last digits."""
    if isinstance(value, tuple):
        return f"({', '.join(map(figures, value))})"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


_wording: ContextVar[Callable[[Advice], str]] = ContextVar("wording", default=in_python)


@contextmanager
def worded_by(wording: Callable[[Advice], str]) -> Iterator[None]:
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)
