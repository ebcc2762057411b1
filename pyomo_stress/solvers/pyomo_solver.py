"""Any solver that Pyomo knows, as a plugin."""

from __future__ import annotations

import logging
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from subprocess import TimeoutExpired
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverStatus, TerminationCondition

from pyomo_stress.errors import SolverError, StressError
from pyomo_stress.solvers.families import INFEASIBLE, family_of
from pyomo_stress.solvers.nlp.duality import dual_bound, importing_duals
from pyomo_stress.solvers.nlp.program import Program
from pyomo_stress.solvers.plugin import Outcome, Plugin, Settings

_OPTIMAL = (TerminationCondition.optimal, TerminationCondition.locallyOptimal, TerminationCondition.globallyOptimal)
_ROUNDING = 1e-5  # a solver's own tolerances, and the digits in its files


class PyomoSolver(Plugin):
    """A plugin for a solver that Pyomo has.

    Args:
        pyomo_name: What ``SolverFactory`` calls it.
        name: What results call it. By default the same.
        solves: Some of "LP", "MILP", "NLP" and "MINLP". By default what its name suggests, or else all four.
        options: Defaults in the solver's own names, which a call's ``solver_options`` override.

    Examples:
        >>> import pyomo_stress as ps
        >>> solver = ps.solvers.PyomoSolver("appsi_highs", name="mine", options={"presolve": "off"})
        >>> ps.solve(ps.Problem("case9"), solver=solver).attrs["solver"]
        'mine'
    """

    def __init__(
        self, pyomo_name: str, *, name: str | None = None, solves: Sequence[str] | None = None, options: Any = None
    ) -> None:
        self._family = family_of(pyomo_name)
        self.pyomo_name, self.name, self.options = pyomo_name, name or pyomo_name, dict(options or {})
        self.solves = tuple(solves or self._family.solves)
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
        program, started = Program(instance, whole=False), time.perf_counter()
        numbers, integer = program.numbers(), program.integer
        # A continuous solve's reported bound is its objective value, so an LP's is worked out from its multipliers.
        by_duals = program.linear and not integer.any() and not self._family.searches_globally
        try:
            with importing_duals(instance, wanted=by_duals) as duals, _quiet(settings.verbose):
                results, log = self._call(instance, settings)
                ending = self._family.ending(results, log)
                if ending in INFEASIBLE:  # CBC says so too when its time runs out in the presolve
                    late = time.perf_counter() - started >= (settings.time_limit or math.inf)
                    return Outcome("failed" if late else "infeasible", message="time limit" if late else str(ending))
                if not len(results.solution) or ending == TerminationCondition.unbounded:
                    return Outcome("failed", message=str(ending))
                results.solver.status = SolverStatus.ok  # Pyomo loads nothing otherwise; the point is checked below
                instance.solutions.load_from(results)
                multipliers = np.array([-program.sense * duals.get(row, 0.0) for row in program.constraints])
        except StressError:
            raise
        except TimeoutExpired:
            return Outcome("failed", message="time limit")
        except Exception as error:
            raise SolverError(f"The solver {self.name} failed: {type(error).__name__}: {error}") from error
        x = np.array([variable.value or 0.0 for variable in program.variables], dtype=float)
        objective, rows = program.evaluate(x, numbers)
        whole = (np.abs(x - x.round())[integer] <= _ROUNDING).all()
        if ending not in _OPTIMAL and not (whole and numbers.admit(x, rows, _ROUNDING)):
            program.load(numbers.start)
            return Outcome("failed", message=str(ending))
        bound = math.nan
        if by_duals:
            bound = dual_bound(program, numbers, x, multipliers)
        elif self._family.searches_globally or (program.linear and integer.any()):
            bound = self._family.bound(results, log, program.sense)
            if program.sense * bound > objective + _ROUNDING * (1 + abs(objective)):
                bound = math.nan
        return Outcome("optimal" if ending in _OPTIMAL else "feasible", bound, str(ending))

    def _call(self, instance: Any, settings: Settings) -> tuple[Any, str]:
        """Pyomo's results, and the log of a solver that is an executable."""
        solver, family = self._make(), self._family  # a new one, since options and clocks persist on the old
        modern, executable = hasattr(solver, "config"), hasattr(solver, "executable")
        options = {**family.options, **({family.gap: settings.gap} if family.gap else {})}
        options |= {} if settings.verbose else family.silence
        arguments: dict[str, Any] = {"tee": settings.verbose, "load_solutions": False}
        if settings.time_limit is not None:
            if family.time_limit and not modern:
                options[family.time_limit] = settings.time_limit
            else:
                arguments["timelimit"] = math.ceil(settings.time_limit) if executable else settings.time_limit
        if self.pyomo_name.endswith("_persistent") and not modern:
            solver.set_instance(instance)
        arguments["options"] = {**options, **self.options, **settings.options}
        if modern or not executable:
            return solver.solve(instance, **arguments), ""
        with TemporaryDirectory() as folder:
            log = Path(folder) / "solver.log"
            results = solver.solve(instance, logfile=str(log), **arguments)
            return results, log.read_text(errors="replace") if log.exists() else ""


@contextmanager
def _quiet(verbose: bool) -> Iterator[None]:
    """Pyomo prints some warnings, and flushes streams that do not exist under pythonw."""
    with ExitStack() as stack:
        shown = sys.stdout if verbose and sys.stdout else StringIO()
        # Pyomo captures the descriptors. A stream that writes on to one of them would feed the capture forever.
        with suppress(AttributeError, OSError):
            if shown.fileno() in (1, 2):
                shown.flush()
                shown = stack.enter_context(os.fdopen(os.dup(shown.fileno()), "w", buffering=1, errors="replace"))
        with redirect_stdout(shown), redirect_stderr(sys.stderr or StringIO()), LoggingIntercept(module="pyomo"):
            yield
