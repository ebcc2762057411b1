"""An operating state: one scenario, intact or after one outage, with its voltages before any plan."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow, angles_at, at_set_points, compensated, dc_angles, held_at_limits
from pyomo_stress.physics.decoupled import Decoupled, decouple
from pyomo_stress.physics.removal import Removal
from pyomo_stress.problem.band import Band, node_limits
from pyomo_stress.problem.sites import Sites


@dataclass(frozen=True, eq=False)
class State:
    name: str
    scenario: Grid
    outage: str  # empty when the grid is intact
    bus_node: Array  # for each bus of the problem's grid its node here, -1 if the outage cuts it off
    regulated: Array  # per node; a source that sits at a reactive limit still counts
    band: Band
    before: Array | None  # the AC voltages without a plan, if there are any
    start: Array  # complex voltages: `before`, or else the best guess at those under a plan. The model is taken here
    network: str
    side: Array | None = None  # per node at `start`: +1 where sources sit at their upper limit, −1 at the lower
    removal: Removal | None = None  # what the outage takes out of the scenario
    # After an outage with no flow: the output per site under which `start` is a stable flow, if any was found,
    support: Array | None = None
    savable: bool = True  # and whether that holds the band

    def grid(self) -> Grid:
        """Made anew on each call, since thousands of outages could not each keep a copy."""
        return self.scenario if self.removal is None else self.removal.applied(self.scenario)

    @property
    def lost_load(self) -> float:
        """The active load that the outage cuts off."""
        return 0.0 if self.removal is None else float(self.scenario.nodes.load.real[self.removal.dead].sum())

    @cached_property
    def model(self) -> Decoupled:
        """The decoupled equations. They are built on first use, since a plan on the AC equations may need none."""
        angle = np.angle(self.start) if self.network == "effective" else None
        return decouple(self.grid() if self.side is None else held_at_limits(self.grid(), self.side), angle)

    @cached_property
    def has_model(self) -> bool:
        try:
            return self.model is not None
        except InputError:
            return False

    @property
    def left_out(self) -> bool:
        """Whether the decoupled methods pass over this outage. The AC check covers it all the same."""
        return bool(self.outage) and not (self.savable and self.has_model)

    @cached_property
    def bus_row(self) -> Array:
        """For each bus its row in the model, -1 if it has none."""
        row = np.full(len(self.regulated) + 1, -1)
        row[self.model.nodes] = np.arange(len(self.model.nodes))
        return row[self.bus_node]

    @cached_property
    def watched(self) -> Array:
        """The rows whose stress counts and whose band binds: load buses, not internal nodes or sources at a limit."""
        nodes = self.model.nodes
        return np.isin(nodes, self.bus_node) & ~self.regulated[nodes]

    def limits(self) -> tuple[Array, Array]:
        """The band of each row, in per unit."""
        v_min, v_max = (v[self.model.nodes] for v in node_limits(self.band, self.bus_node, len(self.regulated)))
        return np.where(self.watched, v_min, -np.inf), np.where(self.watched, v_max, np.inf)

    def violation(self, voltage: Array, banded: Array | None = None) -> Array:
        """How far each ``banded`` node, by default each load node, is above (+) or below (−) its band."""
        magnitude = np.abs(voltage)
        outside = magnitude - np.clip(magnitude, *node_limits(self.band, self.bus_node, len(self.regulated)))
        return np.where(~self.regulated if banded is None else banded, outside, 0.0)

    def largest(self, x: Array) -> float:
        """The largest |x| at a row that counts."""
        return float(np.abs(x[self.watched]).max(initial=0))

    def by_bus(self, per_node: Array) -> Array:
        return np.append(per_node, np.nan)[self.bus_node]

    def by_row(self, sites: Sites, q: Array) -> Array:
        """One figure per site, spread over the model's rows."""
        row = self.bus_row[sites.bus]
        return np.bincount(row[row >= 0], weights=q[row >= 0], minlength=len(self.model.nodes))

    def magnitudes(self, x: Array) -> Array:
        """The voltage of every node, given the deviation of the model's rows."""
        magnitude = np.abs(self.start)
        magnitude[self.model.nodes] = self.model.voltage(x[: len(self.model.nodes)])
        return magnitude

    def predicted(self, x: Array) -> Array:
        """The complex voltages that a decoupled method predicts, given the deviation of this state's System."""
        return self.start * np.nan if self.left_out else self.magnitudes(x) * np.exp(1j * np.angle(self.start))

    def with_devices(self, grid: Grid, sites: Sites, q: Array) -> Grid:
        """``grid``, which is this state's, with a plan in it. A capacitor's or reactor's ``q`` is that at 1 p.u."""
        node = self.bus_node[sites.bus]
        constant, shunt = (
            np.bincount(node[chosen], weights=q[chosen], minlength=len(grid.nodes))
            for chosen in ((node >= 0) & ~sites.shunt, (node >= 0) & sites.shunt)
        )
        return compensated(grid, constant, shunt)

    def taken_at(self, flow: Flow, grid: Grid) -> State:
        """The state with its model at a plan's own angles. ``grid`` is the state's, without the plan."""
        state = replace(self, start=flow.voltage, network="effective", side=flow.side, savable=True)
        # Set here, since `grid` may have other taps and set points than the state's own.
        state.__dict__["model"] = decouple(replace(grid, generators=flow.grid.generators), np.angle(flow.voltage))
        return state


def approximate_flow(grid: Grid) -> Flow:
    """For a grid with no AC solution: the angles that it would have if support held its loads at 1 p.u."""
    angle = dc_angles(grid)
    better = angles_at(grid, np.where(grid.regulated, grid.v_set, 1.0), angle)
    return Flow(grid, at_set_points(grid, np.exp(1j * (angle if better is None else better))))
