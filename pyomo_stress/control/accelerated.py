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

from pyomo_stress.control.elimination import Elimination, FromMeasured
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import Law
from pyomo_stress.control.safeguard import Safeguard
from pyomo_stress.control.tuning import Tuning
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
# Each level of caution slows the iteration and its reweighting by these factors. It also ties the price of the agent's
# equation to its last value, by a softness that grows from the first share of the network's own to the second.
_SLOWING, _SLOWER_REWEIGHTING = 0.85, 0.7
_FIRST_TIE, _TIE_GROWTH, _LOOSEST_TIE = 1e-7, 4.0, 1e-3
# Under voltage feedback the plant is as far outside its band as the iteration is from meeting its limits. So a spring
# that stays stretched by the same amount, to within the first figure, is tightened by the second in each round.
_STEADY, _TIGHTENING, _TIGHTEST = 0.04, 1.08, 200.0
_NEGLIGIBLE = 1e-6  # a move of x
_NEWS = 1e-3  # a change of load is news if it could explain this share of the unrest


class Accelerated(Law):
    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        super().__init__(knowledge, tuning)
        own, curvature = knowledge.own, self.cost.least_curvature
        self.network = Elimination(knowledge, curvature)
        self.stretch = _DEVICE_STRETCH * (own.q_max - own.q_min) + _FIXED_STRETCH
        row_squared = own.diagonal**2 + knowledge.total(knowledge.links.in_row**2)
        self.freedom = np.where(own.q_max > own.q_min, _FREE_SOFTNESS * row_squared, 0) + _FIXED_STRETCH
        # x and the slope of its cost; q and the multiplier of its range.
        self.point = np.array([self.x, np.zeros_like(self.x), self.q, np.zeros_like(self.x)])
        self.log_weights = np.log(
            [np.full(knowledge.size, curvature), np.full(knowledge.size, _FIRST_SOFTNESS / curvature)]
        )
        self.x_network, self.unrest = self.x, np.full(knowledge.size, _MOST_UNREST)
        self.safeguard, self.price = Safeguard(knowledge.size), self.x
        self.tightness = np.ones((2, knowledge.size))  # of the band's spring, and of the range's
        self.most_on_band = np.inf
        self._take_care()

    def measure(self, reading: Array) -> None:
        origin, q_load = self.origin, self.q_load
        super().measure(reading)
        self.safeguard.hear(self._is_news(origin, q_load))

    def _is_news(self, origin: Array, q_load: Array) -> Array:
        """Whether the load has changed since the last measurement, which gave these two."""
        return np.abs(self.q_load - q_load) > _NEWS * self.unrest * np.abs(self.knowledge.own.diagonal)

    def send(self) -> Array:
        """The last number is the unrest, whose sign carries the safeguard's news."""
        unrest = np.where(self.safeguard.telling, -self.unrest, self.unrest)
        return np.vstack([self.network.say(), unrest[self.knowledge.links.agent]])

    def pace(self, way: Array) -> Array:
        return super().pace(way) / (1 + (self.unrest / _CALM) ** 2)

    @property
    def planned(self) -> Array:
        return self.x_network

    def receive(self, messages: Array, arrived: Array) -> None:
        own, (x, slope, q, multiplier) = self.knowledge.own, self.point
        stiffness, softness = np.exp(self.log_weights)
        self.network.hear(messages[:-1], arrived)
        y_wanted = self.q_load + q - softness * multiplier + self.tie * self.price
        change, price = self.network.solve(
            stiffness, stiffness * (x - self.origin) - slope, softness + self.tie, y_wanted
        )
        x_network, self.price = self.origin + change, price
        pull = slope + stiffness * (2 * x_network - x)
        unlimited = own.centre + self.cost.balance(stiffness, pull - stiffness * own.centre)
        unlimited = np.where(self.watched, unlimited, pull / stiffness)
        inside, reach = np.minimum(np.maximum(unlimited, self.x_min), self.x_max), self.most_on_band / stiffness
        self.x = np.minimum(np.maximum(inside, unlimited - reach), unlimited + reach)
        # As a change of q, since added to q a very small one would be rounded away.
        wanted = -softness * (2 * price + multiplier)
        allowed = np.minimum(np.maximum(wanted, own.q_min - q), own.q_max - q)
        self.request = q + allowed
        corrected = np.array([self.x, pull - stiffness * self.x, self.request, (wanted - allowed) / softness])
        at_limit = (wanted != allowed) & (own.q_max > own.q_min)
        self._feel((x_network - self.x) * (unlimited != self.x), (corrected[3] - multiplier) * softness * at_limit)
        self.point += self.relaxation * (corrected - self.point)
        self._reweight(stiffness * np.abs(unlimited - self.x), np.abs(self.point[3]))
        self._calm(x_network, np.where(arrived, messages[-1], 0))

    def _calm(self, x_network: Array, heard: Array) -> None:
        moved, self.x_network = np.abs(x_network - self.x_network), x_network
        np.maximum.at(self.unrest, self.knowledge.links.agent, np.abs(heard))
        self.unrest = np.minimum(np.maximum(_CALMING * self.unrest, moved + np.abs(x_network - self.x)), _MOST_UNREST)
        self.safeguard.hear(self.knowledge.total(heard < 0) > 0)
        if self.safeguard.watch(x_network, moved):
            self._take_care()

    def _take_care(self) -> None:
        caution = self.safeguard.caution
        self.relaxation, self.reweighting = _RELAXATION * _SLOWING**caution, _REWEIGHTING * _SLOWER_REWEIGHTING**caution
        share = np.minimum(_FIRST_TIE * (_TIE_GROWTH**caution - 1), _LOOSEST_TIE)
        self.tie = share * self.knowledge.own.diagonal**2 / self.cost.least_curvature

    def _feel(self, band: Array, range_: Array) -> None:
        """Take note of how far the springs of the limits are stretched."""

    def _reweight(self, on_band: Array, on_range: Array) -> None:
        """From the sizes of the two limits' multipliers."""
        own, (least, most) = self.knowledge.own, _BAND_STIFFNESS
        curvature = self.cost.curvature(np.where(self.watched, self.x - own.centre, 0))
        held = np.minimum(self.tightness[0] * (least * curvature + on_band / _BAND_STRETCH), most * curvature)
        stiffness = np.where(on_band > 0, held, curvature)
        softness = 1 / (curvature / self.freedom + self.tightness[1] * on_range / self.stretch)
        self.log_weights += self.reweighting * (np.log([stiffness, softness]) - self.log_weights)


class AcceleratedOnVoltages(Accelerated):
    network: FromMeasured

    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        super().__init__(knowledge, tuning)
        curvature = self.cost.least_curvature
        self.network = FromMeasured(knowledge, curvature)
        self.stretched, self.in_hand = np.zeros((2, knowledge.size)), np.zeros(knowledge.size)
        # Where the band cannot be held, its multiplier would grow without end and the unrest would halt the devices.
        self.most_on_band = _BAND_STIFFNESS[1] * curvature * _BAND_STRETCH

    def measure(self, reading: Array) -> None:
        super().measure(reading)
        self.network.count_from(self.origin)

    def _is_news(self, origin: Array, q_load: Array) -> Array:
        """The agents' own actions move the voltage too, but hardly further than they have lately planned."""
        self.in_hand = np.maximum(_CALMING * self.in_hand, np.abs(self.x_network - origin) + self.unrest)
        return np.abs(self.origin - origin) > self.in_hand + _NEGLIGIBLE

    def _feel(self, band: Array, range_: Array) -> None:
        before, self.stretched = self.stretched, np.array([band, range_])
        steady = np.abs(self.stretched - before) < _STEADY * np.abs(self.stretched)
        tightest = _TIGHTEST ** (1 - self.safeguard.caution).clip(0)
        self.tightness = np.clip(self.tightness * np.where(steady, _TIGHTENING, 1 / _TIGHTENING), 1, tightest)
