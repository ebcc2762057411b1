"""What a control law is. Each step is one measurement, two rounds of messages and one action."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_stress.control.cost import Cost
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.grid.model import Array

ROUNDS = 2


class Law(ABC):
    """The state of some agents. Nothing passes from one to another but through ``send`` and ``receive``."""

    def __init__(self, knowledge: Knowledge, cost: Cost) -> None:
        self.knowledge, self.cost = knowledge, cost
        self.x = np.zeros(knowledge.size)
        self.q_load = np.zeros(knowledge.size)
        self.request = np.zeros(knowledge.size)  # the injection before it is saturated
        self.q = self.saturated(self.request)

    def saturated(self, q: Array) -> Array:
        own = self.knowledge.own
        return np.minimum(np.maximum(q, own.q_min), own.q_max)

    def measure(self, y: Array) -> None:
        """Take y = Q_L + q, measured while the last injection acts."""
        self.q_load = y - self.q

    def act(self) -> Array:
        """End a step by setting the injections."""
        self.q = self.saturated(self.request)
        return self.q

    @abstractmethod
    def send(self) -> Array:
        """A message for each link, as a column."""

    @abstractmethod
    def receive(self, messages: Array, arrived: Array) -> None:
        """End a round. Only the columns of the links where a message ``arrived`` count."""
