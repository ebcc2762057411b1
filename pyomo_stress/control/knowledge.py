"""What agents know before they exchange any message. There is one agent at each row of a System."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.problem.system import System


@dataclass(frozen=True, eq=False)
class Own(Columns):
    diagonal: Array  # of Q_crit
    v_open: Array
    x_min: Array
    x_max: Array
    q_min: Array  # of its devices together; zero, as is the next, without any
    q_max: Array
    watched: Array  # whether its deviation has a cost
    centre: Array  # the deviation that costs least
    unseen_load: Array  # its share of the Q_L of buses without an agent
    droop_pace: Array  # the share of the way to the droop curve that it goes in one step


@dataclass(frozen=True, eq=False)
class Links(Columns):
    """One for each agent and each of its neighbours, sorted by both."""

    agent: Array
    neighbour: Array
    in_row: Array  # Q_crit[agent, neighbour]
    in_column: Array  # Q_crit[neighbour, agent]


@dataclass(frozen=True, eq=False)
class Devices(Columns):
    """An agent has several where closed switches join their buses."""

    agent: Array
    q_min: Array
    q_max: Array
    step: Array  # zero where the output is continuous; else the positions are q_min, q_min + step, ... q_max
    start: Array


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Of all agents side by side, or of one. A control law cannot tell which, as it never reads ``neighbour``."""

    own: Own
    links: Links
    devices: Devices

    @classmethod
    def of(
        cls,
        system: System,
        start: Array | float = 0.0,
        unseen_load: Array | float = 0.0,
        droop_pace: Array | float = 0.0,
    ) -> Knowledge:
        rows, injections, matrix = system.rows, system.injections, system.q_crit
        watched, zero = np.isfinite(rows.low), np.zeros(len(rows))
        centre = np.where(watched, np.where(rows.x_min > 0, rows.high, rows.low), 0)
        q_min, q_max = system.spread(injections.q_min), system.spread(injections.q_max)
        pattern = (abs(matrix) + abs(matrix.T)).tocsr().sorted_indices().tocoo()
        agent, neighbour = (index[pattern.row != pattern.col].astype(np.intp) for index in (pattern.row, pattern.col))
        in_row, in_column = (
            np.asarray(entries[agent, neighbour]).ravel() if len(agent) else np.zeros(0)
            for entries in (matrix, matrix.T.tocsr())
        )
        limits = rows.x_min, rows.x_max, q_min, q_max
        own = Own(matrix.diagonal(), rows.v_open, *limits, watched, centre, zero + unseen_load, zero + droop_pace)
        ranges = injections.q_min, injections.q_max
        devices = Devices(injections.row, *ranges, system.step, np.clip(start, *ranges))
        return cls(own, Links(agent, neighbour, in_row, in_column), devices)

    def alone(self, agent: int) -> Knowledge:
        links = self.links.take(np.arange(*np.searchsorted(self.links.agent, [agent, agent + 1])))
        devices = self.devices.take(self.devices.agent == agent)
        return Knowledge(
            self.own.take(np.array([agent])),
            replace(links, agent=np.zeros_like(links.agent)),
            replace(devices, agent=np.zeros_like(devices.agent)),
        )

    def unlinked(self) -> Knowledge:
        return replace(self, links=self.links.take(np.arange(0)))

    def total(self, per_link: Array) -> Array:
        """Each agent's sum over its own links."""
        return np.bincount(self.links.agent, per_link, self.size)

    def of_devices(self, per_device: Array) -> Array:
        """Each agent's sum over its own devices."""
        return np.bincount(self.devices.agent, per_device, self.size)

    @cached_property
    def size(self) -> int:
        return len(self.own)
