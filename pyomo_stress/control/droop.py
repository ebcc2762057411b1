"""The volt-var curve of IEEE 1547: each device answers its own voltage, and no message is sent."""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.law import DEAD, Law
from pyomo_stress.grid.model import Array
from pyomo_stress.problem.system import System


class Droop(Law):
    def measure(self, reading: Array) -> None:
        own, curve = self.knowledge.own, self.tuning.droop_curve
        share = np.where(reading > DEAD, np.interp(reading, curve, [1, 0, 0, -1]), 0)
        idle = self.saturated(np.zeros_like(share))
        self.request = idle + share * np.where(share > 0, own.q_max - idle, idle - own.q_min)

    def pace(self, way: Array) -> Array:
        return self.knowledge.own.droop_pace * super().pace(way)

    def send(self) -> Array:
        return np.zeros((0, 0))

    def receive(self, messages: Array, arrived: Array) -> None:
        """There is nothing to hear."""


def steady_pace(system: System, curve: tuple[float, ...]) -> Array:
    """Each device's response per step, slow enough that the curves do not overshoot when all act at once.

    It stands for the response time that is set when a device is commissioned, and has no bearing on where it rests.
    """
    devices = system.injections
    slope = np.maximum(
        system.spread(devices.q_max.clip(0)) / (curve[1] - curve[0]),
        system.spread(-devices.q_min.clip(max=0)) / (curve[3] - curve[2]),
    )
    loop_gain = np.abs(system.factors.solve(slope)) * system.rows.v_open / 4
    return np.minimum(2 / (1 + loop_gain), 1)
