"""The linearised problem, an LP."""

import pyomo.environ as pyo

from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices


def linear() -> pyo.AbstractModel:
    """Minimise the collapse index Δ = ‖x‖∞ subject to Q_crit x + q = −Q_L, the band and the capacities.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_stress as ps
        >>> instance = ps.models.linear().create_instance(ps.models.data(ps.Problem("case9")))
        >>> _ = pyo.SolverFactory("highs").solve(instance)
        >>> round(instance.level.value / 4, 4)  # the stress
        0.0083
    """
    m = pyo.AbstractModel(name="linear")
    blocks.buses(m)
    devices.injections(m)
    devices.banks(m)
    blocks.linear_flow(m)
    blocks.worst_deviation(m)
    m.objective = pyo.Objective(rule=lambda m: m.level)
    return m


def least_mvar() -> pyo.AbstractModel:
    """Minimise Σ |q| under the same equations. A level enters as bounds on x, so there is one row per bus."""
    m = pyo.AbstractModel(name="least_mvar")
    blocks.buses(m)
    devices.split_injections(m)
    blocks.linear_flow(m)
    m.objective = pyo.Objective(rule=devices.total_magnitude)
    return m
