"""The Typer application, and what happens around every command."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from pyomo_stress.advice import worded_by
from pyomo_stress.cli.advice import in_flags
from pyomo_stress.cli.declaring import MATPOWER_RULE, flattened
from pyomo_stress.cli.notices import Notices, noticing
from pyomo_stress.errors import StressError

_INTERRUPTED = 130  # as a shell reports Ctrl-C

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["--help", "-h"]},
)
current_notices: ContextVar[Notices] = ContextVar("notices")
as_typed: ContextVar[list[str]] = ContextVar("as_typed")  # the command's name and all that follows it


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """``--q-limits`` may have a value or none, which Typer cannot express."""
        as_typed.set([str(self.name), *args])
        words: list[str] = []
        for word in args:
            if word == "matpower" and words[-1:] == ["--q-limits"]:
                words[-1] = MATPOWER_RULE
            else:
                words.append(MATPOWER_RULE if word == "--q-limits=matpower" else word)
        return super().parse_args(ctx, words)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pyomo-stress {version('pyomo-stress')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", metavar=" ", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Reactive power planning: where to put compensators and how to set them, with proofs and AC checks.

    Try `pyomo-stress compare case30`. The exit code is 2 for bad input, 3 if no plan meets the requirements, and 4
    if the solver fails.
    """


def add_commands(*functions: Callable[..., None]) -> None:
    for function in functions:
        app.command(cls=_Command)(_guarded(function))


def _guarded(function: Callable[..., None]) -> Callable[..., None]:
    """The command's warnings and errors become plain lines on stderr and an exit code."""
    flat = flattened(function)

    @wraps(flat)
    def guarded(**given: Any) -> None:
        with noticing(verbose=given.get("verbose", False)) as notices, worded_by(in_flags):
            current_notices.set(notices)
            notices.doing("Reading the input")
            try:
                flat(**given)
            except StressError as error:
                _stop(notices, f"Error: {error}", error.exit_code)
            except KeyboardInterrupt:
                _stop(notices, "Interrupted.", _INTERRUPTED)

    return guarded


def _stop(notices: Notices, why: str, code: int) -> None:
    notices.pause()
    notices.flush_warnings()
    notices.say(why)
    raise typer.Exit(code)
