"""A problem as arrays: what the models, the bounds and the cuts all read.

One System is one state, or several states side by side.

    q_crit x + q + q_load = 0,   x_min ≤ x ≤ x_max,   low − level · scale ≤ x ≤ high + level · scale

The *level* is what is minimised. With low = high = 0 and scale = 1 it is the collapse index.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State

C = TypeVar("C", bound=Columns)

_TIE = 1e6  # the entry of Q_crit that stands for a closed switch, as a multiple of the power through it


@dataclass(frozen=True, eq=False)
class Rows(Columns):
    state: Array  # a place in the problem's states
    bus: Array  # a row of grid.buses, -1 if the row is no bus
    q_load: Array
    v_open: Array
    x_min: Array
    x_max: Array
    low: Array  # infinite, with high, on a row that does not count
    high: Array
    scale: Array

    @classmethod
    def free(cls, state: Array, q_load: Array) -> Rows:
        """Rows that only carry an equation."""
        no, one = np.full(len(q_load), np.inf), np.ones(len(q_load))
        return cls(state, np.full(len(q_load), -1), q_load, one, -no, no, -no, no, one)


@dataclass(frozen=True, eq=False)
class Injections(Columns):
    """One for each site in each state where it can act."""

    row: Array
    site: Array
    q_min: Array
    q_max: Array


@dataclass(frozen=True, eq=False)
class System:
    q_crit: sp.csr_matrix
    rows: Rows
    injections: Injections
    sites: Sites

    @cached_property
    def factors(self) -> SuperLU:
        return factorise(self.q_crit)

    @cached_property
    def x_open(self) -> Array:
        """The deviation with no device."""
        return -self.factors.solve(self.rows.q_load)

    @cached_property
    def part(self) -> Array:
        """For each row, which independent part of the equations it is in."""
        return connected_components(self.q_crit, directed=False)[1]

    @property
    def step(self) -> Array:
        return self.sites.step[self.injections.site]

    def spread(self, q: Array) -> Array:
        """One figure per injection, as one per row."""
        return np.bincount(self.injections.row, weights=q, minlength=len(self.rows))

    def deviation(self, q: Array) -> Array:
        return -self.factors.solve(self.rows.q_load + self.spread(q))

    def box(self, level: float) -> tuple[Array, Array]:
        """The least and greatest x within both the band and the level."""
        r = self.rows
        return np.maximum(r.x_min, r.low - level * r.scale), np.minimum(r.x_max, r.high + level * r.scale)

    def levels(self, x: Array) -> Array:
        r = self.rows
        return np.maximum(np.maximum(r.low - x, x - r.high) / r.scale, 0)

    def level(self, x: Array) -> float:
        return float(self.levels(x).max(initial=0))

    def outside(self, x: Array) -> Array:
        """How far each row is above (positive) or below (negative) its band, in per unit of voltage."""
        return (x - np.clip(x, self.rows.x_min, self.rows.x_max)) * self.rows.v_open / 4

    @cached_property
    def floors(self) -> Array:
        """The level that the band alone forces on each row."""
        r = self.rows
        return np.maximum(np.maximum(r.low - r.x_max, r.x_min - r.high) / r.scale, 0)

    @property
    def floor(self) -> float:
        return float(self.floors.max(initial=0))

    def _sharing_factors(self, **changes: Any) -> System:
        other = replace(self, **changes)
        other.__dict__.update({name: self.__dict__[name] for name in ("factors", "part") if name in self.__dict__})
        return other

    def with_rows(self, **columns: Array) -> System:
        return self._sharing_factors(rows=replace(self.rows, **columns))

    def with_ranges(self, q_min: Array, q_max: Array) -> System:
        return self._sharing_factors(injections=replace(self.injections, q_min=q_min, q_max=q_max))

    def on_sites(self, sizes: Array) -> System:
        """With a device only where its size is above zero, and no larger than that."""
        kept = self.injections.take(sizes[self.injections.site] > 0)
        size = sizes[kept.site]
        q_min, q_max = np.clip(kept.q_min, -size, size), np.clip(kept.q_max, -size, size)
        q_min, q_max = np.clip(q_min, kept.q_min, kept.q_max), np.clip(q_max, kept.q_min, kept.q_max)
        return self._sharing_factors(injections=replace(kept, q_min=q_min, q_max=q_max))

    def on_rows(self, kept: Array) -> System:
        """Only these rows, which must be whole parts."""
        injections = self.injections.take(kept[self.injections.row])
        moved = replace(injections, row=(np.cumsum(kept) - 1)[injections.row])
        return System(self.q_crit[kept][:, kept], self.rows.take(kept), moved, self.sites)

    def optional(self) -> System:
        """With zero in the range of every new device, since it may be absent. This bounds any placement."""
        i, new = self.injections, ~self.sites.existing[self.injections.site]
        return self.with_ranges(np.where(new, i.q_min.clip(max=0), i.q_min), np.where(new, i.q_max.clip(0), i.q_max))

    def relaxed(self) -> System:
        """As ``optional``, with every bank continuous."""
        return self.optional()._sharing_factors(sites=replace(self.sites, step=np.zeros(len(self.sites))))

    def widened(self, by: Array | float) -> System:
        """With the band wider on both sides, by so many per unit of voltage."""
        room = 4 * by / self.rows.v_open
        return self.with_rows(x_min=self.rows.x_min - room, x_max=self.rows.x_max + room)

    def violating(self) -> System:
        """With no hard band, and the worst violation of it, in per unit of voltage, as the level."""
        r, no = self.rows, np.full(len(self.rows), np.inf)
        return self.with_rows(x_min=-no, x_max=no, low=r.x_min, high=r.x_max, scale=4 / r.v_open)


def system_of(state: State, index: int, sites: Sites, objective: str) -> System:
    if state.left_out:
        nowhere = Injections(*(np.empty(0, dtype=kind) for kind in (int, int, float, float)))
        return System(sp.csr_matrix([[-1.0]]), Rows.free(np.array([index]), np.zeros(1)), nowhere, sites)
    model, size = state.model, len(state.model.nodes)
    x_min, x_max = (model.deviation_at(limit) for limit in state.limits())
    allowed = np.maximum(np.maximum(x_min, -x_max), 0) if objective == "excess" else np.zeros(size)
    allowed = np.where(state.watched, allowed, np.inf)
    bus, buses = np.full(size, -1), np.flatnonzero(state.bus_row >= 0)[::-1]
    bus[state.bus_row[buses]] = buses
    row = state.bus_row[sites.bus]
    site = np.flatnonzero(row >= 0)
    bus[row[site][::-1]] = sites.bus[site][::-1]
    rows = Rows(np.full(size, index), bus, model.q_load, model.v_open, x_min, x_max, -allowed, allowed, np.ones(size))
    return _apart(System(model.q_crit, rows, Injections(row[site], site, sites.q_min[site], sites.q_max[site]), sites))


def _apart(system: System) -> System:
    """With one injection to a row, as the models and the searches assume.

    Where a closed switch puts several sites on one node, each but the first gets a row of its own, tied to the node by
    a very small reactance. In the linear equations they then add up exactly, and in the nonlinear ones to about 1e-7.
    """
    i, size = system.injections, len(system.rows)
    later = np.setdiff1d(np.arange(len(i)), np.unique(i.row, return_index=True)[1])
    if not len(later):
        return system
    node, own = i.row[later], size + np.arange(len(later))
    stiffness = np.abs(system.q_crit.diagonal()[node])
    tie = _TIE * np.clip(np.maximum(-i.q_min, i.q_max)[later], 1e-3 * stiffness, stiffness)
    entries = np.concatenate([-tie, -tie, tie, tie]), (np.r_[node, own, node, own], np.r_[node, own, own, node])
    q_crit = sp.block_diag([system.q_crit, sp.csr_matrix((len(own), len(own)))]) + sp.csr_matrix(entries)
    twins, no, row = system.rows.take(node), np.full(len(own), np.inf), i.row.copy()
    row[later] = own
    # The node's own row holds the band and the level. A twin's band is wider, and only keeps its x in a range.
    band = {"x_min": twins.x_min - 10 / _TIE, "x_max": twins.x_max + 10 / _TIE}
    twins = replace(twins, bus=system.sites.bus[i.site[later]], q_load=np.zeros(len(own)), low=-no, high=no, **band)
    return System(sp.csr_matrix(q_crit), joined([system.rows, twins]), replace(i, row=row), system.sites)


def joined(tables: Sequence[C]) -> C:
    names = [column.name for column in fields(tables[0])]
    return type(tables[0])(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in names})


def stack(systems: Sequence[System]) -> System:
    """Several states side by side. They share the sites and the level."""
    if len(systems) == 1:
        return systems[0]
    starts = np.cumsum([0, *(len(system.rows) for system in systems)])
    moved = [replace(s.injections, row=s.injections.row + start) for s, start in zip(systems, starts, strict=False)]
    q_crit = sp.block_diag([system.q_crit for system in systems], format="csr")
    return System(q_crit, joined([system.rows for system in systems]), joined(moved), systems[0].sites)
