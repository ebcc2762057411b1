"""Gaussian elimination by messages. Together the agents solve a quadratic problem on the whole network:

    minimise Σ ½ stiffness x² − pull x + (y − y_wanted)² / (2 softness)   subject to   Q_crit x + y = 0

A message is the sender's side of the grid reduced to one link, much as a Thévenin equivalent is: how its cost depends
on the receiver's x and on the *drop* of x along the link. On a radial grid the answer is exact once the messages have
crossed it. This is Gaussian belief propagation. Working in drops keeps very short branches harmless.
"""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.grid.model import Array

# The share of a new message's point that is taken at once. Less than all of it, so that echoes around a mesh fade.
_UPTAKE = 0.8


class Elimination:
    """A message has seven numbers, all in the receiver's terms: a point (x, drop), the two slopes of the sender's cost
    there, and its curvature, ½ spring δx² + (δdrop − share δx)² / (2 give).

    The curvature decides only how fast the point moves, never where it comes to rest.
    """

    def __init__(self, knowledge: Knowledge, curvature: float) -> None:
        self.knowledge = knowledge
        self.row_sum = knowledge.own.diagonal + knowledge.total(knowledge.links.in_row)
        # Until it is heard from, a neighbour is taken for a bus at x = 0 whose device can supply anything.
        self.told = np.outer([0, 0, 0, 0, 0, 1, 1 / curvature], np.ones(len(knowledge.links)))
        self.heard = self.told.copy()

    def say(self) -> Array:
        return self.told

    def hear(self, messages: Array, arrived: Array) -> None:
        if not arrived.all():
            messages = np.where(arrived, messages, self.heard)
        self.heard[:4] += _UPTAKE * (messages[:4] - self.heard[:4])
        self.heard[4:] = messages[4:]

    def solve(self, stiffness: Array, pull: Array, softness: Array, y_wanted: Array) -> tuple[Array, Array]:
        """Each agent's x and the price of its equation, given what it has heard. Also writes the next messages."""
        agent, entry, total = self.knowledge.links.agent, self.knowledge.links.in_row, self.knowledge.total
        x_then, drop_then, by_x, by_drop, spring, share, give = self.heard
        # With each drop eliminated, as  drop = rest + share x + give entry price,  two equations are left:
        #     stiffness x + gain price = pull,   gain x − softness price + offset = 0
        link_pull = spring * x_then - by_x - share * by_drop
        rest = drop_then - share * x_then - give * by_drop
        link_gain, link_softness = share * entry, give * entry * entry
        all_stiffness, pull = stiffness + total(spring), pull + total(link_pull)
        all_softness, gain = softness + total(link_softness), self.row_sum - total(link_gain)
        offset = y_wanted - total(entry * rest)
        determinant = all_stiffness * all_softness + gain * gain
        x = (pull * all_softness - gain * offset) / determinant
        price = (pull * gain + all_stiffness * offset) / determinant

        # A neighbour is told of everything but its own side. Rounding must not take the agent's own term away too.
        stiff = np.maximum(all_stiffness[agent] - spring, stiffness[agent])
        soft = np.maximum(all_softness[agent] - link_softness, softness[agent])
        along = gain[agent] + link_gain
        across, both = entry - along, stiff * soft
        scale = 1 / (both + across * across)
        own_x, force = x[agent], entry * price[agent]
        drop = rest + share * own_x + give * force
        slope = share * force + link_pull - spring * own_x
        curvature = stiff * entry * entry * scale, (both - along * across) * scale, soft * scale
        self.told = np.array([own_x - drop, -drop, slope, force - slope, *curvature])
        return x, price


class FromMeasured(Elimination):
    """The same, with x counted from each agent's measured value, which a message carries as an eighth number.

    When the grid has made part of a planned change, that part is taken off what was heard before. Only the speed
    depends on this. So a drop is corrected by no more than its own size: across a very short branch, the difference of
    two noisy or ill-timed measurements would pass for an enormous flow.
    """

    def __init__(self, knowledge: Knowledge, curvature: float) -> None:
        super().__init__(knowledge, curvature)
        self.origin, self.drop, self.moved = np.zeros((3, len(knowledge.links)))
        self.first_round = True

    def count_from(self, origin: Array) -> None:
        origin = origin[self.knowledge.links.agent]
        self.origin, self.moved, self.first_round = origin, origin - self.origin, True
        self.heard[0] -= self.moved

    def say(self) -> Array:
        return np.vstack([self.told, self.origin])

    def hear(self, messages: Array, arrived: Array) -> None:
        drop = np.where(arrived, self.origin - messages[-1], self.drop)
        change, self.drop, messages = drop - self.drop, drop, messages[:-1].copy()
        self.heard[1] -= np.clip(change, -np.abs(self.heard[1]), np.abs(self.heard[1]))
        if self.first_round:  # these were written before the measurement
            messages[0] -= self.moved
            messages[1] -= np.clip(change, -np.abs(messages[1]), np.abs(messages[1]))
        self.first_round = False
        super().hear(messages, arrived)
