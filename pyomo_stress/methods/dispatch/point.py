"""What a dispatch returns, and the check that every solver's point goes through."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.physics.decoupled import high_voltage_solution
from pyomo_stress.problem.system import System

RESIDUAL = 1e-6  # p.u.
_DUST = 1e-7  # an injection whose effect on x is less than this is an interior-point solver's rounding


class NoDispatch(Exception):
    """A state's band cannot be held. The public functions turn this into an explained InfeasibleError."""

    def __init__(self, state: int) -> None:
        super().__init__(state)
        self.state = state


@dataclass(frozen=True, eq=False)
class Dispatch:
    q: Array  # per injection
    x: Array
    level: float
    bound: float  # proven, on the least level; NaN if nothing is
    binding: int  # the state that sets the level


def checked(system: System, q: Array, x: Array | None = None, *, banded: bool = True) -> tuple[Array, Array]:
    """A solver's injections made exact, and the deviation that they truly give.

    With ``x`` the equations are the nonlinear ones, and it tells on which of their branches the solver was.
    """
    i, step = system.injections, system.step
    exact = np.clip(q, i.q_min, i.q_max)
    exact = np.where(step > 0, np.round(exact / np.where(step > 0, step, 1)) * step, exact)
    if not np.abs(exact - q).max(initial=0) <= 10 * RESIDUAL * max(1, np.abs(q).max(initial=0)):
        raise SolverError("The solver's point breaks a capacity or a bank's steps, so it was not used.")
    stiffness = np.minimum(np.abs(system.q_crit.diagonal()[i.row]), 1)
    dust = (np.abs(exact) < _DUST * stiffness) & (i.q_min <= 0) & (i.q_max >= 0)
    for candidate in (np.where(dust, 0.0, exact), exact):
        if x is None:
            true = system.deviation(candidate)
        elif (found := high_voltage_solution(system.q_crit, system.rows.q_load + system.spread(candidate), x)) is None:
            continue
        else:
            true = found
        if not banded or np.abs(system.outside(true)).max(initial=0) <= RESIDUAL:
            return candidate + 0.0, true  # the sum turns −0.0 into 0.0
    raise SolverError("The solver's point does not satisfy the model's equations within the band, so it was not used.")
