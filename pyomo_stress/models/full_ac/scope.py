"""What one instance of the AC model holds, and where each thing stands in its variables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stress.grid.model import Array, Columns, Grid
from pyomo_stress.physics.continuation import Curve
from pyomo_stress.problem.band import node_limits
from pyomo_stress.problem.controls import SET_POINT
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.state import State


@dataclass(frozen=True, eq=False)
class Flows:
    """One state in the model: its flow at its own load, and its second flow if it has a ``nose`` to start that from."""

    index: int  # among the problem's states
    voltage: Array  # a complex first guess
    soft: Array  # the nodes whose band may give way
    rated: Array  # the branches whose rating is a row
    nose: Curve | None = None
    required: float = math.nan  # load factor
    kept: float = math.nan  # the load factor without the plan, where the plan must not lower it
    origin: Array | None = None  # the settings from which a move counts, if not the grid's own
    offset: Array | float = 0.0  # per node, how far the Newton flow's voltage has been seen to lie above the model's


@dataclass(frozen=True, eq=False)
class Injections(Columns):
    """The entries of q."""

    state: Array  # a place in the scope's flows
    site: Array
    node: Array  # an entry of v


@dataclass(frozen=True, eq=False)
class Scope:
    problem: Problem
    flows: Sequence[Flows]
    sites: Array  # the rows of the problem's sites that are in the model, rising
    weights: Mapping[str, float]  # of the objective's terms
    choosing: bool = False
    elastic: bool = False
    max_stress: float | None = None

    @cached_property
    def states(self) -> list[State]:
        return [self.problem.states[one.index] for one in self.flows]

    @cached_property
    def grids(self) -> list[Grid]:
        return [state.grid() for state in self.states]

    @cached_property
    def first_node(self) -> Array:
        """Where each state's nodes begin in v, and last their number."""
        return np.cumsum([0, *(len(grid.nodes) for grid in self.grids)])

    @cached_property
    def bands(self) -> list[tuple[Array, Array]]:
        bands = (binding_band(self.problem, *pair) for pair in zip(self.states, self.grids, strict=True))
        return [(low - one.offset, high - one.offset) for one, (low, high) in zip(self.flows, bands, strict=True)]

    @cached_property
    def soft(self) -> list[Array]:
        return [one.soft & np.isfinite(band[0]) for one, band in zip(self.flows, self.bands, strict=True)]

    @cached_property
    def injections(self) -> Injections:
        node = np.array([state.bus_node[self.problem.sites.bus[self.sites]] for state in self.states])
        state, column = np.nonzero(node >= 0)
        return Injections(state, self.sites[column], node[state, column] + self.first_node[state])

    @cached_property
    def responding(self) -> Array:
        """Per site of the problem, whether it is in the model and holds its voltage in the second flows."""
        sites, has_nose = self.problem.sites, any(one.nose for one in self.flows)
        able = ~sites.shunt & (np.maximum(-sites.q_min, sites.q_max) > 0) & np.isin(np.arange(len(sites)), self.sites)
        return able & (self.problem.devices_respond and has_nose)

    @cached_property
    def present(self) -> Array:
        """States × controls: the grid's own settings, NaN where the equipment is out."""
        return np.array([self.problem.controls.present(grid) for grid in self.grids])

    @cached_property
    def settings(self) -> tuple[list[tuple[int, int]], Array]:
        """The entries of ``setting``, each a state of the problem and a control, and states × controls their places."""
        controls, entries = self.problem.controls, {}  # type: ignore[var-annotated]
        place = np.full(self.present.shape, -1)
        for at, one in enumerate(self.flows):
            intact = intact_of(self.problem, one.index) if len(controls) else one.index
            for control in np.flatnonzero(~np.isnan(self.present[at])).tolist():
                owner = one.index if controls.corrective[control] else intact
                place[at, control] = entries.setdefault((owner, control), len(entries))
        return list(entries), place

    @cached_property
    def control(self) -> Array:
        """Which control each entry of ``setting`` belongs to."""
        return np.array([control for _, control in self.settings[0]], dtype=int)


def intact_of(problem: Problem, index: int) -> int:
    """The state of the same scenario with no outage."""
    state = problem.states[index]
    if not state.outage:
        return index
    name = BASE if state.name == state.outage else state.name.removesuffix(f" {state.outage}")
    return next(at for at, other in enumerate(problem.states) if other.name == name)


def binding_band(problem: Problem, state: State, grid: Grid) -> tuple[Array, Array]:
    """Per node. It binds load buses, and regulated ones whose set point is a control. Elsewhere it is infinite."""
    binds = ~state.regulated
    if len(problem.controls):
        binds[grid.generators.node[problem.controls.rows(grid)[SET_POINT][0]]] = True
    v_min, v_max = node_limits(state.band, state.bus_node, len(binds))
    return np.where(binds, v_min, -np.inf), np.where(binds, v_max, np.inf)
