"""Devices that switch in steps. The agents optimise as if they were continuous, and a bank follows its setting."""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.knowledge import Knowledge, Own
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.grid.model import Array
from pyomo_stress.results.schema import BAND_TOLERANCE

_SETTLING = 8  # steps in which the agents answer a change of the band, before any bank's delay begins
_FIRST_GUARD = 1e-3  # in units of x
_WIDEST_GUARD = 0.25  # of the band's width


class Sharing:
    """Divides each agent's injection among its devices, by their ranges."""

    def __init__(self, agent: Array, q_min: Array, q_max: Array) -> None:
        self.agent, self.idle = agent, np.clip(0, q_min, q_max)
        down, up = self.idle - q_min, q_max - self.idle
        self.all_idle, all_down, all_up = (np.bincount(agent, part)[agent] for part in (self.idle, down, up))
        self.down, self.up = down / np.maximum(all_down, 1e-300), up / np.maximum(all_up, 1e-300)

    def __call__(self, q: Array) -> Array:
        beyond = q[self.agent] - self.all_idle
        return self.idle + beyond * np.where(beyond > 0, self.up, self.down)


class Switchgear:
    """Gives each device its share of the setting, and moves each bank towards its share by one step at a time."""

    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        devices = self.devices = knowledge.devices
        self.threshold, self.delay = 0.5 + tuning.dead_band, tuning.switch_delay
        self.shares, self.outputs = Sharing(devices.agent, devices.q_min, devices.q_max), devices.start
        self.banks = np.flatnonzero(devices.step)
        self.waited = np.zeros(len(self.banks))  # steps for which a bank has been called up, or, if negative, down
        self.operations = np.zeros(len(devices), dtype=int)

    def follow(self, setting: Array) -> Array:
        outputs = self.shares(setting)
        if len(self.banks):
            outputs[self.banks] = self._switched(outputs[self.banks])
        self.outputs = outputs
        return outputs

    def _switched(self, wanted: Array) -> Array:
        now, step, lowest = (column[self.banks] for column in (self.outputs, self.devices.step, self.devices.q_min))
        call = np.where(np.abs(wanted - now) > self.threshold * step, np.sign(wanted - now), 0)
        self.waited = np.where(call * self.waited > 0, self.waited + call, call)
        due = np.abs(self.waited) > self.delay
        self.waited[due] = 0
        self.operations[self.banks] += due
        return np.where(due, lowest + (np.round((now - lowest) / step) + call) * step, now)

    @property
    def pending(self) -> float:
        """The largest step of a bank that is waiting out its delay."""
        return float(self.devices.step[self.banks[self.waited != 0]].max(initial=0))


class Guard:
    """A bank that stands between two steps of what is asked can leave a bus outside its band for good.

    The agent of such a bus narrows its own band on that side, until some bank switches or another device makes up the
    rest. It widens the band again only while that would change nothing, so the bank is not called straight back.
    """

    def __init__(self, own: Own, tuning: Tuning) -> None:
        self.edges, self.patience = np.array([own.x_min, -own.x_max]), tuning.switch_delay + _SETTLING
        self.widest, self.tolerance = _WIDEST_GUARD * (own.x_max - own.x_min), 4 * BAND_TOLERANCE / own.v_open
        self.width, self.outside_for = np.zeros((2, 2, len(own)))

    def band(self, measured: Array, planned: Array) -> tuple[Array, Array]:
        """The least and the greatest x to ask for."""
        room, planned_room = (np.array([x, -x]) - self.edges for x in (measured, planned))
        self.outside_for = np.where(room < -self.tolerance / 2, self.outside_for + 1, 0)
        due = self.outside_for > self.patience
        self.outside_for[due] = 0
        needless = (room > self.width) & (planned_room > 2 * self.width)
        self.width = np.where(needless, 0.9 * self.width, self.width)
        # Where the agents plan for more room than the guard asks, it starts from there, or it would have no effect.
        grown = np.maximum(self.width, planned_room) + np.maximum(self.width / 2, _FIRST_GUARD)
        self.width = np.where(due, np.minimum(grown, self.widest), self.width)
        low, high = self.edges + self.width
        return low, -high
