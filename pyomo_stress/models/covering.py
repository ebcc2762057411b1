"""The master problem of exact placement, a MILP in the sites alone."""

import pyomo.environ as pyo


def covering() -> pyo.AbstractModel:
    """Minimise Σ price z ≤ allowance subject to Σ share z ≥ 1 for every cut."""
    m = pyo.AbstractModel(name="covering")
    m.PLACES = pyo.Set()
    m.CUTS = pyo.Set()
    m.price = pyo.Param(m.PLACES, within=pyo.Any)
    m.share = pyo.Param(m.CUTS, within=pyo.Any, doc="{place: the part of the cut's need that a device there meets}")
    m.allowance = pyo.Param()
    m.z = pyo.Var(m.PLACES, within=pyo.Binary)
    m.cover = pyo.Constraint(m.CUTS, rule=lambda m, c: pyo.quicksum(a * m.z[p] for p, a in m.share[c].items()) >= 1)
    m.cost = pyo.Expression(rule=lambda m: pyo.quicksum(m.price[p] * m.z[p] for p in m.PLACES))
    m.cost_limit = pyo.Constraint(rule=lambda m: m.cost <= m.allowance)
    m.objective = pyo.Objective(rule=lambda m: m.cost)
    return m
