"""Among the plans that are as good as an instance's solution, the one with the least total MVAr."""

from __future__ import annotations

from typing import Any

from pyomo_stress.models.decoupled.tie_break import least_mvar_tie
from pyomo_stress.solvers.plugin import Outcome
from pyomo_stress.solvers.run import Run

# An interior-point solver needs some room inside the level, and a MILP solver's own tolerance is about this.
_ROOM, _RELATIVE_ROOM = 2e-9, 2e-8
TIE_NODES = 2000  # a MILP that only breaks a tie gets no more


def with_room(level: float) -> float:
    return level * (1 + _RELATIVE_ROOM) + _ROOM


def least_mvar_within(instance: Any, best: float, run: Run, **settings: Any) -> Outcome:
    """Solve for the least Σ |q| with the objective no worse than ``best``.

    The instance keeps its structure, and its values too unless a point is found.
    """
    with least_mvar_tie(instance, best, with_room(abs(best)) - abs(best)):
        return run.solve(instance, **settings)
