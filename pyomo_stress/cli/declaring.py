"""How a flag, and a group of flags, is declared to Typer."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import typer

MATPOWER_RULE = "--q-limits-matpower"  # how Typer gets ``--q-limits matpower``


def flag(*names: str, says: str, takes: str = " ", panel: str | None = None) -> Any:
    """A switch takes a blank, lest the help show it as taking a bool."""
    return typer.Option(*names, help=says, metavar=takes, rich_help_panel=panel)


def either(choices: tuple[str, ...]) -> str:
    return f"{', '.join(choices[:-1])} or {choices[-1]}"


def flattened(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as Typer wants it, with each field of each group of flags as a parameter of its own."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    members = {
        name: inspect.signature(groups[name]).parameters if name in groups else {name: own[name]} for name in own
    }

    def regrouped(**given: Any) -> Any:
        built = {name: group(**{field: given.pop(field) for field in members[name]}) for name, group in groups.items()}
        return function(**built, **given)

    flat = [p.replace(kind=p.KEYWORD_ONLY) for parameters in members.values() for p in parameters.values()]
    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {p.name: p.annotation for p in flat}
    regrouped.__name__, regrouped.__doc__ = function.__name__, function.__doc__
    return regrouped
