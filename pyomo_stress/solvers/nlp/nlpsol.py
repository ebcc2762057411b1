"""One of CasADi's solvers on a Program, with a clock, Ctrl-C and a log that goes only where it is asked to."""

from __future__ import annotations

import io
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.program import Numbers, Program

CONTRADICTION, OUT_OF_TIME = "Bounds_Contradict_Each_Other", "Maximum_WallTime_Exceeded"
_PLAIN = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "error_on_fail": False,
}


@dataclass(frozen=True)
class Iterate:
    """Where a solve ended. The objective and the multipliers are those of the minimisation, with CasADi's signs."""

    ending: str
    x: Array
    objective: float
    row_multipliers: Array
    bound_multipliers: Array
    feasible: bool
    iterations: int = 0
    log: str = ""


class Watch(casadi.Callback):
    """Called at each iteration. A time limit among the options would need a new solver for each solve."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline, self.stopped = math.inf, False
        self.interrupted: Callable[[], bool] | None = None
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Any) -> list[float]:
        self.stopped = time.perf_counter() > self.deadline or bool(self.interrupted and self.interrupted())
        return [int(self.stopped)]


class _Log(io.StringIO):
    def __init__(self, streams: Sequence[Any]) -> None:
        super().__init__()
        self.streams = [stream for stream in streams if stream is not None]  # pythonw has no stdout

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
        return super().write(text)


class Nlpsol:
    """``name`` is "ipopt" or "bonmin", and ``options`` are in its own names. ``more`` are CasADi's."""

    def __init__(
        self,
        program: Program,
        name: str,
        options: Mapping[str, Any],
        watch: Watch | None = None,
        nlp: Any = None,
        **more: Any,
    ) -> None:
        self.program, self.name, self.watch = program, name, watch or Watch()
        given = {
            name: dict(options),
            "iteration_callback": self.watch,
            **_PLAIN,
            **program.functions.derivatives,
            **more,
        }
        with self._logging(()):
            self._solver: Any = (
                casadi.nlpsol("model", name, program.functions.nlp if nlp is None else nlp, given)
                if program.variables
                else None
            )

    @contextmanager
    def _logging(self, streams: Sequence[Any]) -> Iterator[_Log]:
        log = _Log(streams)
        try:
            with redirect_stdout(log), redirect_stderr(log):  # CasADi writes through Python's streams
                yield log
        except RuntimeError as error:
            cause = re.sub(r"^\S+:\d+: ", "", str(error).strip().splitlines()[-1])
            if "option" not in cause.lower() and "type mismatch" not in cause:
                raise
            detail = log.getvalue().strip().partition("\n")[0]
            raise InputError(f"{self.name.title()} refused an option: {cause} {detail}".strip()) from None

    def solve(
        self,
        numbers: Numbers,
        multipliers: tuple[Array, Array] | None = None,
        deadline: float = math.inf,
        interrupted: Callable[[], bool] | None = None,
        streams: Sequence[Any] = (),
    ) -> Iterate:
        moving = numbers.lower < numbers.upper
        # A row in which nothing can move would make the Jacobian singular. It is checked here, and then left free.
        settled = self.program.functions.pattern @ moving == 0
        contradiction = (numbers.lower > numbers.upper).any() or (numbers.row_lower > numbers.row_upper).any()
        if contradiction or settled.any() or not moving.any():
            objective, rows = self.program.evaluate(numbers.start, numbers)
            holds = not contradiction and bool(numbers.rows_hold(rows)[settled].all())
            if not holds or not moving.any():
                ending = "Solve_Succeeded" if holds else CONTRADICTION
                return Iterate(ending, numbers.start, objective, np.zeros(len(rows)), np.zeros(len(moving)), holds)
        row_lower, row_upper = (
            np.where(settled, -np.inf, numbers.row_lower),
            np.where(settled, np.inf, numbers.row_upper),
        )
        given = {"x0": numbers.start, "p": numbers.parameters, "lbx": numbers.lower, "ubx": numbers.upper}
        given |= {"lbg": row_lower, "ubg": row_upper}
        if multipliers is not None:
            given |= {"lam_g0": np.where(np.isinf(row_lower) & np.isinf(row_upper), 0, multipliers[0])}
            given |= {"lam_x0": multipliers[1]}
        self.watch.deadline, self.watch.interrupted, self.watch.stopped = deadline, interrupted, False
        with self._logging(streams) as log:
            found = {name: value.full().ravel() for name, value in self._solver(**given).items()}
        statistics = self._solver.stats()
        ending = statistics["return_status"]
        if self.watch.stopped:
            ending = OUT_OF_TIME
        elif ending in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):  # how CasADi passes on Ctrl-C
            raise KeyboardInterrupt
        objective, rows = self.program.evaluate(found["x"], numbers)  # a solver that stops early may report no rows
        feasible = math.isfinite(objective) and numbers.admit(found["x"], rows)
        iterations = statistics.get("iter_count", 0)
        return Iterate(
            ending, found["x"], objective, found["lam_g"], found["lam_x"], feasible, iterations, log.getvalue()
        )
