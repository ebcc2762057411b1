"""The accelerated controller: ADMM between the network's equations and each bus's own cost and limits.

In each round an agent puts a quadratic in place of its cost, its band and its device's range, takes its part in
solving the network with those (see ``elimination``), and corrects the quadratic by a proximal step on the real thing.
It weighs the quadratic by its own curvature and multipliers, so there is no step size, and the iteration is close to
Newton's. Whatever the weights, it can come to rest only at the optimum.

While the agents still disagree, what they ask for can be far worse than doing nothing. So each passes on its *unrest*,
and a device follows its agent's request only as fast as the neighbourhood has calmed down.
"""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.cost import Cost
from pyomo_stress.control.elimination import Elimination
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import Law
from pyomo_stress.grid.model import Array

_RELAXATION = 0.5  # that of plain ADMM
_REWEIGHTING = 0.1  # how far a weight moves to its target in one round, in logarithms
# A limit that binds is a stiff spring and not a wall, since walls far apart make their multipliers overshoot each
# other without end. Its multiplier would stretch it by this share of a device's range, or by this much of x.
_DEVICE_STRETCH = 0.2
_BAND_STRETCH = 1e-3
_BAND_STIFFNESS = 1e2, 1e7  # the least and the most, as multiples of the cost's curvature
_FREE_SOFTNESS = 30.0  # of a device within its range, as a multiple of the network's at that bus
_FIXED_STRETCH = 1e-7  # p.u., for a bus without a device
_FIRST_SOFTNESS = 1e-3  # so the search starts from the grid as it is
# Unrest is in units of x. A device goes half way to its request at _CALM, and hardly moves at _MOST_UNREST.
_CALM, _MOST_UNREST, _CALMING = 3e-3, 0.07, 0.85


class Accelerated(Law):
    def __init__(self, knowledge: Knowledge, cost: Cost) -> None:
        super().__init__(knowledge, cost)
        own, curvature = knowledge.own, cost.least_curvature
        self.network = Elimination(knowledge, curvature)
        self.stretch = _DEVICE_STRETCH * (own.q_max - own.q_min) + _FIXED_STRETCH
        row_squared = own.diagonal**2 + knowledge.total(knowledge.links.in_row**2)
        self.freedom = np.where(own.q_max > own.q_min, _FREE_SOFTNESS * row_squared, 0) + _FIXED_STRETCH
        # x and the slope of its cost; q and the multiplier of its range.
        self.point = np.array([self.x, np.zeros_like(self.x), self.q, np.zeros_like(self.x)])
        self.log_weights = np.log(
            [np.full(knowledge.size, curvature), np.full(knowledge.size, _FIRST_SOFTNESS / curvature)]
        )
        self.unwatched = np.flatnonzero(~own.watched)
        self.x_network, self.unrest = self.x, np.full(knowledge.size, _MOST_UNREST)

    def send(self) -> Array:
        return np.vstack([self.network.told, self.unrest[self.knowledge.links.agent]])

    def act(self) -> Array:
        self.q = self.saturated(self.q + (self.request - self.q) / (1 + (self.unrest / _CALM) ** 2))
        return self.q

    def receive(self, messages: Array, arrived: Array) -> None:
        own, (x, slope, q, multiplier) = self.knowledge.own, self.point
        stiffness, softness = np.exp(self.log_weights)
        self.network.hear(messages[:-1], arrived)
        x_network, price = self.network.solve(
            stiffness, stiffness * x - slope, softness, self.q_load + q - softness * multiplier
        )
        pull = slope + stiffness * (2 * x_network - x)
        unlimited = own.centre + self.cost.balance(stiffness, pull - stiffness * own.centre)
        unlimited[self.unwatched] = (pull / stiffness)[self.unwatched]
        self.x = np.minimum(np.maximum(unlimited, own.x_min), own.x_max)
        # As a change of q, since added to q a very small one would be rounded away.
        wanted = -softness * (2 * price + multiplier)
        allowed = np.minimum(np.maximum(wanted, own.q_min - q), own.q_max - q)
        self.request = q + allowed
        corrected = np.array([self.x, pull - stiffness * self.x, self.request, (wanted - allowed) / softness])
        self.point += _RELAXATION * (corrected - self.point)
        self._reweight(stiffness * np.abs(unlimited - self.x), np.abs(self.point[3]))
        self._calm(x_network, np.where(arrived, messages[-1], 0))

    def _calm(self, x_network: Array, heard: Array) -> None:
        moved = np.abs(x_network - self.x_network) + np.abs(x_network - self.x)
        np.maximum.at(self.unrest, self.knowledge.links.agent, heard)
        self.unrest = np.minimum(np.maximum(_CALMING * self.unrest, moved), _MOST_UNREST)
        self.x_network = x_network

    def _reweight(self, on_band: Array, on_range: Array) -> None:
        """From the sizes of the two limits' multipliers."""
        own, (least, most) = self.knowledge.own, _BAND_STIFFNESS
        curvature = self.cost.curvature(np.where(own.watched, self.x - own.centre, 0))
        held = np.minimum(least * curvature + on_band / _BAND_STRETCH, most * curvature)
        stiffness = np.where(on_band > 0, held, curvature)
        softness = 1 / (curvature / self.freedom + on_range / self.stretch)
        self.log_weights += _REWEIGHTING * (np.log([stiffness, softness]) - self.log_weights)
