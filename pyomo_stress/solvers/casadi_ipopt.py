"""The Ipopt inside casadi's wheel as a Pyomo solver: ``SolverFactory("ipopt_casadi")``. It reads Pyomo's .nl file."""

from __future__ import annotations

import io
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.tee import TeeStream, capture_output
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_stress.errors import InputError

NAME = "ipopt_casadi"
_ENDINGS = {
    "Solve_Succeeded": TerminationCondition.convergenceCriteriaSatisfied,
    "Solved_To_Acceptable_Level": TerminationCondition.convergenceCriteriaSatisfied,
    "Feasible_Point_Found": TerminationCondition.convergenceCriteriaSatisfied,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
}
_FEASIBLE = 1e-7


class _Point(SolutionLoader):
    def __init__(self, model: Any) -> None:
        self._pyomo_model = model
        self.values, self.reduced_costs = ComponentMap(), ComponentMap()
        self.duals: dict[Any, float] = {}

    def get_number_of_solutions(self) -> int:
        return int(bool(self.values))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return self.values if vars_to_load is None else ComponentMap((v, self.values[v]) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return self.duals if cons_to_load is None else {c: self.duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        costs = self.reduced_costs
        return costs if vars_to_load is None else ComponentMap((v, costs[v]) for v in vars_to_load)


@SolverFactory.register(NAME, doc="Ipopt as bundled with casadi, which needs no executable")
class CasadiIpopt(SolverBase):
    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """casadi's, which fixes Ipopt's."""
        return tuple(int(part) for part in re.findall(r"\d+", version("casadi"))[:3])

    def solve(self, model: Any, **settings: Any) -> Results:
        config = self.config(value=settings, preserve_implicit=True)
        started, results, point = time.perf_counter(), Results(), _Point(model)
        results.solver_name, results.solver_version, results.solver_config = NAME, self.version(), config
        results.solution_loader, results.timing_info.timer = point, config.timer or HierarchicalTimer()
        try:
            self._optimise(model, config, results, point)
        except InfeasibleConstraintException as error:
            results.termination_condition = TerminationCondition.provenInfeasible
            results.extra_info.return_status = str(error)
        results.timing_info.wall_time = time.perf_counter() - started
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoFeasibleSolutionError()
            point.load_solution()
        return results

    def _optimise(self, model: Any, config: Any, results: Results, point: _Point) -> None:
        import casadi  # a third of a second, which LPs need not pay

        nlp = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.nl"
            with path.open("w", newline="\n") as file:
                info = NLWriter().write(
                    model, file, linear_presolve=False, scale_model=False, export_defined_variables=False
                )
            if whole := [variable.name for variable in info.variables if not variable.is_continuous()]:
                raise InputError(f"Ipopt solves continuous models only, and {whole[0]} is an integer.")
            nlp.import_nl(str(path))
        options: dict[str, Any] = {"print_level": 5 if config.tee else 0, "sb": "yes"}
        if config.time_limit is not None:
            options["max_wall_time"] = max(config.time_limit, 1e-3)
        options |= config.solver_options.value()
        problem = {"x": casadi.vertcat(*nlp.x), "f": nlp.f if info.objectives else 0, "g": casadi.vertcat(*nlp.g)}
        log = io.StringIO()
        try:
            with capture_output(TeeStream(log, *config.tee), capture_fd=False):
                quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
                solver = casadi.nlpsol("model", "ipopt", problem, {"ipopt": options, "expand": True, **quiet})
                found = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
        except RuntimeError as error:
            cause = re.sub(r"^\S+:\d+: ", "", str(error).strip().splitlines()[-1])
            if "option" in cause.lower() or "type mismatch" in cause:
                detail = log.getvalue().strip().partition("\n")[0]
                raise InputError(f"Ipopt refused an option: {cause} {detail}".strip()) from None
            if "Ill-posed" in str(error):
                raise InfeasibleConstraintException("a lower bound is above its upper bound") from None
            raise
        results.solver_log = log.getvalue()
        ending = results.extra_info.return_status = solver.stats()["return_status"]
        if ending == "NonIpopt_Exception_Thrown":  # how casadi passes on Ctrl-C
            raise KeyboardInterrupt
        results.termination_condition = _ENDINGS.get(ending, TerminationCondition.error)
        x, g, lam_g, lam_x = (np.array(found[name]).ravel() for name in ("x", "g", "lam_g", "lam_x"))
        if results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied:
            results.solution_status = SolutionStatus.optimal
        elif np.isfinite(x).all() and (np.abs(g - np.clip(g, nlp.g_lb, nlp.g_ub)) <= _FEASIBLE).all():
            results.solution_status = SolutionStatus.feasible
        else:
            return
        sense = -1 if info.objectives and info.objectives[0].sense == pyo.maximize else 1
        results.incumbent_objective = sense * float(found["f"])
        point.values.update(zip(info.variables, x.tolist(), strict=True))
        point.reduced_costs.update(zip(info.variables, (-sense * lam_x).tolist(), strict=True))
        point.duals.update(zip(info.constraints, (-sense * lam_g).tolist(), strict=True))
