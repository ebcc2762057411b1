"""The plugin for the Ipopt inside casadi's wheel."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.program import Program
from pyomo_stress.solvers.plugin import Outcome, Plugin, Session, Settings, values_of

if TYPE_CHECKING:
    from pyomo_stress.solvers.nlp.nlpsol import Iterate, Nlpsol

CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_NO_POINT = ("Infeasible_Problem_Detected", "Bounds_Contradict_Each_Other")
# Ipopt's defaults leave 1e-4 in a constraint and step 1e-8 over a bound; a plan's figures are quoted more finely.
_OPTIONS = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-11,
    "mu_strategy": "adaptive",
    "max_iter": 500,
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-5,
}


class Ipopt(Plugin):
    name = "ipopt"
    solves = ("LP", "NLP")
    description = "Ipopt with MUMPS, from casadi"

    def version(self) -> str:
        return f"casadi {version('casadi')}"

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        return self.open(instance).solve(settings)

    def open(self, instance: Any) -> IpoptSession:
        return IpoptSession(self, instance)


class IpoptSession(Session):
    """Compiles the instance once. Each solve reads its bounds, values and mutable Params, and loads a point into it.

    Fixing a variable or deactivating a constraint is free. A new constraint or objective, or freeing a variable that
    was fixed at first, compiles again. A named Expression keeps the form that it had when compiled.
    """

    def __init__(self, plugin: Plugin, instance: Any) -> None:
        super().__init__(plugin, instance)
        self._compile()

    def _compile(self) -> None:
        self.program = Program(self.instance)
        self.last: Iterate | None = None
        self.multipliers: tuple[Array, Array] | None = None  # of the last solve that converged; a warm one starts here
        self._solvers: dict[str, Nlpsol] = {}
        self._places: dict[int, tuple[Any, Array]] = {}

    def solve(self, settings: Settings) -> Outcome:
        options = {**_OPTIONS, **(_WARM if settings.warm and self.multipliers else {})}
        last = self.iterate({**options, **settings.defaults}, settings, [sys.stdout] if settings.verbose else [])
        message = last.ending.replace("_", " ").lower()
        if last.ending not in CONVERGED and (not last.feasible or last.ending == "Diverging_Iterates"):
            return Outcome("infeasible" if last.ending in _NO_POINT else "failed", message=message)
        self.program.load(last.x)
        return Outcome("optimal" if last.ending in CONVERGED else "feasible", message=message)

    def iterate(self, options: Mapping[str, Any], settings: Settings, streams: Sequence[Any]) -> Iterate:
        """Run Ipopt with these options below the user's, and leave the instance as it is."""
        from pyomo_stress.solvers.nlp.nlpsol import Nlpsol  # casadi takes a third of a second to import

        deadline = time.perf_counter() + (math.inf if settings.time_limit is None else settings.time_limit)
        if (active := self.program.active_rows()) is None:
            self._compile()
        if not settings.relax_integers and (integer := self.program.integer).any():
            name = self.program.variables[integer.argmax()].name
            raise InputError(f"Ipopt solves continuous models only, and {name} is an integer.")
        options = {"print_level": 5 if streams else 0, "sb": "yes", **options, **settings.options}
        if (key := repr(sorted(options.items()))) not in self._solvers:
            self._solvers[key] = Nlpsol(self.program, "ipopt", options)
        numbers, multipliers = self.program.numbers(active), self.multipliers if settings.warm else None
        self.last = last = self._solvers[key].solve(numbers, multipliers, deadline, settings.interrupted, streams)
        if last.ending in CONVERGED:
            self.multipliers = last.row_multipliers, last.bound_multipliers
        return last

    def _pick(self, component: Any, among: Mapping[int, int], values: Array) -> tuple[Array, Array]:
        """A component's entries of ``values``, and a mask of those that the program lacks, which are zero."""
        if id(component) not in self._places:
            places = np.array([among.get(id(item), -1) for item in component.values()], dtype=int)
            self._places[id(component)] = component, places
        places = self._places[id(component)][1]
        return np.append(values, 0.0)[places], places < 0

    def values(self, variable: Any) -> Array:
        """At the last iterate, also where the solve ended without a point and so loaded none."""
        if self.last is None:
            return values_of(variable)
        values, absent = self._pick(variable, self.program.columns, self.last.x)
        return np.where(absent, values_of(variable), values) if absent.any() else values

    def duals(self, constraint: Any) -> Array:
        assert self.last is not None
        return -self.program.sense * self._pick(constraint, self.program.rows, self.last.row_multipliers)[0]

    def reduced_costs(self, variable: Any) -> Array:
        assert self.last is not None
        return -self.program.sense * self._pick(variable, self.program.columns, self.last.bound_multipliers)[0]

    def load(self) -> None:
        """Put the last iterate into the instance, however the solve ended."""
        if self.last is not None and np.isfinite(self.last.x).all():
            self.program.load(self.last.x)
