"""What can be optimised. Each is one variable, with the rows that give it its meaning."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each
from pyomo_stress.models.full_ac.flow import sent
from pyomo_stress.models.full_ac.limits import slack

_LOWEST_OPEN = 0.01  # p.u.
_MOST_STRESS = 10.0  # where it is not minimised it would drift without end
_CORNER = 2e-5  # p.u. over which the larger of two voltages is rounded off, to give it a derivative


class _OpenCircuit:
    """V* by node. At a regulated node it is the voltage itself."""

    def __init__(self, m: Model) -> None:
        self.m = m

    def __getitem__(self, h: Any) -> Any:
        return self.m.v_open[h] if h in self.m.OPEN else self.m.v[h]


def open_circuit(m: Model) -> None:
    """Σ_k B_hk(θ) V*_k = 0 at the load nodes, with the effective B = B cos θ − G sin θ."""
    m.OPEN = pyo.Set(dimen=None)
    m.v_open_start = pyo.Param(m.OPEN, within=pyo.Any)
    m.v_open = pyo.Var(m.OPEN, bounds=(_LOWEST_OPEN, None), initialize=each(lambda m, h: m.v_open_start[h]))
    m.open_circuit = pyo.Constraint(m.OPEN, rule=each(lambda m, h: sent(m, h, pyo.sin, _OpenCircuit(m), 1) == 0))


def stress(m: Model) -> None:
    """|V − V*| ≤ stress V* at every load bus, and stress ≤ max_stress if that is given."""
    m.STRESSED = pyo.Set(dimen=None)
    m.stress = pyo.Var(bounds=(0, _MOST_STRESS), initialize=0)
    m.below = pyo.Constraint(m.STRESSED, rule=each(lambda m, h: m.v[h] >= (1 - m.stress) * m.v_open[h]))
    m.above = pyo.Constraint(m.STRESSED, rule=each(lambda m, h: m.v[h] <= (1 + m.stress) * m.v_open[h]))
    m.max_stress = pyo.Param(within=pyo.Any)
    slack(m, "stress_missed")
    m.low_enough = pyo.Constraint(
        rule=lambda m: (
            pyo.Constraint.Skip if m.max_stress.value is None else m.stress - m.stress_missed <= m.max_stress.value
        )
    )


def excess(m: Model) -> None:
    """As the stress, but counted from the voltage nearest to V* that the band allows."""
    m.EXCEEDING = pyo.Set(dimen=None)
    m.band = pyo.Param(m.EXCEEDING, within=pyo.Any)
    m.excess = pyo.Var(bounds=(0, _MOST_STRESS), initialize=0)

    def below(m: Model, h: Any) -> Any:
        return m.v[h] + m.excess * m.v_open[h] >= -_larger(-m.v_open[h], -m.band[h][1])

    def above(m: Model, h: Any) -> Any:
        return m.v[h] - m.excess * m.v_open[h] <= _larger(m.v_open[h], m.band[h][0])

    m.excess_below = pyo.Constraint(m.EXCEEDING, rule=each(below))
    m.excess_above = pyo.Constraint(m.EXCEEDING, rule=each(above))


def _larger(one: Any, other: Any) -> Any:
    return (one + other + pyo.sqrt((one - other) ** 2 + _CORNER**2)) / 2


def margin(m: Model) -> None:
    """The load factor of the worst state."""
    m.LIMITING = pyo.Set(dimen=None, doc="the states whose nose counts")
    m.load_factor = pyo.Var(initialize=lambda m: min((m.nose.factor_start[s] for s in m.LIMITING), default=1))
    m.worst_nose = pyo.Constraint(m.LIMITING, rule=each(lambda m, s: m.load_factor <= m.nose.load_factor[s]))


def losses(m: Model) -> None:
    """Generation minus load, as the mean over the intact states by their hours."""
    m.share_of_year = pyo.Param(m.GENERATORS, within=pyo.Any, default=0)
    m.mean_load = pyo.Param(within=pyo.Any)
    m.losses = pyo.Var(initialize=0)

    def lost(m: Model) -> Any:
        if m.mean_load.value is None:
            return pyo.Constraint.Skip
        return m.losses == sum(m.share_of_year[g] * m.p_gen[g] for g in m.GENERATORS) - m.mean_load.value

    m.lost = pyo.Constraint(rule=lost)
