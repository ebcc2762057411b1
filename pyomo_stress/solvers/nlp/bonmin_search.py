"""Bonmin's branch and bound, made to stop on time and on Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from pyomo_stress.solvers.interrupt import HeldInterrupt
from pyomo_stress.solvers.nlp.nlpsol import OUT_OF_TIME, Iterate, Nlpsol, Watch
from pyomo_stress.solvers.nlp.program import Numbers, Program

_CUTOFF = 1e15


class _Fuse(Watch):
    """Bonmin calls no iteration callback, counts only CPU time, and never solves again once it has caught Ctrl-C.

    So this is added to the objective. It is zero until it is time to stop, and then beyond the cutoff: each node that
    is left is pruned, and the search returns its incumbent.
    """

    def __init__(self) -> None:
        super().__init__()
        self.ctrl_c = HeldInterrupt()

    def get_n_in(self) -> int:
        return 1

    def get_sparsity_in(self, _: int) -> Any:
        return casadi.Sparsity.scalar()

    def eval(self, arguments: Any) -> list[float]:
        self.ctrl_c.listen()
        self.stopped = self.stopped or self.ctrl_c.pressed or bool(super().eval(arguments)[0])
        return [2 * _CUTOFF * self.stopped]


def branch_and_bound(
    program: Program,
    options: Mapping[str, Any],
    numbers: Numbers,
    deadline: float,
    interrupted: Callable[[], bool] | None,
    streams: Sequence[Any],
) -> Iterate:
    fuse, (x, p) = _Fuse(), program.functions.nlp.mx_in()
    objective, rows = program.functions.nlp.call([x, p], True, False)
    fused = casadi.Function("nlp", [x, p], [objective + fuse(x[0]), rows], ["x", "p"], ["f", "g"])
    limits = {"cutoff": _CUTOFF, "time_limit": min(max(deadline - time.perf_counter(), 1e-3), 1e10)}
    unused = {"iteration_callback": casadi.Function(), "pass_nonlinear_constraints": False}
    solver = Nlpsol(program, "bonmin", {**limits, **options}, fuse, fused, discrete=program.integer.tolist(), **unused)
    with fuse.ctrl_c:
        try:
            return solver.solve(numbers, None, deadline, interrupted, streams)
        except RuntimeError:  # now and then Bonmin throws as it is stopped, and its incumbent is lost
            if not (fuse.stopped or time.perf_counter() > deadline):
                raise
    no_multipliers = np.zeros(len(numbers.row_lower)), np.zeros(len(numbers.start))
    return Iterate(OUT_OF_TIME, numbers.start, math.nan, *no_multipliers, False)


def ipopt_knows(option: str) -> bool:
    x = casadi.MX.sym("x")
    try:
        casadi.nlpsol("probe", "ipopt", {"x": x, "f": x}, {"ipopt": {option: [[]]}})  # no option takes this
    except RuntimeError as error:
        return "No such IPOPT option" not in str(error)
    return True
