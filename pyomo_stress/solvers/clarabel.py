"""Clarabel, an interior-point solver for linear rows and second-order cones."""

from __future__ import annotations

import math
import time
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_stress.errors import InputError, suggestion
from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.interrupt import HeldInterrupt
from pyomo_stress.solvers.nlp.cones import Cones, no_cone
from pyomo_stress.solvers.nlp.program import FEASIBLE, Numbers
from pyomo_stress.solvers.nlp.session import CompiledSession
from pyomo_stress.solvers.plugin import Outcome, Plugin, Settings

_DUAL_FEASIBLE = 1e-7  # the residual up to which the dual objective is a bound
_NEARLY = 1e-6  # and that up to which a solve that stalled has a point


class Clarabel(Plugin):
    name = "clarabel"
    solves = ("LP", "SOCP")
    description = "Clarabel, for second-order cones"

    def version(self) -> str:
        return version("clarabel")

    def solve(self, instance: Any, settings: Settings) -> Outcome:
        return self.open(instance).solve(settings)

    def open(self, instance: Any) -> ClarabelSession:
        return ClarabelSession(self, instance)


class ClarabelSession(CompiledSession):
    def _compile(self) -> None:
        from pyomo_stress.solvers.nlp.functions import Affine  # casadi takes a third of a second to import

        super()._compile()
        program = self.program
        self._cones = cones = Cones(program)
        self._parts = [
            Affine(terms) for terms in (program.objective_terms, cones.squares, program.row_terms, cones.entries)
        ]
        self._parameters: Array | None = None
        self._costs: Array | None = None

    def minimise(self, *terms: tuple[Any, Array]) -> None:
        """The instance keeps its objective, to which no ``terms`` at all return."""
        costs, columns = np.zeros(len(self.program.variables) + 1), np.arange(len(self.program.variables))
        for variable, own in terms:
            places, absent = self._pick(variable, self.program.columns, columns)
            costs[np.where(absent, -1, places).astype(int)] = own
        self._costs = costs[:-1] if terms else None

    def solve(self, settings: Settings) -> Outcome:
        import clarabel

        deadline = settings.deadline()
        numbers, options = self._read(), _options(clarabel.DefaultSettings(), settings)
        if not settings.relax_integers:
            self.program.refuse_integers("Clarabel")
        if self._parameters is None or not np.array_equal(self._parameters, numbers.parameters):
            self._parameters, self._matrices = numbers.parameters, [part.at(numbers.parameters) for part in self._parts]
        # Variables that cannot move are put in as numbers.
        moving = numbers.lower != numbers.upper
        held = np.where(moving, 0.0, numbers.lower)
        if (rows := self._rows(numbers, moving, held)) is None:
            return Outcome("infeasible", message="bounds contradict each other")
        matrix, limits, equalities, inequalities, sizes = rows
        curvature, costs, offset = self._objective(moving, held)
        sense = self.program.sense if self._costs is None else 1
        cones = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(inequalities),
            *map(clarabel.SecondOrderConeT, sizes),
        ]
        solver = clarabel.DefaultSolver(curvature, costs, matrix, limits, cones, options)
        interrupted = settings.interrupted or (lambda: False)
        with HeldInterrupt() as ctrl_c:
            solver.set_termination_callback(lambda _: time.perf_counter() > deadline or interrupted() or ctrl_c.pressed)
            found = solver.solve()
        ending, self.point = str(found.status), held
        self.point[moving] = found.x
        if "Infeasible" in ending:
            return Outcome("infeasible" if ending == "PrimalInfeasible" else "failed", message=ending)
        bound = sense * (found.obj_val_dual + offset) if found.r_dual <= _DUAL_FEASIBLE else math.nan
        if not found.r_prim <= _NEARLY:
            return Outcome("failed", bound, ending)
        self.load()
        return Outcome("optimal" if ending == "Solved" else "feasible", bound, ending)

    def _objective(self, moving: Array, held: Array) -> tuple[Any, Array, float]:
        """The terms of ½ x' curvature x + costs x + offset."""
        (slope, at_zero), (squares, _) = self._matrices[:2]
        costs, offset = (slope.toarray()[0], at_zero[0]) if self._costs is None else (self._costs, 0.0)
        if self._costs is not None or not squares.shape[0]:
            return sparse.csc_matrix((moving.sum(),) * 2), costs[moving], offset + costs @ held
        curvature = (2 * squares.T @ squares).tocsc()
        pull = curvature @ held
        return (
            sparse.triu(curvature[:, moving][moving], format="csc"),
            (costs + pull)[moving],
            offset + (costs + pull / 2) @ held,
        )

    def _rows(self, numbers: Numbers, moving: Array, held: Array) -> tuple[Any, Array, int, int, list[int]] | None:
        """limits − matrix x is first zero, then nonnegative, then in cones of these sizes. None if that cannot be."""
        (rows, at_zero), (entries, entries_at_zero) = self._matrices[2:]
        cones, at_held = self._cones, at_zero + rows @ held
        live = np.isfinite(numbers.row_lower[cones.rows]) | np.isfinite(numbers.row_upper[cones.rows])
        for cone, column in cones.signed:
            if numbers.lower[column] < 0 and live[cone]:
                raise no_cone(self.program.constraints[cones.rows[cone]])
        linear = np.ones(len(at_zero), dtype=bool)
        linear[cones.rows] = False
        settled = abs(rows) @ moving == 0
        if not numbers.rows_hold(at_held, FEASIBLE)[linear & settled].all():
            return None
        kept = linear & ~settled
        lower = np.concatenate([(numbers.row_lower - at_held)[kept], numbers.lower[moving]])
        upper = np.concatenate([(numbers.row_upper - at_held)[kept], numbers.upper[moving]])
        if (lower > upper).any():
            return None
        both = sparse.vstack([rows[kept], sparse.eye_array(len(moving), format="csr")[moving]], format="csr")
        equal = lower == upper
        below, above, in_cone = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal, np.repeat(live, cones.sizes)
        matrix = sparse.vstack([both[equal], both[below], -both[above], -entries[in_cone]], format="csr").tocsc()
        limits = np.concatenate(
            [upper[equal], upper[below], -lower[above], (entries_at_zero + entries @ held)[in_cone]]
        )
        if not (np.isfinite(matrix.data).all() and np.isfinite(limits).all()):
            raise InputError("The model has a coefficient that is NaN or infinite.")
        sizes = np.array(cones.sizes, dtype=int)[live].tolist()
        return sparse.csc_matrix(matrix[:, moving]), limits, int(equal.sum()), int(below.sum() + above.sum()), sizes


def _options(options: Any, settings: Settings) -> Any:
    options.verbose, options.max_threads = settings.verbose, 1
    for name, value in settings.options.items():
        try:
            setattr(options, name, value)
        except AttributeError:
            raise InputError(f"Clarabel has no option {name!r}.{suggestion(name, dir(options))}") from None
        except (TypeError, OverflowError):
            raise InputError(f"Clarabel does not accept {value!r} for its option {name!r}.") from None
    return options
