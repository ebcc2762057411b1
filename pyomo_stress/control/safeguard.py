"""What keeps the accelerated controller from cycling.

While the loads stand still, the swings of an agent's estimate should die out, so its allowance for them halves with
each watch. When they exceed it, the agent raises its *caution*, and damps its own part of the iteration further. No
damping moves the point at which the agents can rest, and an agent that never sees such swings is never damped.

Changing loads cause swings too, so an agent that sees its load change passes the *news* on, and all who hear it begin
their watch anew.
"""

from __future__ import annotations

import numpy as np

from pyomo_stress.grid.model import Array

_WATCH = 60  # rounds
_FIRST_ALLOWANCE, _NEGLIGIBLE = 0.1, 1e-8  # swing per round, in units of x
# News is told for a few rounds, since messages get lost, and is then ignored for a while, so that its echoes die out.
_TELLING, _DEAF = 4, 40
_FORGETTING = 0.25  # of a level of caution, in a watch with news: other loads may need less
_MOST_CAUTION = 20


class Safeguard:
    def __init__(self, size: int) -> None:
        self.caution, self.travelled, self.x_then = np.zeros((3, size))
        self.allowance = np.full(size, _FIRST_ALLOWANCE)
        self.since_news, self.rounds = np.zeros(size, dtype=int), 0

    @property
    def telling(self) -> Array:
        return self.since_news < _TELLING

    def hear(self, news: Array) -> None:
        self.since_news[news & (self.since_news >= _DEAF)] = 0

    def watch(self, x: Array, move: Array) -> bool:
        """Take a round's estimate and the size of its move. Returns whether the caution may have changed."""
        self.travelled += move
        self.since_news += 1
        self.rounds += 1
        if self.rounds % _WATCH:
            return False
        swing = (self.travelled - np.abs(x - self.x_then)) / _WATCH  # a steady drift is no swing
        disturbed = self.since_news <= _WATCH
        cycling = ~disturbed & (swing > np.maximum(self.allowance, _NEGLIGIBLE))
        self.caution = np.clip(self.caution + cycling - _FORGETTING * disturbed, 0, _MOST_CAUTION)
        self.allowance = np.where(disturbed, _FIRST_ALLOWANCE, np.where(cycling, swing, self.allowance) / 2)
        self.travelled, self.x_then = np.zeros_like(x), x
        return True
