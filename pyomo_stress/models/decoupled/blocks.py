"""The blocks from which the decoupled models are composed. Each equation is written here, once.

All is in per unit and in the deviation x = 4 (V / V* − 1), in which the equations are sparse. With one operating
state a bus is indexed by its label; with several, by (state, label).
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each


def buses(m: Model) -> None:
    """The load buses, and the deviation x within the band."""
    m.BUSES = pyo.Set(dimen=None)
    m.q_crit = pyo.Param(m.BUSES, within=pyo.Any, doc="a bus's row of Q_crit, as {neighbour: entry}")
    m.q_load = pyo.Param(m.BUSES, within=pyo.Any)
    m.x_min = pyo.Param(m.BUSES, within=pyo.Any)
    m.x_max = pyo.Param(m.BUSES, within=pyo.Any)
    m.x = pyo.Var(m.BUSES, bounds=each(lambda m, h: (m.x_min[h], m.x_max[h])))


def drawn(m: Model, h: Any) -> Any:
    """(Q_crit x) at one bus."""
    x = m.x
    return pyo.quicksum(entry * x[k] for k, entry in m.q_crit[h].items())


def plus_injection(m: Model, h: Any, term: Any) -> Any:
    """term + (Q_L + q) at one bus. Added one by one they stay a flat sum, which compiles much faster."""
    term = term + m.q_load[h]
    if h not in m.SITES:
        return term
    return term + m.q[h] if hasattr(m, "q") else term + m.supplied[h] - m.absorbed[h]


def linear_flow(m: Model) -> None:
    """Q_crit x + Q_L + q = 0."""
    m.flow = pyo.Constraint(m.BUSES, rule=each(lambda m, h: plus_injection(m, h, drawn(m, h)) == 0))


def decoupled_flow(m: Model) -> None:
    """v (Q_crit x) + Q_L + q = 0 with v = 1 + x/4: the paper's Q_L + q = −4 diag(v) Q_crit (v − 1)."""
    m.flow = pyo.Constraint(m.BUSES, rule=each(lambda m, h: plus_injection(m, h, (1 + m.x[h] / 4) * drawn(m, h)) == 0))


def watched(m: Model) -> None:
    """What counts against a bus is its distance from [low, high], in units of ``scale``.

    For stress that is |x|: low = high = 0 and scale = 1. For the excess, [low, high] is ± the bus's floor.
    """
    m.WATCHED = pyo.Set(dimen=None)
    m.low = pyo.Param(m.WATCHED, within=pyo.Any)
    m.high = pyo.Param(m.WATCHED, within=pyo.Any)
    m.scale = pyo.Param(m.WATCHED, within=pyo.Any)


def worst_deviation(m: Model) -> None:
    """level ≥ ‖x‖∞."""
    watched(m)
    m.level = pyo.Var(within=pyo.NonNegativeReals)
    m.below = pyo.Constraint(m.WATCHED, rule=each(lambda m, h: m.x[h] + m.scale[h] * m.level >= m.low[h]))
    m.above = pyo.Constraint(m.WATCHED, rule=each(lambda m, h: m.x[h] - m.scale[h] * m.level <= m.high[h]))
