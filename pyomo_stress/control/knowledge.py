"""What agents know before they exchange any message. There is one agent at each row of the model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.system import System


@dataclass(frozen=True, eq=False)
class Own(Columns):
    diagonal: Array  # of Q_crit
    x_min: Array
    x_max: Array
    q_min: Array  # zero, as is the next, without a device
    q_max: Array
    watched: Array  # whether its deviation has a cost
    centre: Array  # the deviation that costs least


@dataclass(frozen=True, eq=False)
class Links(Columns):
    """One for each agent and each of its neighbours, sorted by both."""

    agent: Array
    neighbour: Array
    in_row: Array  # Q_crit[agent, neighbour]
    in_column: Array  # Q_crit[neighbour, agent]


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Of all agents side by side, or of one. A control law cannot tell which, as it never reads ``neighbour``."""

    own: Own
    links: Links

    @classmethod
    def of(cls, system: System) -> Knowledge:
        rows, devices, matrix = system.rows, system.injections, system.q_crit
        watched = np.isfinite(rows.low)
        centre = np.where(watched, np.where(rows.x_min > 0, rows.high, rows.low), 0)
        q_min, q_max = system.spread(devices.q_min), system.spread(devices.q_max)
        pattern = (abs(matrix) + abs(matrix.T)).tocsr().sorted_indices().tocoo()
        agent, neighbour = (index[pattern.row != pattern.col].astype(np.intp) for index in (pattern.row, pattern.col))
        in_row, in_column = (
            np.asarray(entries[agent, neighbour]).ravel() if len(agent) else np.zeros(0)
            for entries in (matrix, matrix.T.tocsr())
        )
        own = Own(matrix.diagonal(), rows.x_min, rows.x_max, q_min, q_max, watched, centre)
        return cls(own, Links(agent, neighbour, in_row, in_column))

    def links_of(self, agent: int) -> Array:
        return np.arange(*np.searchsorted(self.links.agent, [agent, agent + 1]))

    def alone(self, agent: int) -> Knowledge:
        mine = self.links.take(self.links_of(agent))
        links = Links(np.zeros_like(mine.agent), mine.neighbour, mine.in_row, mine.in_column)
        return Knowledge(self.own.take(np.array([agent])), links)

    def total(self, per_link: Array) -> Array:
        """Each agent's sum over its own links."""
        return np.bincount(self.links.agent, per_link, self.size)

    @cached_property
    def size(self) -> int:
        return len(self.own)


def controlled_system(problem: Problem) -> System:
    """The problem's one System, if the controller can honour all that the problem asks."""
    sites, faults = as_problem(problem).sites, []
    if problem.settings["scenarios"] != "none":
        faults.append("it runs on one grid, so it takes no scenarios. Vary the loads with jump or profile")
    if problem.settings["contingencies"] != "none":
        faults.append("it runs on one grid, so it takes no contingencies")
    if problem.soft_band:
        faults.append("it needs a band that can be held, so it takes no soft_band. Widen the band")
    if sites.step.any():
        faults.append(f"it cannot switch banks (step_mvar), as at buses {listing(sites.label[sites.step > 0])}")
    if (shunts := sites.shunt & (sites.step == 0)).any():
        faults.append(
            "it sets MVAr, which a capacitor or reactor does not hold as its voltage moves. "
            f"Give buses {listing(sites.label[shunts])} the kind statcom and a one-sided range"
        )
    raise_together("The controller", faults)
    if not len(sites):
        raise InputError("The controller has no device to set: the problem has no candidates.")
    return problem.systems()[0]
