"""What a plan puts into the states: its devices, and its settings of existing equipment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import compensated
from pyomo_stress.physics.regulators import Responders
from pyomo_stress.problem.controls import Controls
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State


@dataclass(frozen=True, eq=False)
class Support:
    """In one state. The arrays are per device, in per unit, but for the last two."""

    bus: Array  # a row of the problem's buses
    shunt: Array  # a capacitor or reactor, whose `q` is that at 1 p.u.
    q: Array
    low: Array  # the installed range
    high: Array
    controls: Controls = field(default_factory=Controls.none)
    settings: Array | None = None  # per control
    start: Array | None = None  # per node, near the flow under the plan

    @classmethod
    def none(cls) -> Support:
        return cls(np.empty(0, dtype=int), np.empty(0, dtype=bool), *np.empty((3, 0)))

    @classmethod
    def at(
        cls, sites: Sites, q: Array, sizes: Array, controls: Controls, settings: Array | None, start: Array | None
    ) -> Support:
        low, high = installed_range(sites.q_min, sites.q_max, np.where(sites.existing, np.inf, sizes), q)
        return cls(sites.bus, sites.shunt, q, low, high, controls, settings, start)

    def starts(self, state: State) -> Sequence[Array]:
        return [start for start in (self.start, state.start) if start is not None and np.isfinite(start).all()]

    def by_node(self, bus_node: Array, nodes: int) -> tuple[Array, Array]:
        """The constant injection and the susceptance at each node."""
        return self._summed(self.q, ~self.shunt, bus_node, nodes), self._summed(self.q, self.shunt, bus_node, nodes)

    def into(self, grid: Grid, bus_node: Array) -> Grid:
        return compensated(self.controls.applied(grid, self.settings), *self.by_node(bus_node, len(grid.nodes)))

    def responders(self, state: State) -> Responders:
        nodes = len(state.regulated)
        return Responders(*(self._summed(v, ~self.shunt, state.bus_node, nodes) for v in (self.q, self.low, self.high)))

    def _summed(self, values: Array, chosen: Array, bus_node: Array, nodes: int) -> Array:
        node = bus_node[self.bus]
        return np.bincount(node[chosen & (node >= 0)], values[chosen & (node >= 0)], nodes).astype(float)


def installed_range(q_min: Array, q_max: Array, size: Array, q: Array) -> tuple[Array, Array]:
    """A device ranges over ± its size within the range of its site, and always reaches its setting."""
    return np.minimum(np.maximum(q_min, -size), q), np.maximum(np.minimum(q_max, size), q)
