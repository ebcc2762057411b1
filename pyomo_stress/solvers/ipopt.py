"""The plugin for the Ipopt inside casadi's wheel."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.duality import dual_bound
from pyomo_stress.solvers.nlp.session import CompiledSession
from pyomo_stress.solvers.plugin import Outcome, Plugin, Settings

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
# Together these halve the time. The ordering is QAMD, which copes with dense rows, and no matching of rows to columns
# comes first to spoil it. Ipopt still refines a step whose residual is large, and asks for more memory if it runs out.
FAST_ALGEBRA = {
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
    "mumps_mem_percent": 100,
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
    solves: tuple[str, ...] = ("LP", "NLP")
    description = "Ipopt with MUMPS, from casadi"

    def version(self) -> str:
        return f"casadi {version('casadi')}"

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        return self.open(instance).solve(settings)

    def open(self, instance: Any) -> IpoptSession:
        return IpoptSession(self, instance)


class IpoptSession(CompiledSession):
    def _compile(self) -> None:
        super()._compile()
        self.last: Iterate | None = None
        self.multipliers: tuple[Array, Array] | None = None  # of the last solve that converged; a warm one starts here
        self._solvers: dict[str, Nlpsol] = {}

    def solve(self, settings: Settings) -> Outcome:
        options = {**_OPTIONS, **(_WARM if settings.warm and self.multipliers else {})}
        last = self.iterate({**options, **settings.defaults}, settings, [sys.stdout] if settings.verbose else [])
        message = last.ending.replace("_", " ").lower()
        if last.ending not in CONVERGED and (not last.feasible or last.ending == "Diverging_Iterates"):
            return Outcome("infeasible" if last.ending in _NO_POINT else "failed", message=message)
        self.load()
        bound = dual_bound(self.program, self._numbers, last.x, last.row_multipliers)
        return Outcome("optimal" if last.ending in CONVERGED else "feasible", bound, message)

    def iterate(self, options: Mapping[str, Any], settings: Settings, streams: Sequence[Any]) -> Iterate:
        """Run Ipopt with these options below the user's, and leave the instance as it is."""
        from pyomo_stress.solvers.nlp.nlpsol import Nlpsol  # casadi takes a third of a second to import

        deadline = settings.deadline()
        self._numbers = numbers = self._read()
        if not settings.relax_integers:
            self.program.refuse_integers("Ipopt")
        options = {"print_level": 5 if streams else 0, "sb": "yes", **FAST_ALGEBRA, **options, **settings.options}
        if (key := repr(sorted(options.items()))) not in self._solvers:
            self._solvers[key] = Nlpsol(self.program, "ipopt", options)
        multipliers = self.multipliers if settings.warm else None
        self.last = last = self._solvers[key].solve(numbers, multipliers, deadline, settings.interrupted, streams)
        self.point = last.x
        if last.ending in CONVERGED:
            self.multipliers = last.row_multipliers, last.bound_multipliers
        return last

    def duals(self, constraint: Any) -> Array:
        assert self.last is not None
        return -self.program.sense * self._pick(constraint, self.program.rows, self.last.row_multipliers)[0]

    def reduced_costs(self, variable: Any) -> Array:
        assert self.last is not None
        return -self.program.sense * self._pick(variable, self.program.columns, self.last.bound_multipliers)[0]
