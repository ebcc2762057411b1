"""The master problem of exact placement, in the sites alone."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.decoupled.blocks import Model


def covering() -> pyo.AbstractModel:
    """Minimise Σ price z ≤ allowance subject to Σ share z ≥ 1 for every cut."""
    m = pyo.AbstractModel(name="covering")
    _places(m, pyo.Binary)
    m.cover = pyo.Constraint(m.CUTS, rule=lambda m, c: _supplied(m, c) >= 1)
    m.objective = pyo.Objective(rule=lambda m: m.cost)
    return m


def best_cover() -> pyo.AbstractModel:
    """The relaxation to branch on: maximise the part met of the worst cut, with a count for each group of places."""
    m = pyo.AbstractModel(name="best_cover")
    _places(m, pyo.UnitInterval)
    m.GROUPS = pyo.Set()
    m.members = pyo.Param(m.GROUPS, within=pyo.Any)
    m.count = pyo.Var(m.GROUPS, within=pyo.NonNegativeReals)
    m.met = pyo.Var(bounds=(0, 2))
    m.cover = pyo.Constraint(m.CUTS, rule=lambda m, c: _supplied(m, c) >= m.met)
    m.counting = pyo.Constraint(m.GROUPS, rule=lambda m, g: pyo.quicksum(m.z[p] for p in m.members[g]) == m.count[g])
    m.objective = pyo.Objective(rule=lambda m: m.met, sense=pyo.maximize)
    return m


def _places(m: Model, domain: Any) -> None:
    m.PLACES = pyo.Set()
    m.CUTS = pyo.Set()
    m.price = pyo.Param(m.PLACES, within=pyo.Any)
    m.share = pyo.Param(m.CUTS, within=pyo.Any, doc="{place: the part of the cut's need that a device there meets}")
    m.allowance = pyo.Param()
    m.z = pyo.Var(m.PLACES, within=domain)
    m.cost = pyo.Expression(rule=lambda m: pyo.quicksum(m.price[p] * m.z[p] for p in m.PLACES))
    m.cost_limit = pyo.Constraint(rule=lambda m: m.cost <= m.allowance)


def _supplied(m: Model, cut: int) -> Any:
    return pyo.quicksum(share * m.z[p] for p, share in m.share[cut].items())
