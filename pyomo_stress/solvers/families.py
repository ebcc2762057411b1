"""What differs between the solvers that Pyomo knows: their options, and what their endings and bounds mean."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_stress.solvers.plugin import KINDS

# Every objective here has a floor, so "or unbounded" can only mean infeasible.
INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)
_LINEAR, _CONTINUOUS = ("LP", "MILP"), ("LP", "NLP")


@dataclass(frozen=True)
class Family:
    solves: tuple[str, ...] = KINDS
    gap: str | None = None  # its option for the relative gap
    time_limit: str | None = None  # its option for that, where Pyomo's older interface does not pass `timelimit` on
    searches_globally: bool = False  # its bound is that of a relaxation, on any model
    options: Mapping[str, Any] = field(default_factory=dict)
    silence: Mapping[str, Any] = field(default_factory=dict)  # further options, unless its log is wanted

    def ending(self, results: Any, log: str) -> Any:
        return results.solver.termination_condition

    def bound(self, results: Any, log: str, sense: int) -> float:
        """Of a branch and bound."""
        return _finite(results.problem.lower_bound if sense > 0 else results.problem.upper_bound)


class _Glpk(Family):
    """Pyomo calls an infeasible LP unbounded, and one that was stopped on the way infeasible. The log is right."""

    def ending(self, results: Any, log: str) -> Any:
        if re.search(r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
            return TerminationCondition.infeasible
        if re.search(r"OPTIMAL (LP )?SOLUTION FOUND(?![\s\S]*Integer optimization)|MIP GAP TOLERANCE REACHED", log):
            return TerminationCondition.optimal
        return TerminationCondition.maxTimeLimit if "TIME LIMIT EXCEEDED" in log else TerminationCondition.other

    def bound(self, results: Any, log: str, sense: int) -> float:
        if math.isfinite(closed := super().bound(results, log, sense)):
            return closed
        progress = re.findall(r"^\+ *\d+: .* [<>]= +(\S+e[-+]\d+)", log, re.MULTILINE)
        return float(progress[-1]) if progress else math.nan


class _Cbc(Family):
    """Pyomo takes an open search's bound from the log, where that of a maximisation has the wrong sign."""

    def bound(self, results: Any, log: str, sense: int) -> float:
        closed = self.ending(results, log) == TerminationCondition.optimal and "within gap tolerance" not in log
        return super().bound(results, log, sense) if sense > 0 or closed else math.nan


class _Scip(Family):
    """Of the executable, Pyomo passes the bound on only if the gap is closed altogether."""

    def ending(self, results: Any, log: str) -> Any:
        return TerminationCondition.optimal if "gap limit reached" in log else super().ending(results, log)

    def bound(self, results: Any, log: str, sense: int) -> float:
        logged = _finite(getattr(results.solver, "dual_bound", None))
        return logged if math.isfinite(logged) else super().bound(results, log, sense)


# By a word in the solver's name.
_FAMILIES = {
    "highs": Family(_LINEAR, "mip_rel_gap"),
    "glpk": _Glpk(_LINEAR, "mipgap"),
    # CBC is given no gap, as it would then print its bound to three decimals. By default it also passes over
    # solutions that are better by less than 1e-5, which is much for a stress.
    "cbc": _Cbc(_LINEAR, options={"increment": 1e-9}),
    "cplex": Family(_LINEAR, time_limit="timelimit"),
    "mosek": Family(_LINEAR, time_limit="dparam.optimizer_max_time"),
    "xpress": Family(KINDS, time_limit="timelimit"),
    "gurobi": Family(KINDS, "MIPGap", "TimeLimit"),
    # PySCIPOpt keeps Python's lock while it solves, so a log that fills Pyomo's pipe would block it for good.
    "scip_": Family(KINDS, "limits/gap", None, True, {"display/freq": -1}, {"display/verblevel": 0}),
    "scip": _Scip(KINDS, "limits/gap", searches_globally=True),
    "baron": Family(KINDS, "EpsR", "MaxTime", searches_globally=True),
    "ipopt": Family(_CONTINUOUS, time_limit="max_cpu_time"),
    "conopt": Family(_CONTINUOUS),
}


def family_of(pyomo_name: str) -> Family:
    return next((family for word, family in _FAMILIES.items() if word in pyomo_name), Family())


def _finite(bound: Any) -> float:
    return float(bound) if isinstance(bound, int | float) and abs(bound) < 1e20 else math.nan
