"""Exact placement, a MILP."""

import pyomo.environ as pyo

from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices


def cardinality() -> pyo.AbstractModel:
    """Minimise Δ as ``linear`` does, with q_min z ≤ q ≤ q_max z, Σ z ≤ devices, cost ≤ budget and z binary.

    Examples:
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case9")
        >>> instance = ps.models.cardinality().create_instance(ps.models.data(problem, devices=2))
        >>> ps.solve_instance(instance, problem).n_devices.item()
        2
    """
    m = pyo.AbstractModel(name="cardinality")
    blocks.buses(m)
    devices.optional_injections(m)
    devices.banks(m)
    blocks.linear_flow(m)
    blocks.worst_deviation(m)
    devices.siting(m)
    devices.costs(m)
    m.objective = pyo.Objective(rule=lambda m: m.level)
    return m
