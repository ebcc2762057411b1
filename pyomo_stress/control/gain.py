"""How far a device goes towards its request in one step, when its agent measures the voltage.

After an outage the grid may answer far more strongly than the agents' model says. The request then turns back at every
step without dying out, as it also does under noise. That cuts the gain, which grows again while the request keeps its
direction.
"""

from __future__ import annotations

import numpy as np

from pyomo_stress.grid.model import Array

_MOST, _LEAST = 0.5, 1e-3
_CUT, _GROWTH, _RECOVERY = 0.5, 1.1, 2.0
_DYING_OUT, _NEGLIGIBLE = (
    0.7,
    1e-7,
)  # a turn that is this much smaller than the last, or this small in p.u., is harmless
_FAR_BEYOND, _FADING = 3.0, 0.97  # a request this far beyond the recent swings is something new, and the gain recovers


class Gain:
    def __init__(self, size: int) -> None:
        self.gain, self.last_way, self.swing = np.full(size, _MOST), np.zeros(size), np.zeros(size)

    def __call__(self, way: Array) -> Array:
        """``way`` is from each agent's setting to its request."""
        size, turned = np.abs(way), way * self.last_way < 0
        swings = turned & (size > np.maximum(_DYING_OUT * np.abs(self.last_way), _NEGLIGIBLE))
        self.swing = np.where(swings, np.maximum(size, _DYING_OUT * self.swing), _FADING * self.swing)
        growth = np.where(size > _FAR_BEYOND * self.swing, _RECOVERY, _GROWTH)
        self.gain = np.clip(self.gain * np.where(swings, _CUT, np.where(turned, 1, growth)), _LEAST, _MOST)
        self.last_way = way
        return self.gain
