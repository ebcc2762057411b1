"""An LP that contains the nonconvex problem, and so bounds it."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model
from pyomo_stress.models.decoupled import blocks


def relaxation() -> pyo.AbstractModel:
    """Divided by v, the decoupled flow is −Q_crit x = (Q_L + q) u with u = 1/v.

    Q_L + q has a range and u is positive, so −Q_crit x lies between the range's ends times u. Only u = 1/v is then
    nonlinear. It is convex: above its tangents and, between the bounds of x, below its secant.
    """
    m = pyo.AbstractModel(name="relaxation")
    blocks.buses(m)
    blocks.worst_deviation(m)
    m.least = pyo.Param(m.BUSES, within=pyo.Any, doc="the least Q_L + q")
    m.most = pyo.Param(m.BUSES, within=pyo.Any)
    m.TANGENTS = pyo.Set(dimen=2, doc="a bus, and the v at which a tangent touches")
    m.u = pyo.Var(m.BUSES, within=pyo.NonNegativeReals)
    m.flow_least = pyo.Constraint(m.BUSES, rule=lambda m, h: blocks.drawn(m, h) + m.least[h] * m.u[h] <= 0)
    m.flow_most = pyo.Constraint(m.BUSES, rule=lambda m, h: blocks.drawn(m, h) + m.most[h] * m.u[h] >= 0)
    m.tangent = pyo.Constraint(m.TANGENTS, rule=lambda m, h, v: m.u[h] >= 2 / v - (1 + m.x[h] / 4) / v**2)
    m.secant = pyo.Constraint(m.BUSES, rule=_secant)
    m.objective = pyo.Objective(rule=lambda m: m.level)
    return m


def _secant(m: Model, h: int) -> Any:
    low, high = 1 + m.x_min[h] / 4, 1 + m.x_max[h] / 4
    if low <= 1e-6 or high == float("inf"):
        return pyo.Constraint.Skip
    return m.u[h] <= (low + high - (1 + m.x[h] / 4)) / (low * high)
