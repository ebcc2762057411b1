"""The second objective that tells equally good plans apart."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyomo.environ as pyo

from pyomo_stress.models.components import Model
from pyomo_stress.models.placement import devices


@contextmanager
def least_mvar_tie(instance: Model, best: float, room: float) -> Iterator[None]:
    """For a while, minimise Σ |q| with the instance's own objective no more than ``room`` worse than ``best``."""
    objective = next(instance.component_data_objects(pyo.Objective, active=True))
    tie = instance.least_mvar_tie = pyo.Block()
    try:
        tie.SITES = pyo.SetOf(instance.SITES)
        devices.magnitudes(tie)
        for key, q in instance.q.items():
            tie.supplied[key].value, tie.absorbed[key].value = max(q.value or 0.0, 0.0), max(-(q.value or 0.0), 0.0)
        sense = int(objective.sense)
        tie.as_good = pyo.Constraint(expr=sense * objective.expr <= sense * best + room)
        tie.objective = pyo.Objective(expr=devices.total_magnitude(tie))
        objective.deactivate()
        yield
    finally:
        objective.activate()
        instance.del_component(tie)
