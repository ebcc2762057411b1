"""Among the plans that are as good as an instance's solution, the one with the least total MVAr."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.decoupled import blocks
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
    objective = next(instance.component_data_objects(pyo.Objective, active=True))
    tie = instance.least_mvar_tie = pyo.Block()
    try:
        tie.SITES, tie.q = pyo.SetOf(instance.SITES), pyo.Reference(instance.q)
        blocks.magnitudes(tie)
        for key, q in instance.q.items():
            tie.supplied[key].value, tie.absorbed[key].value = max(q.value or 0.0, 0.0), max(-(q.value or 0.0), 0.0)
        sense, room = int(objective.sense), with_room(abs(best)) - abs(best)
        tie.as_good = pyo.Constraint(expr=sense * objective.expr <= sense * best + room)
        tie.objective = pyo.Objective(expr=blocks.total_magnitude(tie))
        objective.deactivate()
        return run.solve(instance, **settings)
    finally:
        objective.activate()
        instance.del_component(tie)
