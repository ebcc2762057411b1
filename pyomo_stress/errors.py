"""The package's exceptions and warning, and the wording that their messages share."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

from pyomo_stress.advice import Advice


class StressError(Exception):
    """Base of every error that this package raises on purpose.

    Args:
        cures: Changes of arguments, each of which gives a plan if it is made whole. An item of one has an
            ``argument`` and a ``value``.

    Examples:
        >>> import pyomo_stress as ps
        >>> try:
        ...     ps.load_grid("no such case")
        ... except ps.StressError as error:
        ...     print(type(error).__name__, error.exit_code)
        InputError 2
    """

    exit_code = 1

    def __init__(self, *args: object, cures: Iterable[Sequence[Advice]] = ()) -> None:
        super().__init__(*args)
        self.cures = tuple(tuple(cure) for cure in cures)


class InputError(StressError):
    """A file, a name or an argument cannot be used.

    Examples:
        >>> import pyomo_stress as ps
        >>> try:
        ...     ps.Problem("case9", band=5)
        ... except ps.InputError as error:
        ...     print(error)
        band is a fraction below 1, such as 0.05 for ±5%, not 5.
    """

    exit_code = 2


class InfeasibleError(StressError):
    """No plan meets the problem's limits. The message says where they fail, and ``cures`` what would give a plan.

    Examples:
        >>> import pyomo_stress as ps
        >>> try:
        ...     ps.solve(ps.Problem("case30", band=0.02, capacity_mvar=1))
        ... except ps.InfeasibleError as error:
        ...     print([advice.argument for cure in error.cures for advice in cure])
        ['band', 'capacity_mvar', 'soft_band']
    """

    exit_code = 3


class SolverError(StressError):
    """The solver gave neither a plan nor a proof that there is none.

    Examples:
        >>> import pyomo_stress as ps
        >>> try:
        ...     ps.solve(ps.Problem("case30"), "nonconvex", solver_options={"max_iter": 0, "max_wall_time": 1e-9})
        ... except ps.SolverError as error:
        ...     print(error.exit_code)
        4
    """

    exit_code = 4


class StressWarning(UserWarning):
    """The call went through, with a caveat that the user should read, such as a plan that is not secure.

    Examples:
        >>> import warnings
        >>> import pyomo_stress as ps
        >>> with warnings.catch_warnings(record=True) as said:
        ...     warnings.simplefilter("always", ps.StressWarning)
        ...     problem = ps.Problem("case30", contingencies=["branch:34"])
        >>> print(str(said[0].message).partition(",")[0])
        1 outage cuts buses off
    """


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
