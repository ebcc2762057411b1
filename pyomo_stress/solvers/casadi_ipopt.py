"""The Ipopt inside casadi's wheel as a Pyomo solver: ``SolverFactory("ipopt_casadi")``."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.log import LogStream
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

from pyomo_stress.solvers.ipopt import CONVERGED, Ipopt
from pyomo_stress.solvers.plugin import Settings

NAME = "ipopt_casadi"
_ENDINGS = {
    **dict.fromkeys(CONVERGED, TerminationCondition.convergenceCriteriaSatisfied),
    "Bounds_Contradict_Each_Other": TerminationCondition.provenInfeasible,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
}


class _Point(SolutionLoader):
    def __init__(self, model: Any) -> None:
        self._pyomo_model, self.found = model, False
        self.values, self.reduced_costs = ComponentMap(), ComponentMap()
        self.duals: dict[Any, float] = {}

    def get_number_of_solutions(self) -> int:
        return int(self.found)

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
        self._optimise(model, config, results, point)
        results.timing_info.wall_time = time.perf_counter() - started
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoFeasibleSolutionError()
            point.load_solution()
        return results

    def _optimise(self, model: Any, config: Any, results: Results, point: _Point) -> None:
        session = Ipopt().open(model)
        settings = Settings(config.time_limit, options=config.solver_options.value())
        streams = [LogStream(logging.INFO, to) if isinstance(to, logging.Logger) else to for to in config.tee]
        last, program = session.iterate({}, settings, streams), session.program
        results.solver_log, results.extra_info.return_status = last.log, last.ending
        results.extra_info.iteration_count = last.iterations
        results.termination_condition = _ENDINGS.get(last.ending, TerminationCondition.error)
        if last.ending not in CONVERGED and not last.feasible:
            return
        results.solution_status = SolutionStatus.optimal if last.ending in CONVERGED else SolutionStatus.feasible
        results.incumbent_objective = program.sense * float(last.objective)
        point.found = True
        point.values.update(zip(program.variables, last.x.tolist(), strict=True))
        costs, duals = -program.sense * last.bound_multipliers, -program.sense * last.row_multipliers
        point.reduced_costs.update(zip(program.variables, costs.tolist(), strict=True))
        point.duals.update(zip(program.constraints, duals.tolist(), strict=True))
