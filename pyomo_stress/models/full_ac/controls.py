"""Equipment that is there already: set points, taps and switched shunts."""

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each


def settings(m: Model) -> None:
    """A voltage, a tap's position or a shunt's susceptance, each continuous within its range.

    The states after an outage share the setting of their intact state, unless the control is corrective.
    """
    m.CONTROLS = pyo.Set(dimen=None)
    m.setting_range = pyo.Param(m.CONTROLS, within=pyo.Any)
    m.setting_before = pyo.Param(m.CONTROLS, within=pyo.Any)
    m.setting = pyo.Var(
        m.CONTROLS,
        bounds=each(lambda m, c: m.setting_range[c]),
        initialize=each(lambda m, c: min(max(m.setting_before[c], m.setting_range[c][0]), m.setting_range[c][1])),
    )


def movement(m: Model) -> None:
    """setting = before + raised − lowered. Moves are summed as shares of their ranges."""
    m.raised = pyo.Var(m.CONTROLS, bounds=each(lambda m, c: (0, 2 * _span(m, c))), initialize=0)
    m.lowered = pyo.Var(m.CONTROLS, bounds=each(lambda m, c: (0, 2 * _span(m, c))), initialize=0)
    m.move = pyo.Constraint(
        m.CONTROLS, rule=each(lambda m, c: m.setting[c] - m.raised[c] + m.lowered[c] == m.setting_before[c])
    )
    m.movement = pyo.Expression(rule=lambda m: sum((m.raised[c] + m.lowered[c]) / _span(m, c) for c in m.CONTROLS))


def _span(m: Model, c: object) -> float:
    reach = (*m.setting_range[c], m.setting_before[c])
    return max(reach) - min(reach) or 1.0
