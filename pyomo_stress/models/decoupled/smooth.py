"""The smooth problem, an NLP: what the distributed controller converges to."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each
from pyomo_stress.models.decoupled import blocks
from pyomo_stress.models.placement import devices
from pyomo_stress.options import EPSILON, SHARPNESS

# Below ε = 1 the curvature of |x|^(1+ε) is infinite at zero. Rounding the corner this much keeps it finite.
_CORNER = 1e-8


def smooth() -> pyo.AbstractModel:
    """Minimise Σ exp(sharpness |x|^(1+epsilon)) subject to Q_crit x + q = −Q_L, the band and the capacities.

    The sum overflows at high sharpness, so the objective is shift + Σ exp(sharpness |x|^(1+epsilon) − shift). At its
    best ``shift`` no term is above 1 and the objective is one more than the sum's logarithm: the optimum is the same.

    Examples:
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case9")
        >>> instance = ps.models.smooth().create_instance(ps.models.data(problem))
        >>> round(ps.solve_instance(instance, problem).stress.item(), 3)
        0.01
    """
    m = pyo.AbstractModel(name="smooth")
    blocks.buses(m)
    devices.injections(m)
    devices.banks(m)
    blocks.linear_flow(m)
    blocks.watched(m)
    m.sharpness = pyo.Param(mutable=True, default=SHARPNESS, within=pyo.PositiveReals)
    m.epsilon = pyo.Param(mutable=True, default=EPSILON, within=pyo.PercentFraction)
    # On |x|^(3/2) Newton's method jumps from x to −x for ever. On size ≥ |x| it has no corner to cross.
    m.size = pyo.Var(m.WATCHED)
    m.below = pyo.Constraint(m.WATCHED, rule=each(lambda m, h: m.size[h] >= _centre(m, h) - m.x[h]))
    m.above = pyo.Constraint(m.WATCHED, rule=each(lambda m, h: m.size[h] >= m.x[h] - _centre(m, h)))
    m.shift = pyo.Var(initialize=0.0)
    m.objective = pyo.Objective(
        rule=lambda m: m.shift + pyo.quicksum(pyo.exp(_exponent(m, h) - m.shift) for h in m.WATCHED)
    )
    return m


def _centre(m: Model, h: Any) -> float:
    """The band keeps x on one side of [low, high], so its distance from that range is its distance from one point."""
    return m.high[h] if m.x_min[h] > 0 else m.low[h]


def _exponent(m: Model, h: Any) -> Any:
    return m.sharpness * (m.size[h] ** 2 + _CORNER**2) ** ((1 + m.epsilon) / 2)
