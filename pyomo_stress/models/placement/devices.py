"""The devices, in the blocks that the decoupled and the AC models share.

A *place* is a candidate bus, and a *site* is a place in one state.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.models.components import Data, Model, by_key, each
from pyomo_stress.problem.sites import Sites

Test = Callable[[Model, Any], bool]


def capacities(m: Model) -> None:
    m.SITES = pyo.Set(dimen=None, doc="the buses where a device may inject")
    m.q_min = pyo.Param(m.SITES, within=pyo.Any)
    m.q_max = pyo.Param(m.SITES, within=pyo.Any)


def injections(m: Model) -> None:
    """q_min ≤ q ≤ q_max."""
    capacities(m)
    m.q = pyo.Var(m.SITES, bounds=each(lambda m, h: (m.q_min[h], m.q_max[h])))


def optional_injections(m: Model, chosen: Test = lambda m, h: True) -> None:
    """As ``injections``, but a new device that is to be ``chosen`` may be absent even if its range lacks zero."""
    capacities(m)
    m.PLACES = pyo.Set(dimen=None, doc="the labels of the candidate buses")
    m.place = pyo.Param(m.SITES, within=pyo.Any, doc="where a site is, whatever the state")
    m.existing = pyo.Param(m.PLACES, within=pyo.Any)

    def bounds(m: Model, h: Any) -> tuple[float, float]:
        low, high = m.q_min[h], m.q_max[h]
        return (min(low, 0), max(high, 0)) if chosen(m, h) and not m.existing[m.place[h]] else (low, high)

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


def magnitudes(m: Model) -> None:
    """q = supplied − absorbed, so that their sum is |q| wherever it is minimised. ``m`` may be a block of the model."""
    m.supplied = pyo.Var(m.SITES, within=pyo.NonNegativeReals)
    m.absorbed = pyo.Var(m.SITES, within=pyo.NonNegativeReals)
    m.split = pyo.Constraint(m.SITES, rule=each(lambda m, h: m.model().q[h] == m.supplied[h] - m.absorbed[h]))


def total_magnitude(m: Model) -> Any:
    return pyo.quicksum(m.supplied.values()) + pyo.quicksum(m.absorbed.values())


def siting(m: Model, sites: Any = None) -> None:
    """q_min z ≤ q ≤ q_max z in every state, and Σ z ≤ devices over the new ones. By default at all ``sites``."""
    sites = m.SITES if sites is None else sites
    m.devices = pyo.Param(mutable=True)
    m.z = pyo.Var(m.PLACES, within=pyo.Binary, bounds=lambda m, p: (int(m.existing[p]), 1))
    m.at_least = pyo.Constraint(sites, rule=each(lambda m, h: m.q[h] >= m.q_min[h] * m.z[m.place[h]]))
    m.at_most = pyo.Constraint(sites, rule=each(lambda m, h: m.q[h] <= m.q_max[h] * m.z[m.place[h]]))
    m.new_devices = pyo.Expression(rule=lambda m: sum(m.z[p] for p in m.PLACES if not m.existing[p]))

    def limit(m: Model) -> Any:
        return m.new_devices <= m.devices if len(m.component(sites.local_name)) else pyo.Constraint.Skip

    m.device_limit = pyo.Constraint(rule=limit)


def costs(m: Model, sized: Test = lambda m, p: bool(m.unit_cost[p])) -> None:
    """cost = Σ fixed_cost z + unit_cost size ≤ budget, where a size is the largest |q| over the states."""
    m.fixed_cost = pyo.Param(m.PLACES, within=pyo.Any)
    m.unit_cost = pyo.Param(m.PLACES, within=pyo.Any)
    m.budget = pyo.Param(mutable=True)
    m.SIZED = pyo.Set(dimen=None, initialize=lambda m: [p for p in m.PLACES if sized(m, p)])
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


def device_data(
    sites: Sites, places: Sequence[Any], keys: Sequence[Any], site: Array, q_min: Array, q_max: Array
) -> Data:
    """``places`` names the rows of ``sites``. Each of the ``keys`` has its row in ``site``, and a range."""
    step = sites.step[site]
    bank_keys = [key for key, stepped in zip(keys, (step > 0).tolist(), strict=True) if stepped]
    return {
        "SITES": {None: list(keys)},
        **by_key(keys, q_min=q_min, q_max=q_max),
        "BANKS": {None: bank_keys},
        **by_key(bank_keys, step=step[step > 0]),
        "PLACES": {None: list(places)},
        "place": {key: places[row] for key, row in zip(keys, site.tolist(), strict=True)},
        **by_key(places, existing=sites.existing, fixed_cost=sites.fixed_cost, unit_cost=sites.unit_cost),
        "devices": {None: len(sites)},
        "budget": {None: inf},
    }
