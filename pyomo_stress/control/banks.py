"""Devices that switch in steps. The agents optimise as if they were continuous, and a bank follows its setting."""

from __future__ import annotations

import numpy as np

from pyomo_stress.control.knowledge import Knowledge, Own
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.grid.model import Array
from pyomo_stress.results.schema import BAND_TOLERANCE

_AT_ONCE = 20  # steps: a call to go back that comes this soon is hunting
_URGENT = 2.0  # a call for this many of a bank's steps is never taken for hunting
_SETTLING = 8  # steps in which the agents answer a change of the band, before any bank's delay begins
_PROGRESS = 0.05  # a voltage that comes this much nearer to its band in one step is being seen to
_FIRST_GUARD = 1e-3  # in units of x
_WIDEST_GUARD = 0.9  # of the band's width, on both sides together
_GIVING_WAY, _SAFE_ROOM = 0.98, 1.2  # a factor per step, and a multiple of what switching gained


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
    """Gives each device its share of the setting, and moves each bank towards its share by one step at a time.

    A bank whose step moves its voltage far can be called back as soon as it has switched. Each time that happens it
    waits twice as long before it goes back, so the hunting dies out.
    """

    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        devices = self.devices = knowledge.devices
        self.threshold, self.delay = 0.5 + tuning.dead_band, tuning.switch_delay
        self.shares, self.outputs = Sharing(devices.agent, devices.q_min, devices.q_max), devices.start
        self.banks = np.flatnonzero(devices.step)
        self.waited = np.zeros(len(self.banks))  # steps for which a bank has been called up, or, if negative, down
        self.last_call, self.since, self.back_delay = np.zeros((3, len(self.banks)))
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
        back = (call == -self.last_call) & (np.abs(wanted - now) < _URGENT * step)
        delay = np.maximum(self.delay, back * self.back_delay)
        due, self.since = np.abs(self.waited) > delay, self.since + 1
        at_once = back & (self.since <= delay + _AT_ONCE)
        self.back_delay[due], self.last_call[due] = (at_once * (2 * delay + _AT_ONCE))[due], call[due]
        self.waited[due] = self.since[due] = 0
        self.operations[self.banks] += due
        return np.where(due, lowest + (np.round((now - lowest) / step) + call) * step, now)

    @property
    def pending(self) -> float:
        """The largest step of a bank that is waiting out its delay."""
        return float(self.devices.step[self.banks[self.waited != 0]].max(initial=0))


class Guard:
    """A bank that stands between two steps of what is asked can leave a bus outside its band for good.

    The agent of such a bus narrows its own band on that side, until some bank switches or another device makes up the
    rest. It gives way again only while its voltage has more room than that switching gained it, so the bank is not
    called straight back. Its arrays have a row for the lower edge and one for the upper.
    """

    def __init__(self, own: Own, tuning: Tuning) -> None:
        self.edges, self.patience = np.array([own.x_min, -own.x_max]), tuning.switch_delay + _SETTLING
        self.widest, self.tolerance = _WIDEST_GUARD * (own.x_max - own.x_min), 2 * BAND_TOLERANCE / own.v_open
        self.width, self.gained, self.room, self.outside_for = np.zeros((4, 2, len(own)))

    def band(self, measured: Array, planned: Array) -> tuple[Array, Array]:
        """The least and the greatest x to ask for."""
        room, planned_room = (np.array([x, -x]) - self.edges for x in (measured, planned))
        outside = room < -self.tolerance
        if (back := ~outside & (self.outside_for > 0) & (self.width > 0)).any():
            self.gained[back] = np.maximum(self.gained[back], room[back] - self.room[back])
        on_its_way = room - self.room > _PROGRESS * np.abs(room)
        self.room, self.outside_for = room, np.where(outside, np.where(on_its_way, 1, self.outside_for + 1), 0)
        idle = ~outside & (planned_room > 2 * self.width)  # the guard has no effect
        beyond_reach = planned_room < self.width - _FIRST_GUARD
        giving_way = idle | beyond_reach | (room > _SAFE_ROOM * self.gained)
        self.width = np.where(giving_way, _GIVING_WAY * self.width, self.width)
        self.gained = np.where(idle, _GIVING_WAY * self.gained, self.gained)
        # Where the agents plan for more room than the guard asks, it starts from there, or it would have no effect.
        grown = np.maximum(self.width, planned_room) + np.maximum(self.width / 2, _FIRST_GUARD)
        due = outside & ~beyond_reach & (self.outside_for % self.patience == 0)
        self.width = np.where(due, np.minimum(grown, self.widest - self.width[::-1]).clip(0), self.width)
        low, high = self.edges + self.width
        return low, -high
