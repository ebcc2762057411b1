"""One pass of reweighted placement, an LP."""

import pyomo.environ as pyo

from pyomo_stress.models.components import each
from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices


def sparse() -> pyo.AbstractModel:
    """Minimise Δ + γ Σ w |q| under the constraints of ``linear``. ``gamma`` and ``weight`` are mutable.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_stress as ps
        >>> instance = ps.models.sparse().create_instance(ps.models.data(ps.Problem("case9"), gamma=0.05))
        >>> _ = pyo.SolverFactory("highs").solve(instance)
        >>> sum(abs(q.value) > 1e-6 for q in instance.q.values())  # devices in use
        5
    """
    m = pyo.AbstractModel(name="sparse")
    blocks.buses(m)
    devices.optional_injections(m)
    blocks.linear_flow(m)
    blocks.worst_deviation(m)
    devices.magnitudes(m)
    m.gamma = pyo.Param(mutable=True, within=pyo.NonNegativeReals)
    m.weight = pyo.Param(m.SITES, mutable=True, initialize=each(lambda m, h: int(not m.existing[m.place[h]])))
    m.objective = pyo.Objective(
        rule=lambda m: m.level + m.gamma * sum(m.weight[h] * (m.supplied[h] + m.absorbed[h]) for h in m.SITES)
    )
    return m
