"""The fewest or cheapest devices that hold the band, a MILP."""

import pyomo.environ as pyo

from pyomo_stress.models.decoupled.cardinality import cardinality


def cheapest(*, by_cost: bool) -> pyo.AbstractModel:
    """Minimise the cost, or the number of new devices, under the constraints of ``cardinality``."""
    m = cardinality()
    m.name = "cheapest"
    m.del_component(m.objective)
    m.objective = pyo.Objective(rule=lambda m: (m.cost if by_cost else m.new_devices) + 0)
    return m
