"""The package's exceptions and warning, and the wording that their messages share."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

from pyomo_stress.advice import Advice


class StressError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_code = 1

    def __init__(self, *args: object, cures: Iterable[Sequence[Advice]] = ()) -> None:
        """Each of the ``cures`` is a change of arguments that, made whole, gives a plan."""
        super().__init__(*args)
        self.cures = tuple(tuple(cure) for cure in cures)


class InputError(StressError):
    """A file, a name or an argument cannot be used."""

    exit_code = 2


class InfeasibleError(StressError):
    """No plan holds the band within the capacities."""

    exit_code = 3


class SolverError(StressError):
    """The solver gave neither a plan nor a proof that there is none."""

    exit_code = 4


class StressWarning(UserWarning):
    """The call went through, with a caveat that the user should read."""


def warn(message: str) -> None:
    warnings.warn(message, StressWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def one_of(what: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}: choose from {', '.join(choices)}.{suggestion(value, choices)}")
    return value


def raise_together(where: str, faults: Sequence[str], most: int = 50) -> None:
    """Raise one InputError for all of an input's faults, if it has any."""
    if len(faults) == 1:
        raise InputError(f"{where}: {faults[0]}")
    if faults:
        rest = [f"... and {len(faults) - most} more"] if len(faults) > most else []
        raise InputError("\n  ".join([f"{where} has {len(faults)} errors:", *faults[:most], *rest]))
