"""The problem on the nonlinear decoupled flow, an NLP."""

import pyomo.environ as pyo

from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices


def nonconvex() -> pyo.AbstractModel:
    """Minimise the stress ‖v − 1‖∞ = ‖x‖∞ / 4 subject to the decoupled flow, the band and the capacities.

    Examples:
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case9")
        >>> instance = ps.models.nonconvex().create_instance(ps.models.data(problem))
        >>> round(ps.solve_instance(instance, problem).stress.item(), 3)
        0.009
    """
    m = pyo.AbstractModel(name="nonconvex")
    blocks.buses(m)
    devices.injections(m)
    devices.banks(m)
    blocks.decoupled_flow(m)
    blocks.worst_deviation(m)
    m.objective = pyo.Objective(rule=lambda m: m.level / 4)
    return m


def nonconvex_least_mvar() -> pyo.AbstractModel:
    """Minimise Σ |q| under the same equations, with a level entered as bounds on x."""
    m = pyo.AbstractModel(name="nonconvex_least_mvar")
    blocks.buses(m)
    devices.split_injections(m)
    blocks.decoupled_flow(m)
    m.objective = pyo.Objective(rule=devices.total_magnitude)
    return m
