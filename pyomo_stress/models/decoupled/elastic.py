"""The least violation of the band, for problems that cannot hold it."""

import pyomo.environ as pyo

from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices


def elastic(*, nonlinear: bool = False) -> pyo.AbstractModel:
    """Minimise the sum, over the independent parts of the grid, of each part's worst distance from [low, high].

    ``total_violation`` is the objective of a second stage, so one of the two must be deactivated for each solve.
    """
    m = pyo.AbstractModel(name="elastic")
    blocks.buses(m)
    devices.injections(m)
    devices.banks(m)
    (blocks.decoupled_flow if nonlinear else blocks.linear_flow)(m)
    blocks.watched(m)
    m.PARTS = pyo.Set()
    m.part = pyo.Param(m.WATCHED, within=pyo.Any)
    m.violation = pyo.Var(m.WATCHED, within=pyo.NonNegativeReals)
    m.worst = pyo.Var(m.PARTS, within=pyo.NonNegativeReals)
    m.below = pyo.Constraint(m.WATCHED, rule=lambda m, h: m.x[h] + m.scale[h] * m.violation[h] >= m.low[h])
    m.above = pyo.Constraint(m.WATCHED, rule=lambda m, h: m.x[h] - m.scale[h] * m.violation[h] <= m.high[h])
    m.within_worst = pyo.Constraint(m.WATCHED, rule=lambda m, h: m.violation[h] <= m.worst[m.part[h]])
    m.objective = pyo.Objective(rule=lambda m: pyo.quicksum(m.worst.values()))
    m.total_violation = pyo.Objective(rule=lambda m: pyo.quicksum(m.violation.values()))
    return m


def least_capacity(*, nonlinear: bool = False) -> pyo.AbstractModel:
    """Minimise how far every site's range must grow, each way that its device can, for the band to hold."""
    m = pyo.AbstractModel(name="least_capacity")
    blocks.buses(m)
    devices.capacities(m)
    m.q = pyo.Var(m.SITES)
    m.absorbs = pyo.Param(m.SITES, within=pyo.Any)
    m.supplies = pyo.Param(m.SITES, within=pyo.Any)
    m.extra = pyo.Var(within=pyo.NonNegativeReals)
    m.at_least = pyo.Constraint(m.SITES, rule=lambda m, h: m.q[h] >= m.q_min[h] - m.absorbs[h] * m.extra)
    m.at_most = pyo.Constraint(m.SITES, rule=lambda m, h: m.q[h] <= m.q_max[h] + m.supplies[h] * m.extra)
    (blocks.decoupled_flow if nonlinear else blocks.linear_flow)(m)
    m.objective = pyo.Objective(rule=lambda m: m.extra)
    return m
