"""A linear objective that a method gives to an instance between two solves."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.grid.model import Array


def minimise_weighted_sum(instance: Any, terms: Iterable[tuple[Any, Array]]) -> None:
    """Each of the ``terms`` is a variable, with a cost for each of its entries."""
    instance.objective.sense = pyo.minimize
    instance.objective.expr = pyo.quicksum(
        cost * item for variable, costs in terms for item, cost in zip(variable.values(), costs.tolist(), strict=True)
    )
