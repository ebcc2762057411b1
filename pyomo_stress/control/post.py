"""The communication network, which takes each message to the other end of its link, or is late, or loses it."""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.knowledge import Links
from pyomo_stress.control.law import ROUNDS
from pyomo_stress.grid.model import Array


class Post:
    """Each message is lost with probability ``loss``, or else is late by up to ``delay`` steps, at random.

    Of the messages that reach a link in one round the newest is handed over, unless a newer one came before.
    """

    def __init__(self, links: Links, loss: float, delay: int, random: np.random.Generator) -> None:
        self.loss, self.slots, self.random = loss, ROUNDS * delay + 1, random
        self.opposite = np.lexsort((links.agent, links.neighbour))
        self.every, self.all_arrived = np.arange(len(links)), np.ones(len(links), dtype=bool)
        self.round = 0
        self.waiting: Array | None = None
        self.sent_in = np.full((self.slots, len(links)), -1)
        self.newest = np.full(len(links), -1)

    def deliver(self, sent: Array) -> tuple[Array, Array]:
        """The message that each link receives in this round, and whether it receives one."""
        messages = sent.take(self.opposite, axis=1)
        kept = self.random.random(len(self.every)) >= self.loss if self.loss else self.all_arrived
        if self.slots == 1:
            return messages, kept
        if self.waiting is None:
            self.waiting = np.zeros((len(messages), *self.sent_in.shape))
        links = self.every[kept]
        due = (self.round + self.random.integers(self.slots, size=len(links))) % self.slots
        self.waiting[:, due, links], self.sent_in[due, links] = messages[:, links], self.round
        now = self.round % self.slots
        arrived = self.sent_in[now] > self.newest
        self.newest = np.maximum(self.newest, self.sent_in[now])
        self.round += 1
        return self.waiting[:, now].copy(), arrived
