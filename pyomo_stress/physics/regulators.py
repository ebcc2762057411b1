"""The generator rule: when a source holds its voltage, and when it sits at a reactive limit.

A source is at its set point while its output is inside its limits. It is below the set point only at its upper limit,
and above it only at its lower one. A node's *side* says which holds: 0, +1 or −1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits

TOLERANCE = 1e-8  # p.u. of output or voltage by which the rule may be broken
_AT_A_LIMIT = 1e-4  # how near a first guess must be to a limit to count as sitting there


@dataclass(frozen=True, eq=False)
class Responders:
    """Per node, the devices that hold its voltage as the load grows. The grid holds their ``setting`` already."""

    setting: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Regulators:
    """Per node, its regulating sources together."""

    v_set: Array  # NaN where there are none
    low: Array
    high: Array
    latching: Array  # once at a limit they stay there, as in MATPOWER

    def holding(self, side: Array) -> Array:
        return ~np.isnan(self.v_set) & (side == 0)

    def fixed_output(self, side: Array) -> Array:
        return np.where(side > 0, self.high, np.where(side < 0, self.low, 0.0))

    def room(self, side: Array, magnitude: Array, output: Array, locked: Array) -> Array:
        """How far each node is from changing its side, in output or voltage. Negative where the rule is broken."""
        inside = np.minimum(self.high - output, output - self.low)
        return np.where(side == 0, inside, np.where(locked, np.inf, side * (self.v_set - magnitude)))

    def locked(self, side: Array) -> Array:
        """The nodes that cannot leave the limit at which they sit."""
        return (side != 0) & (self.latching | (self.high - self.low < TOLERANCE))

    def switched(self, side: Array, output: Array, nodes: Array) -> Array:
        """With each of ``nodes`` released, or else put at its nearer limit."""
        nearer = np.where(self.high - output < output - self.low, 1, -1)
        return np.where(nodes, np.where(side == 0, nearer, 0), side)

    def side_at(self, magnitude: Array, output: Array) -> Array:
        """The sides that a first guess shows, if it is a solution of this grid or of one like it."""
        side = np.where(np.abs(self.v_set - magnitude) > TOLERANCE, np.sign(self.v_set - magnitude), 0).astype(int)
        return np.where((np.abs(output - self.fixed_output(side)) < _AT_A_LIMIT) & ~self.latching, side, 0)

    def named(self, side: Array, magnitude: Array) -> Array:
        """A source whose limits are equal sits at both. Its voltage says which of them binds."""
        both = (side != 0) & (self.high - self.low < TOLERANCE)
        return np.where(both, np.where(magnitude > self.v_set, -1, 1), side)

    def joined_by(self, devices: Responders, magnitude: Array, side: Array) -> Regulators:
        """Each device holds the voltage that its node has now. Where a generator holds it, they pool their limits.

        Beside a generator at a limit a device keeps its setting, since a node cannot have two set points.
        """
        responds = (devices.high > devices.low) & (side == 0)
        alone = responds & np.isnan(self.v_set)
        return Regulators(
            np.where(alone, magnitude, self.v_set),
            np.where(alone, 0, self.low) + responds * (devices.low - devices.setting),
            np.where(alone, 0, self.high) + responds * (devices.high - devices.setting),
            self.latching & ~alone,
        )

    def forcing(self, node: int, voltage: float) -> Regulators:
        """With an unlimited source that holds this voltage at the node."""
        own = np.arange(len(self.v_set)) == node
        v_set, low, high = np.where(own, [[voltage], [-np.inf], [np.inf]], [self.v_set, self.low, self.high])
        return replace(self, v_set=v_set, low=low, high=high)


def regulators_of(grid: Grid, q_limits: QLimits) -> Regulators:
    unlimited = np.full(len(grid.nodes), np.inf)
    low, high = reactive_limits(grid) if q_limits else (-unlimited, unlimited)
    return Regulators(grid.v_set, low, high, np.full(len(unlimited), q_limits == "matpower"))


def reactive_limits(grid: Grid) -> tuple[Array, Array]:
    """The least and greatest output of each node's regulating sources together. A reference is unlimited."""
    g = grid.generators
    regulating, limited = ~np.isnan(g.v_set), grid.regulated & ~grid.reference
    return (
        np.where(limited, grid.sum_by_node(np.where(regulating, g.q_min, 0)), -np.inf),
        np.where(limited, grid.sum_by_node(np.where(regulating, g.q_max, 0)), np.inf),
    )
