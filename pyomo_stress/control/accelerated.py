"""The accelerated controller."""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.cost import Cost
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import Law
from pyomo_stress.grid.model import Array

_RELAXATION = 0.8
_MIRROR = np.array([[1.0], [-1.0], [1.0], [-1.0]])


class Accelerated(Law):
    def __init__(self, knowledge: Knowledge, cost: Cost) -> None:
        super().__init__(knowledge, cost)
        own, links = knowledge.own, knowledge.links
        self.told = np.zeros((4, len(links)))
        self.heard = np.zeros((4, len(links)))
        self.weights = cost.least_curvature * np.array([[2.0], [20.0]]) * np.ones(len(links))
        self.row_sum = own.diagonal + knowledge.total(links.in_row)
        self.price = np.zeros(knowledge.size)
        self.slack = 1e-6 * own.diagonal**2 / cost.least_curvature

    def send(self) -> Array:
        return self.told * _MIRROR

    def receive(self, messages: Array, arrived: Array) -> None:
        self.heard += _RELAXATION * np.where(arrived, messages - self.heard, 0)
        self._solve()

    def _solve(self) -> None:
        own, links, total = self.knowledge.own, self.knowledge.links, self.knowledge.total
        on_level, on_drop = self.weights
        level, drop = wanted = self.heard[:2] - self.heard[2:] / self.weights
        target, both = level + drop / 2, on_level / 4 + on_drop
        share, spring, give = on_level / (2 * both), on_level * on_drop / both, links.in_row / both
        stiffness, pull = total(spring), total(spring * target)
        gain = self.row_sum - total(share * links.in_row)
        softness = total(give * links.in_row) + self.slack
        offset = self.q_load - total(links.in_row * (drop - share * target)) + self.slack * self.price
        q = self.request = self.saturated(-gain * self._deviation(stiffness, pull) - offset)
        ratio = gain / softness
        x = self.x = self._deviation(stiffness + ratio * gain, pull - ratio * (offset + q))
        self.price = (gain * x + offset + q) / softness
        x = x[links.agent]
        drop = drop + share * (x - target) + give * self.price[links.agent]
        self.told[0], self.told[1] = x - drop / 2, drop
        self.told[2:] = self.weights * (wanted - self.told[:2])

    def _deviation(self, stiffness: Array, pull: Array) -> Array:
        own = self.knowledge.own
        x = own.centre + self.cost.balance(stiffness, pull - stiffness * own.centre)
        np.divide(pull, stiffness, out=x, where=~own.watched & (stiffness > 0))
        return np.minimum(np.maximum(x, own.x_min), own.x_max)
