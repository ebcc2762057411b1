"""The blocks from which every model is composed. Each equation is written here, once.

All is in per unit and in the deviation x = 4 (V / V* − 1), in which the equations are sparse. With one operating
state a bus is indexed by its label; with several, by (state, label).
"""

from collections.abc import Callable
from math import inf
from typing import Any

import pyomo.environ as pyo

Model = Any  # Pyomo models take their components as attributes, which no type describes


def each(rule: Callable[[Model, Any], Any]) -> Callable[..., Any]:
    """Let a rule take its index whole, be it a label or a (state, label) pair, which Pyomo would unpack."""
    return lambda m, *index: rule(m, index[0] if len(index) == 1 else index)


def buses(m: Model) -> None:
    """The load buses, and the deviation x within the band."""
    m.BUSES = pyo.Set(dimen=None)
    m.q_crit = pyo.Param(m.BUSES, within=pyo.Any, doc="a bus's row of Q_crit, as {neighbour: entry}")
    m.q_load = pyo.Param(m.BUSES, within=pyo.Any)
    m.x_min = pyo.Param(m.BUSES, within=pyo.Any)
    m.x_max = pyo.Param(m.BUSES, within=pyo.Any)
    m.x = pyo.Var(m.BUSES, bounds=each(lambda m, h: (m.x_min[h], m.x_max[h])))


def capacities(m: Model) -> None:
    m.SITES = pyo.Set(dimen=None, doc="the buses where a device may inject")
    m.q_min = pyo.Param(m.SITES, within=pyo.Any)
    m.q_max = pyo.Param(m.SITES, within=pyo.Any)


def injections(m: Model) -> None:
    """q_min ≤ q ≤ q_max."""
    capacities(m)
    m.q = pyo.Var(m.SITES, bounds=each(lambda m, h: (m.q_min[h], m.q_max[h])))


def optional_injections(m: Model) -> None:
    """As ``injections``, but a new device may be absent even where its range leaves out zero."""
    capacities(m)
    m.PLACES = pyo.Set(dimen=None, doc="the labels of the candidate buses")
    m.place = pyo.Param(m.SITES, within=pyo.Any, doc="where a site is, whatever the state")
    m.existing = pyo.Param(m.PLACES, within=pyo.Any)

    def bounds(m: Model, h: Any) -> tuple[float, float]:
        low, high = m.q_min[h], m.q_max[h]
        return (low, high) if m.existing[m.place[h]] else (min(low, 0), max(high, 0))

    m.q = pyo.Var(m.SITES, bounds=each(bounds))


def split_injections(m: Model) -> None:
    """q = supplied − absorbed, which makes Σ |q| linear without adding a row."""
    capacities(m)
    m.supplied = pyo.Var(m.SITES, bounds=each(lambda m, h: (max(m.q_min[h], 0), max(m.q_max[h], 0))))
    m.absorbed = pyo.Var(m.SITES, bounds=each(lambda m, h: (max(-m.q_max[h], 0), max(-m.q_min[h], 0))))


def banks(m: Model) -> None:
    """A switched bank gives a whole number of steps."""
    m.BANKS = pyo.Set(dimen=None)
    m.step = pyo.Param(m.BANKS, within=pyo.Any)
    m.steps = pyo.Var(m.BANKS, within=pyo.Integers)
    m.switching = pyo.Constraint(m.BANKS, rule=each(lambda m, h: m.q[h] == m.step[h] * m.steps[h]))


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


def magnitudes(m: Model) -> None:
    """q = supplied − absorbed, so that their sum is |q| wherever it is minimised."""
    m.supplied = pyo.Var(m.SITES, within=pyo.NonNegativeReals)
    m.absorbed = pyo.Var(m.SITES, within=pyo.NonNegativeReals)
    m.split = pyo.Constraint(m.SITES, rule=each(lambda m, h: m.q[h] == m.supplied[h] - m.absorbed[h]))


def total_magnitude(m: Model) -> Any:
    return pyo.quicksum(m.supplied.values()) + pyo.quicksum(m.absorbed.values())


def siting(m: Model) -> None:
    """q_min z ≤ q ≤ q_max z in every state, and Σ z ≤ devices over the new ones."""
    m.devices = pyo.Param(mutable=True)
    m.z = pyo.Var(m.PLACES, within=pyo.Binary, bounds=lambda m, p: (int(m.existing[p]), 1))
    m.at_least = pyo.Constraint(m.SITES, rule=each(lambda m, h: m.q[h] >= m.q_min[h] * m.z[m.place[h]]))
    m.at_most = pyo.Constraint(m.SITES, rule=each(lambda m, h: m.q[h] <= m.q_max[h] * m.z[m.place[h]]))
    m.new_devices = pyo.Expression(rule=lambda m: sum(m.z[p] for p in m.PLACES if not m.existing[p]))
    m.device_limit = pyo.Constraint(rule=lambda m: m.new_devices <= m.devices)


def costs(m: Model) -> None:
    """cost = Σ fixed_cost z + unit_cost size ≤ budget, where a size is the largest |q| over the states."""
    m.fixed_cost = pyo.Param(m.PLACES, within=pyo.Any)
    m.unit_cost = pyo.Param(m.PLACES, within=pyo.Any)
    m.budget = pyo.Param(mutable=True)
    m.SIZED = pyo.Set(dimen=None, initialize=lambda m: [p for p in m.PLACES if m.unit_cost[p]])
    m.size = pyo.Var(m.SIZED, within=pyo.NonNegativeReals)

    def covers(sign: int) -> Any:
        def rule(m: Model, h: Any) -> Any:
            return sign * m.q[h] <= m.size[m.place[h]] if m.place[h] in m.SIZED else pyo.Constraint.Skip

        return pyo.Constraint(m.SITES, rule=each(rule))

    m.covers_supply, m.covers_absorption = covers(1), covers(-1)
    m.cost = pyo.Expression(
        rule=lambda m: (
            sum(m.fixed_cost[p] * m.z[p] for p in m.PLACES if m.fixed_cost[p])
            + sum(m.unit_cost[p] * m.size[p] for p in m.SIZED)
        )
    )
    m.cost_limit = pyo.Constraint(rule=lambda m: m.cost <= m.budget if m.budget.value < inf else pyo.Constraint.Skip)
