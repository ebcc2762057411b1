"""The plugin for the bundled Ipopt."""

from importlib.metadata import version
from typing import Any

from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from pyomo_stress.solvers.casadi_ipopt import CasadiIpopt
from pyomo_stress.solvers.plugin import Outcome, Plugin, Settings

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
_NO_POINT = (TerminationCondition.locallyInfeasible, TerminationCondition.provenInfeasible)


class Ipopt(Plugin):
    name = "ipopt"
    solves = ("LP", "NLP")
    description = "Ipopt with MUMPS, from casadi"

    def version(self) -> str:
        return f"casadi {version('casadi')}"

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        results = CasadiIpopt().solve(
            instance,
            tee=settings.verbose,
            time_limit=settings.time_limit,
            solver_options={**_OPTIONS, **settings.options},
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        message = results.extra_info.return_status.replace("_", " ").lower()
        if results.solution_status == SolutionStatus.noSolution:
            return Outcome("infeasible" if results.termination_condition in _NO_POINT else "failed", message=message)
        results.solution_loader.load_solution()
        return Outcome("optimal" if results.solution_status == SolutionStatus.optimal else "feasible", message=message)
