"""The plan that violates the band least."""

from __future__ import annotations

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.point import checked
from pyomo_stress.models.components import by_key
from pyomo_stress.models.decoupled.elastic import elastic
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.plugin import start_at, values_of
from pyomo_stress.solvers.run import Run

ROOM = 2e-7  # p.u. beyond the least violation, so that what follows has a point to find


def least_violation(system: System, run: Run, *, nonlinear: bool = False) -> tuple[Array, Array]:
    """Injections and deviation. In each independent part the worst violation is least, and then their sum."""
    report("Finding the least violation of the band")
    loose = system.violating()
    rows = np.flatnonzero(np.isfinite(loose.rows.low))
    parts = {"PARTS": {None: np.unique(system.part[rows]).tolist()}, **by_key(rows.tolist(), part=system.part[rows])}
    instance = instance_of(elastic, loose, parts, nonlinear=nonlinear)
    instance.total_violation.deactivate()
    start_at(instance.x, np.zeros(len(system.rows)))
    if not (outcome := run.solve(instance)).has_point:
        raise run.failure(outcome)
    for worst in instance.worst.values():
        worst.setub(max(worst.value, 0) + ROOM / 10)
    instance.objective.deactivate()
    instance.total_violation.activate()
    run.solve(instance)
    return checked(system, values_of(instance.q), values_of(instance.x) if nonlinear else None, banded=False)


def admitting(system: System, outside: Array) -> System:
    """With the band of each row just wide enough for that violation."""
    return system.widened(np.where(outside != 0, np.abs(outside) + ROOM, 0))
