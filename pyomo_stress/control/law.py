"""What a control law is. Each step is one measurement, two rounds of messages and one action.

An agent that measures its injection y solves  Q_crit x + Q_L + q = 0  with Q_L = y − q. One that measures its voltage
solves the same equations for changes from the measured point,  Q_crit (x − x_measured) + (q − q_now) = 0. At rest both
changes are zero, so the x that it holds in the band is the grid's own, whatever is wrong with Q_crit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_stress.control.banks import Guard, Switchgear
from pyomo_stress.control.gain import Gain
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.grid.model import Array

ROUNDS = 2
DEAD = 0.2  # p.u.; a bus that reads less is cut off


class Law(ABC):
    """The state of some agents. Nothing passes from one to another but through ``send`` and ``receive``."""

    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        own, zero = knowledge.own, np.zeros(knowledge.size)
        self.knowledge, self.tuning, self.cost = knowledge, tuning, tuning.cost
        self.x, self.origin, self.q_load = zero, zero, zero  # Q_crit (x − origin) + q_load + q = 0
        self.watched, self.x_min, self.x_max = own.watched, own.x_min, own.x_max
        self.request = zero  # the injection before it is saturated
        self.setting = knowledge.of_devices(knowledge.devices.start)  # on its way to the request
        self.switchgear, self.guard = Switchgear(knowledge, tuning), Guard(own, tuning)
        self.q = self.setting  # what the devices are set to, together: the setting, but for the steps of banks
        self.gain = Gain(knowledge.size)

    def saturated(self, q: Array) -> Array:
        own = self.knowledge.own
        return np.minimum(np.maximum(q, own.q_min), own.q_max)

    def measure(self, reading: Array) -> None:
        """Take the voltage, or y = Q_L + q, measured while the last injection acts."""
        own = self.knowledge.own
        if not self.tuning.by_voltage:
            self.q_load = reading - self.q + own.unseen_load
            return
        self.watched = own.watched & (reading > DEAD)
        self.origin, self.q_load = np.where(self.watched, 4 * (reading / own.v_open - 1), self.origin), -self.q
        x_min, x_max = self.guard.band(self.origin, self.planned) if self.tuning.among_banks else (own.x_min, own.x_max)
        self.x_min, self.x_max = np.where(self.watched, x_min, -np.inf), np.where(self.watched, x_max, np.inf)

    @property
    def planned(self) -> Array:
        """The x that the agents expect of their requests."""
        return self.x

    def act(self) -> Array:
        """End a step by setting the devices. Returns the output of each."""
        way = self.saturated(self.request) - self.setting
        self.setting = self.saturated(self.setting + way * self.pace(way))
        outputs = self.switchgear.follow(self.setting)
        self.q = self.knowledge.of_devices(outputs)
        return outputs

    def pace(self, way: Array) -> Array | float:
        """The share of the ``way`` to its request that each agent goes in this step."""
        return self.gain(way) if self.tuning.by_voltage else 1.0

    @abstractmethod
    def send(self) -> Array:
        """A message for each link, as a column."""

    @abstractmethod
    def receive(self, messages: Array, arrived: Array) -> None:
        """End a round. Only the columns of the links where a message ``arrived`` count."""
