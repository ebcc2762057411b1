"""The master problem of exact placement: an LP in the sites alone, for a branch and bound to work on."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_stress.models.components import Model


def covering() -> pyo.AbstractModel:
    """Σ share z ≥ met for every cut, and Σ price z ≤ 1, with z in [0, 1] and prices as parts of the allowance.

    The objective, Σ price z − met, rewards both money left over and cuts more than met, so it moves whichever of the
    two is tight. ``count`` is the number of devices in a group of similar sites, which is what the search branches on.
    """
    m = pyo.AbstractModel(name="covering")
    m.PLACES = pyo.Set()
    m.CUTS = pyo.Set()
    m.GROUPS = pyo.Set()
    m.price = pyo.Param(m.PLACES, within=pyo.Any)
    m.share = pyo.Param(m.CUTS, within=pyo.Any, doc="{place: the part of the cut's need that a device there meets}")
    m.members = pyo.Param(m.GROUPS, within=pyo.Any, doc="the places that are in none of its subgroups")
    m.subgroups = pyo.Param(m.GROUPS, within=pyo.Any)
    m.covered = pyo.Param(doc="1, less what rounding is forgiven")
    m.z = pyo.Var(m.PLACES, bounds=(0, 1))
    m.count = pyo.Var(m.GROUPS, within=pyo.NonNegativeReals)
    m.met = pyo.Var(bounds=lambda m: (m.covered, 2))
    m.spent = pyo.Expression(rule=lambda m: _weighted(m, m.price))
    m.cover = pyo.Constraint(m.CUTS, rule=lambda m, c: _weighted(m, m.share[c]) - m.met >= 0)
    m.allowance = pyo.Constraint(rule=lambda m: m.spent <= 1)
    m.counting = pyo.Constraint(m.GROUPS, rule=_counting)
    m.objective = pyo.Objective(rule=lambda m: m.spent - m.met)
    return m


def _counting(m: Model, g: int) -> Any:
    return pyo.quicksum([*(m.z[p] for p in m.members[g]), *(m.count[h] for h in m.subgroups[g])]) == m.count[g]


def _weighted(m: Model, weights: Any) -> Any:
    """Σ weight z. The rows are long, and Pyomo's operators would take three times as long to build them."""
    z = list(m.z.values())
    return LinearExpression([MonomialTermExpression((weight, z[p])) for p, weight in weights.items()])
