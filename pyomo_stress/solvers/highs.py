"""HiGHS, for LPs and MILPs. The instance is compiled to a matrix once and then lives inside the solver."""

from __future__ import annotations

import math
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from highspy import HighsBasisStatus, HighsModelStatus, HighsStatus
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.standard_form import BoundType, LinearStandardFormCompiler, StandardFormFormat

from pyomo_stress.errors import InputError, suggestion
from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.plugin import Outcome, Plugin, Session, Settings

_LARGEST = 1e15  # HiGHS refuses a matrix with an entry this large
_DEVEX = 1
_DUAL_FEASIBLE = 1e-7
_NO_NODE_LIMIT = 2**31 - 1
_NO_HEURISTICS = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}
_BRANCHING = {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-8,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": _DEVEX,
}
_ASTRAY = (HighsModelStatus.kUnknown, HighsModelStatus.kIterationLimit, HighsModelStatus.kSolveError)


class Highs(Plugin):
    name = "highs"
    solves = ("LP", "MILP")
    description = "HiGHS, from highspy"
    gives_rays = True

    def version(self) -> str:
        return str(highspy.Highs().version())

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        session = HighsSession(self, instance)
        outcome = session.solve(settings)
        if outcome.has_point:
            for variable, value in zip(session.variables, session.point.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        return outcome

    def open(self, instance: Any) -> Session:
        return HighsSession(self, instance)


class HighsSession(Session):
    def __init__(self, plugin: Plugin, instance: Any) -> None:
        super().__init__(plugin, instance)
        self.highs: Any = highspy.Highs()  # its type stubs lag behind its methods
        self._solution: Any = None  # HiGHS's own, whose lists are slow to make and are made only when asked for
        self._settings: Settings | None = None
        self.variables: list[Any] = []
        self._rows: list[Any] = []
        self._places: dict[int, Array] = {}
        self._contradiction = ""
        self._sense, self._integer, self._whole = 1, False, False  # it is solved as an integer model; it is one
        self._set(output_flag=False, primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9)
        self._set(mip_feasibility_tolerance=1e-7, mip_abs_gap=1e-9, small_matrix_value=1e-12)
        try:
            form = LinearStandardFormCompiler().write(instance, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM)
        except InfeasibleConstraintException as error:
            self._contradiction = str(error)
        else:
            self._pass(form)

    def _pass(self, form: Any) -> None:
        self.variables, self._rows = form.columns, [row.constraint for row in form.rows]
        matrix, size = form.A.tocsc(), len(form.columns)
        rhs, kind = np.array(form.rhs, dtype=float), np.array([row.bound_type for row in form.rows], dtype=int)
        row_lower = np.where(
            kind == BoundType.UPPER, -np.inf, rhs - np.where(kind == BoundType.RANGE, form.rhs_range, 0)
        )
        row_upper = np.where(kind == BoundType.LOWER, np.inf, rhs)
        given = [variable.bounds for variable in self.variables]
        lower = np.array([-math.inf if low is None else low for low, _ in given], dtype=float)
        upper = np.array([math.inf if high is None else high for _, high in given], dtype=float)
        cost = form.c.toarray()[0].astype(float) if form.objectives else np.zeros(size)
        offset = float(form.c_offset[0]) if form.objectives else 0.0
        self._sense = -1 if form.objectives and form.objectives[0].sense == pyo.maximize else 1
        for faulty, name in (
            (matrix.indices[~(np.abs(matrix.data) < _LARGEST)], self._rows),
            (np.flatnonzero(np.isnan(rhs)), self._rows),
            (np.flatnonzero(np.isnan(lower) | np.isnan(upper) | ~(np.abs(cost) < _LARGEST)), self.variables),
        ):
            if len(faulty):
                raise InputError(f"{name[faulty[0]].name} has a number that is NaN, or too large to solve with.")
        integer = np.array([not variable.is_continuous() for variable in self.variables], dtype=np.int32)
        self._integer, self._lower, self._upper = bool(integer.any()), lower, upper
        self._whole = self._integer
        status = self.highs.passModel(
            *(size, len(rhs), matrix.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), offset),
            *(cost, lower, upper, row_lower, row_upper),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(float), integer),
        )
        if status == HighsStatus.kError:
            raise InputError("HiGHS refused the model: a bound or a coefficient is out of its range.")
        self._offset = offset

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if self.highs.setOptionValue(name, value) != HighsStatus.kOk:
                known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
                if self.highs.getOptionType(name)[0] == HighsStatus.kOk:
                    raise InputError(f"HiGHS does not accept {value!r} for its option {name!r}.")
                raise InputError(f"HiGHS has no option {name!r}.{suggestion(name, known)}")

    def _find(self, component: Any, among: list[Any]) -> Array:
        """Where each of a component's entries stands in the matrix, -1 if nothing mentions it."""
        if id(component) not in self._places:
            place = {id(item): position for position, item in enumerate(among)}
            self._places[id(component)] = np.array([place.get(id(item), -1) for item in component.values()], np.int32)
        return self._places[id(component)]

    def bound(self, variable: Any, lower: Array, upper: Array) -> None:
        columns = self._find(variable, self.variables)
        changed = (columns >= 0) & ((self._lower[columns] != lower) | (self._upper[columns] != upper))
        columns = columns[changed]
        self._lower[columns], self._upper[columns] = lower[changed], upper[changed]
        self.highs.changeColsBounds(len(columns), columns, lower[changed], upper[changed])

    def minimise(self, *terms: tuple[Any, Array]) -> None:
        cost = np.zeros(len(self.variables) + 1)
        for variable, costs in terms:
            cost[self._find(variable, self.variables)] = costs
        self.highs.changeColsCost(len(self.variables), np.arange(len(self.variables), dtype=np.int32), cost[:-1])
        self.highs.changeObjectiveOffset(0.0)
        self._sense, self._offset = 1, 0.0

    @property
    def point(self) -> Array:
        return np.array(self._solution.col_value if self._solution else [], dtype=float)

    def values(self, variable: Any) -> Array:
        return np.append(self.point, 0.0)[self._find(variable, self.variables)]

    def reduced_costs(self, variable: Any) -> Array:
        return self._sense * np.append(self._solution.col_dual, 0.0)[self._find(variable, self.variables)]

    def duals(self, constraint: Any) -> Array:
        return self._sense * np.append(self._solution.row_dual, 0.0)[self._find(constraint, self._rows)]

    def start_basic(self, *basis: tuple[Any, Array]) -> None:
        basic = np.zeros(len(self.variables), dtype=bool)
        for variable, mask in basis:
            basic[self._find(variable, self.variables)[mask]] = True
        start, at_lower = highspy.HighsBasis(), HighsBasisStatus.kLower
        start.col_status = [HighsBasisStatus.kBasic if is_basic else at_lower for is_basic in basic.tolist()]
        start.row_status = [at_lower] * len(self._rows)
        start.valid, start.alien = True, False
        # Steepest edge would first compute a weight for every row, which costs more than the whole solve.
        self._set(simplex_dual_edge_weight_strategy=_DEVEX, presolve="off")
        self.highs.clearSolver()
        self.highs.setBasis(start)

    def ray(self, constraint: Any) -> Array | None:
        if self.highs.getDualRayExist()[1]:
            return np.asarray(self.highs.getDualRay()[2])[self._find(constraint, self._rows)]
        # HiGHS gives up where only tiny pivots are left. The row of the worst basic variable is then worth checking.
        point = np.array(self.highs.getSolution().col_value)
        status, basic = self.highs.getBasicVariables()
        if status != HighsStatus.kOk or len(point) != len(self._lower):
            return None
        outside = np.where(basic >= 0, np.maximum(self._lower - point, point - self._upper)[basic.clip(0)], 0)
        status, row = self.highs.getBasisInverseRow(int(outside.argmax()))
        return np.asarray(row)[self._find(constraint, self._rows)] if status == HighsStatus.kOk else None

    def solve(self, settings: Settings) -> Outcome:
        if settings is not self._settings or settings.time_limit is not None:
            self._configure(settings)
            self._settings = settings
        if self._contradiction:
            return Outcome("infeasible", message=self._contradiction)
        if not self.variables:
            return Outcome("optimal", self._sense * self._offset)
        if (status := self._run(settings)) == HighsModelStatus.kUnboundedOrInfeasible:
            self._set(presolve="off")
            status = self._run(settings)
        if settings.branching and status in _ASTRAY:
            self.highs.clearSolver()
            status = self._run(settings)
        message, optimal = self.highs.modelStatusToString(status).lower(), status == HighsModelStatus.kOptimal
        if status in (HighsModelStatus.kInfeasible, HighsModelStatus.kObjectiveBound):
            return Outcome("infeasible", message=message)
        bound = self._sense * self._bound(optimal, settings)
        if not optimal and (
            self.highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible
            or status == HighsModelStatus.kUnbounded
        ):
            return Outcome("failed", bound, message)
        self._solution = self.highs.getSolution()
        return Outcome("optimal" if optimal else "feasible", bound, message)

    def _bound(self, optimal: bool, settings: Settings) -> float:
        if self._integer:
            bound = self.highs.getInfo().mip_dual_bound
            return bound if math.isfinite(bound) else math.nan
        if optimal and settings.options:  # which may have loosened what "optimal" means
            info = self.highs.getInfo()
            optimal = max(info.max_dual_infeasibility, info.primal_dual_objective_error) <= _DUAL_FEASIBLE
        return self.highs.getObjectiveValue() if optimal else math.nan

    def _configure(self, settings: Settings) -> None:
        self._integer = self._whole and not settings.relax_integers
        self._set(solve_relaxation=settings.relax_integers)
        # HiGHS holds an LP's time limit against all the time that it has ever run.
        spent = 0.0 if self._integer else self.highs.getRunTime()
        limit = math.inf if settings.time_limit is None else spent + settings.time_limit
        self._set(time_limit=limit, output_flag=settings.verbose)
        if self._integer:
            target = -math.inf if settings.good_enough is None else settings.good_enough
            self._set(mip_rel_gap=settings.gap, objective_target=target)
            self._set(mip_max_nodes=settings.node_limit or _NO_NODE_LIMIT)
        else:
            self._set(objective_bound=math.inf if settings.cutoff is None else settings.cutoff)
        if settings.searched and self._integer:
            self._set(**_NO_HEURISTICS)
        if settings.branching:  # degenerate ones can cycle
            self._set(**_BRANCHING, simplex_iteration_limit=20 * len(self._rows))
        self._set(**settings.options)
        if "threads" in settings.options:  # the thread pool is global, and keeps its first size until reset
            highspy.Highs.resetGlobalScheduler(True)

    def _run(self, settings: Settings) -> Any:
        def look(event: Any) -> None:
            if settings.watch:
                settings.watch(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)
            if settings.interrupted and settings.interrupted():
                event.interrupt()

        if self._integer:
            self.highs.cbMipInterrupt.subscribe(look)
        try:
            self.highs.run()
        finally:
            if self._integer:
                self.highs.cbMipInterrupt.unsubscribe(look)
        return self.highs.getModelStatus()
