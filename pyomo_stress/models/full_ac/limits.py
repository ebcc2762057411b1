"""The band, the generators' limits under free set points, and the branch ratings.

Each limit can give way by a slack, so that a model without a solution still says where it fails and by how much.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each
from pyomo_stress.models.full_ac.flow import power_at_end


def slack(m: Model, name: str) -> None:
    """A variable that is zero unless the data make the model ``elastic``."""
    m.add_component(name, pyo.Var(bounds=lambda m: (0, None if m.elastic.value else 0), initialize=0))


def band(m: Model) -> None:
    """The band is the bounds of V, but at the SOFT nodes: v_min − outside ≤ V ≤ v_max + outside ≤ v_max + violation."""
    m.SOFT = pyo.Set(dimen=None)
    m.soft_band = pyo.Param(m.SOFT, within=pyo.Any)
    m.outside = pyo.Var(m.SOFT, bounds=(0, None), initialize=0)
    m.violation = pyo.Var(bounds=lambda m: (0, None if len(m.SOFT) else 0), initialize=0)
    m.not_too_low = pyo.Constraint(m.SOFT, rule=each(lambda m, h: m.v[h] + m.outside[h] >= m.soft_band[h][0]))
    m.not_too_high = pyo.Constraint(m.SOFT, rule=each(lambda m, h: m.v[h] - m.outside[h] <= m.soft_band[h][1]))
    m.worst_outside = pyo.Constraint(m.SOFT, rule=each(lambda m, h: m.outside[h] <= m.violation))


def reactive_limits(m: Model) -> None:
    """Where set points are controls and the flow knows no limits, q_gen has them as bounds, or here as rows."""
    m.STRAINED = pyo.Set(dimen=None)
    m.q_gen_limits = pyo.Param(m.STRAINED, within=pyo.Any)
    slack(m, "q_missed")
    m.not_below_q_min = pyo.Constraint(
        m.STRAINED, rule=each(lambda m, h: (m.q_gen_limits[h][0], m.q_gen[h] + m.q_missed, None))
    )
    m.not_above_q_max = pyo.Constraint(
        m.STRAINED, rule=each(lambda m, h: (None, m.q_gen[h] - m.q_missed, m.q_gen_limits[h][1]))
    )


def ratings(m: Model) -> None:
    """P² + Q² ≤ rating² at both ends of a branch, or (rating V)² where the current is what is rated."""
    m.RATED = pyo.Set(dimen=None, doc="a branch, and one of its ends")
    m.rated_end = pyo.Param(m.RATED, within=pyo.Any)
    m.rating = pyo.Param(m.RATED, within=pyo.Any)
    m.rates_current = pyo.Param(m.RATED, within=pyo.Any)
    slack(m, "overload")
    m.within_rating = pyo.Constraint(m.RATED, rule=each(_within_rating))


def _within_rating(m: Model, r: Any) -> Any:
    end = m.rated_end[r]
    own = 1 if m.rates_current[r] else m.v[end.near]
    p, q = (power_at_end(m, end, wave, m.v, own) / m.rating[r] for wave in (pyo.cos, pyo.sin))
    return p**2 + q**2 - 2 * m.overload <= 1  # (1 + overload)², to first order
