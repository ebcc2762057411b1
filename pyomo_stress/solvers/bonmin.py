"""The plugin for the Bonmin inside casadi's wheel: branch and bound on Ipopt's local solutions."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stress.solvers.ipopt import FAST_ALGEBRA, Ipopt, IpoptSession
from pyomo_stress.solvers.plugin import KINDS, Outcome, Settings

_WHOLE = 1e-6
_OPTIONS = {
    "algorithm": "B-BB",  # the others cut by tangents, which is wrong for a nonconvex model
    "nlp_failure_behavior": "fathom",
    "heuristic_dive_MIP_fractional": "no",  # it solves a MILP, which no time limit stops
    "heuristic_dive_fractional": "yes",
    "integer_tolerance": _WHOLE,
    "cutoff_decr": 1e-9,  # by default it passes over solutions that are better by less than 1e-5
    "constr_viol_tol": 1e-8,
    "bound_relax_factor": 1e-11,
    "max_iter": 500,
    "sb": "yes",
    **FAST_ALGEBRA,
}
_SILENT = {"print_level": 0, "bb_log_level": 0, "nlp_log_level": 0}


class Bonmin(Ipopt):
    """It gives no bound for an integer model: on a nonconvex one, a node's local optimum proves nothing."""

    name = "bonmin"
    solves = KINDS
    description = "Bonmin with Ipopt, from casadi; local on nonconvex models"

    def open(self, instance: Any) -> IpoptSession:
        return BonminSession(self, instance)


class BonminSession(IpoptSession):
    def solve(self, settings: Settings) -> Outcome:
        from pyomo_stress.solvers.nlp.bonmin_search import branch_and_bound
        from pyomo_stress.solvers.nlp.nlpsol import CONTRADICTION

        deadline = settings.deadline()
        numbers = self._read()
        integer = self.program.integer
        if settings.relax_integers or not (integer & (numbers.lower < numbers.upper)).any():
            return super().solve(_for_ipopt(settings))
        options = {**_OPTIONS, **({} if settings.verbose else _SILENT), "allowable_fraction_gap": settings.gap}
        if settings.node_limit:
            options["node_limit"] = settings.node_limit
        streams = [sys.stdout] if settings.verbose else []
        last = branch_and_bound(
            self.program, options | dict(settings.options), numbers, deadline, settings.interrupted, streams
        )
        self.last, self.point, message = last, last.x, last.ending.replace("_", " ").lower()
        if last.ending in ("INFEASIBLE", CONTRADICTION):
            return Outcome("infeasible", message=message)
        whole = np.abs(last.x - last.x.round())[integer].max() <= 10 * _WHOLE
        if last.ending != "SUCCESS" and not (last.feasible and whole):
            return Outcome("failed", message=message)
        self.load()
        return Outcome("optimal" if last.ending == "SUCCESS" else "feasible", message=message)


def _for_ipopt(settings: Settings) -> Settings:
    """A continuous model goes to Ipopt, which would refuse the options of the branch and bound."""
    from pyomo_stress.solvers.nlp.bonmin_search import ipopt_knows

    return replace(settings, relax_integers=True, options={k: v for k, v in settings.options.items() if ipopt_knows(k)})
