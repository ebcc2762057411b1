"""What a placement is asked for, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.slack import spendable
from pyomo_stress.problem.sites import Sites

LEAST_SECONDS = 5.0  # for a search that improves a plan and proves nothing


class NoPlacement(Exception):
    """It is proven that no sites within the goal's limits hold the band."""


@dataclass(frozen=True)
class Goal:
    """The least level within a number of devices or a budget, or with neither the cheapest plan that holds the band."""

    devices: int | None = None
    budget: float | None = None
    gamma: float | None = None  # for the reweighted method alone, in place of a limit
    count_only: bool = False  # the fewest devices, even where they have prices

    @property
    def cheapest(self) -> bool:
        return self.devices is None and self.budget is None and self.gamma is None

    def by_cost(self, sites: Sites) -> bool:
        return self.budget is not None or (self.cheapest and sites.priced and not self.count_only)

    def prices(self, sites: Sites) -> Array:
        """What choosing each site takes from the allowance, apart from its size."""
        return sites.fixed_cost if self.by_cost(sites) else (~sites.existing).astype(float)

    def spent(self, sites: Sites, sizes: Array) -> float:
        by_size = sites.unit_cost @ np.where(sites.unit_cost > 0, sizes, 0) if self.by_cost(sites) else 0.0
        return float(self.prices(sites) @ (sizes > 0) + by_size)

    def allows(self, sites: Sites, sizes: Array) -> bool:
        few = self.devices is None or ((sizes > 0) & ~sites.existing).sum() <= self.devices
        return bool(few and (self.budget is None or self.spent(sites, sizes) <= spendable(self.budget)))


@dataclass(frozen=True, eq=False)
class Choice:
    sizes: Array  # per site: zero where there is no device, infinite where only the capacity limits it
    level: float  # on the states that the chooser saw
    bound: float  # on the level, or on the cost if the goal is the cheapest plan
    gamma: float | None = None

    @property
    def more(self) -> dict[str, float]:
        """What a result records of it."""
        return {} if self.gamma is None else {"gamma_used": self.gamma}


def sized(chosen: Array) -> Array:
    return np.where(chosen, np.inf, 0.0)
