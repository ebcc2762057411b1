"""Any solver that Pyomo knows, as a plugin."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition

from pyomo_stress.errors import SolverError, StressError
from pyomo_stress.solvers.plugin import KINDS, Outcome, Plugin, Settings

_LINEAR, _CONTINUOUS = ("LP", "MILP"), ("LP", "NLP")
# By a word in the solver's name: what it solves, and its option for the relative gap.
_FAMILIES = {
    "highs": (_LINEAR, "mip_rel_gap"),
    "glpk": (_LINEAR, "mipgap"),
    "cbc": (_LINEAR, "ratioGap"),
    "cplex": (_LINEAR, None),
    "mosek": (_LINEAR, None),
    "gurobi": (KINDS, "MIPGap"),
    "scip": (KINDS, "limits/gap"),
    "ipopt": (_CONTINUOUS, None),
    "conopt": (_CONTINUOUS, None),
}
_OPTIMAL = (TerminationCondition.optimal, TerminationCondition.locallyOptimal, TerminationCondition.globallyOptimal)
# Every objective here has a floor, so "or unbounded" can only mean infeasible.
_INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)


class PyomoSolver(Plugin):
    """``SolverFactory(pyomo_name)`` under a ``name`` of its own, with default ``options``."""

    def __init__(
        self, pyomo_name: str, *, name: str | None = None, solves: Sequence[str] | None = None, options: Any = None
    ) -> None:
        family = next((known for word, known in _FAMILIES.items() if word in pyomo_name), (KINDS, None))
        self.pyomo_name, self.name, self.options = pyomo_name, name or pyomo_name, dict(options or {})
        self.solves, self._gap_option = tuple(solves or family[0]), family[1]
        self.description = f"Pyomo's {pyomo_name}"

    def _make(self) -> Any:
        # Pyomo logs a traceback for each solver that it cannot find.
        with LoggingIntercept(module="pyomo", level=logging.WARNING):
            return pyo.SolverFactory(self.pyomo_name)

    def available(self) -> bool:
        try:
            with LoggingIntercept(module="pyomo", level=logging.WARNING):
                return bool(self._make().available(exception_flag=False))
        except Exception:  # each of Pyomo's interfaces fails in a way of its own
            return False

    def version(self) -> str:
        return ".".join(map(str, self._make().version() or ["unknown"]))

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        solver = self._make()  # a new one, since options and clocks persist on the old
        options = {self._gap_option: settings.gap} if self._gap_option else {}
        arguments = {"tee": settings.verbose, "options": {**options, **self.options, **settings.options}}
        if settings.time_limit is not None:
            whole_seconds = hasattr(solver, "executable")
            arguments["timelimit"] = math.ceil(settings.time_limit) if whole_seconds else settings.time_limit
        try:
            with LoggingIntercept(module="pyomo", level=logging.WARNING):
                if self.pyomo_name.endswith("_persistent") and not hasattr(solver, "config"):
                    solver.set_instance(instance)
                results = solver.solve(instance, load_solutions=False, **arguments)
                ending = results.solver.termination_condition
                if ending in _INFEASIBLE:
                    return Outcome("infeasible", message=str(ending))
                if not len(results.solution) or ending == TerminationCondition.unbounded:
                    return Outcome("failed", message=str(ending))
                instance.solutions.load_from(results)
        except StressError:
            raise
        except Exception as error:
            raise SolverError(f"The solver {self.name} failed: {type(error).__name__}: {error}") from error
        minimises = next(instance.component_data_objects(pyo.Objective, active=True)).sense == pyo.minimize
        bound = results.problem.lower_bound if minimises else results.problem.upper_bound
        proven = float(bound) if isinstance(bound, int | float) and math.isfinite(bound) else math.nan
        return Outcome("optimal" if ending in _OPTIMAL else "feasible", proven, str(ending))
