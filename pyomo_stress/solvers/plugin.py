"""What a solver plugin is."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.models.weighted_sum import minimise_weighted_sum

KINDS = ("LP", "MILP", "NLP", "MINLP")


@dataclass(frozen=True)
class Settings:
    """What one solve is asked to observe.

    Args:
        time_limit: Seconds from now, or None.
        gap: The relative gap at which an integer model counts as solved.
        options: The user's options, in the solver's own names.
        verbose: Whether to show the solver's log.

    The other fields are hints from a method, which a plugin may ignore.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.solvers.Settings(time_limit=10).gap
        0.0001
    """

    time_limit: float | None = None
    gap: float = 1e-4
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    # A plugin may call these while it works: the first to learn whether to stop, the second with objective and bound.
    interrupted: Callable[[], bool] | None = None
    watch: Callable[[float, float], None] | None = None
    # A plugin may stop at the first point whose objective is this or less, or after so many nodes.
    good_enough: float | None = None
    node_limit: int | None = None
    searched: bool = False  # heuristics have already failed on this model, so the solver may skip its own
    branching: bool = False  # one of many small LPs in a search, to be solved with a MILP solver's tolerances and haste
    cutoff: float | None = None  # an LP may end as "infeasible" once its objective is proven to lie above this
    warm: bool = False  # a session may start from the multipliers of its last solve
    defaults: Mapping[str, Any] = field(default_factory=dict)  # a method's own Ipopt options, below the user's
    relax_integers: bool = False  # treat integer variables as continuous

    def deadline(self) -> float:
        """The ``time.perf_counter()`` at which a solve that starts now must end."""
        return time.perf_counter() + (math.inf if self.time_limit is None else self.time_limit)


@dataclass(frozen=True)
class Outcome:
    """How a solve ended.

    ``optimal``: converged, to the gap for an integer model and locally for a nonconvex one. ``feasible``: stopped
    early with a point. ``infeasible``: there is none, or for a nonconvex model none nearby. ``failed``: all else.

    Args:
        status: One of those four.
        bound: A value of the objective that no point can beat, or NaN. It comes from multipliers or a relaxation,
            never from the objective's value at a point.
        message: The solver's own words.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.solvers.Outcome("feasible", message="time limit").has_point
        True
    """

    status: Literal["optimal", "feasible", "infeasible", "failed"]
    bound: float = math.nan
    message: str = ""

    @property
    def has_point(self) -> bool:
        return self.status in ("optimal", "feasible")


class Plugin(ABC):
    """A solver. Subclass it and name the subclass in the entry-point group ``pyomo_stress.solvers``.

    Examples:
        >>> import pyomo_stress as ps
        >>> instance = ps.models.linear().create_instance(ps.models.data(ps.Problem("case9")))
        >>> ps.solvers.plugins()["highs"].solve(instance, ps.solvers.Settings()).status
        'optimal'
    """

    name: str
    solves: tuple[str, ...]  # some of "LP", "MILP", "NLP", "MINLP" and "SOCP"
    description: str = ""
    gives_rays: bool = False  # whether its sessions take a starting basis and prove infeasibility by a dual ray

    def available(self) -> bool:
        return True

    def version(self) -> str:
        return "unknown"

    @abstractmethod
    def solve(self, instance: Any, settings: Settings) -> Outcome:
        """Solve a Pyomo instance and, if there is a point, load it into the instance's variables."""

    def open(self, instance: Any) -> Session:
        """Prepare to solve one instance many times. Override this to keep it inside the solver."""
        return Session(self, instance)


class Session:
    """One instance, changed and solved again. This plain one changes the Pyomo instance and solves from scratch.

    Arrays follow the order of the Pyomo variable or constraint that they belong to.

    Args:
        plugin: The solver.
        instance: A Pyomo instance.

    Examples:
        >>> import numpy as np
        >>> import pyomo_stress as ps
        >>> instance = ps.models.linear().create_instance(ps.models.data(ps.Problem("case9")))
        >>> session = ps.solvers.plugins()["ipopt"].open(instance)
        >>> session.bound(instance.q, np.zeros(6), np.full(6, 0.05))
        >>> session.solve(ps.solvers.Settings()).status
        'optimal'
        >>> session.values(instance.q).max().round(3).item()
        0.05
    """

    def __init__(self, plugin: Plugin, instance: Any) -> None:
        self.plugin, self.instance = plugin, instance

    def bound(self, variable: Any, lower: Array, upper: Array) -> None:
        for item, low, high in zip(variable.values(), lower.tolist(), upper.tolist(), strict=True):
            item.bounds = (low, high)

    def minimise(self, *terms: tuple[Any, Array]) -> None:
        """Replace the objective by the sum of variables times their costs."""
        minimise_weighted_sum(self.instance, terms)

    def solve(self, settings: Settings) -> Outcome:
        if not settings.relax_integers:
            return self.plugin.solve(self.instance, settings)
        with _continuous(self.instance):
            return self.plugin.solve(self.instance, replace(settings, relax_integers=False))

    def start(self, variable: Any, values: Array) -> None:
        start_at(variable, values)

    def values(self, variable: Any) -> Array:
        return values_of(variable)

    def duals(self, constraint: Any) -> Array:
        """How fast the optimum rises with each row's right-hand side. NaN from a solver that does not say."""
        return np.full(len(constraint), math.nan)

    def reduced_costs(self, variable: Any) -> Array:
        """How fast the optimum rises with the bound that holds each entry. NaN from a solver that does not say."""
        return np.full(len(variable), math.nan)

    def load(self) -> None:
        """Put the last iterate into the instance, if the solver has one that it did not load."""

    def start_basic(self, *basis: tuple[Any, Array]) -> None:
        """Start the simplex from these variables, each with a mask of its basic entries. There is one for each row."""
        raise NotImplementedError

    def ray(self, constraint: Any) -> Array | None:
        """After a solve without a point, multipliers of these rows that may prove there is none, up to their sign."""
        raise NotImplementedError


@contextmanager
def _continuous(instance: Any) -> Iterator[None]:
    whole = [item for item in instance.component_data_objects(pyo.Var) if not item.is_continuous()]
    kept = [(item.domain, item.bounds) for item in whole]
    for item, (_, bounds) in zip(whole, kept, strict=True):
        item.domain, item.bounds = pyo.Reals, bounds
    try:
        yield
    finally:
        for item, (domain, _) in zip(whole, kept, strict=True):
            item.domain = domain


def start_at(variable: Any, values: Array) -> None:
    for item, value in zip(variable.values(), values.tolist(), strict=True):
        item.set_value(value, skip_validation=True)


def values_of(variable: Any) -> Array:
    """Zero stands in for a variable that no constraint mentions."""
    return np.array([item.value or 0.0 for item in variable.values()], dtype=float)
