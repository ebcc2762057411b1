"""A large System with few devices, seen only at the rows that turn out to matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.problem.system import Rows, System, joined

_MOST_SITES = 60
_ROWS_PER_INJECTION = 25
_NEW_ROWS = 12  # per state and round


class Reduction:
    @staticmethod
    def pays(system: System) -> bool:
        few = 0 < len(np.unique(system.injections.site)) <= _MOST_SITES
        return few and len(system.rows) > max(_ROWS_PER_INJECTION * len(system.injections), 200)

    def __init__(self, system: System) -> None:
        self.system, i = system, system.injections
        sites, column = np.unique(i.site, return_inverse=True)
        _, self.state = np.unique(system.rows.state, return_inverse=True)
        # States do not touch each other, so one solve per site gives its effect in all of them.
        unit = np.zeros((len(system.rows), len(sites)), order="F")
        unit[i.row, column] = 1
        self.effect = -system.factors.solve(unit)
        self.injection = np.full((self.state.max() + 1, len(sites)), -1)
        self.injection[self.state[i.row], column] = np.arange(len(i))
        self.watched = np.zeros(len(system.rows), dtype=bool)
        self.watched[i.row] = True

    def watch_worst(self, x: Array, level: float) -> bool:
        """Add each state's rows that are furthest outside the level's box. False if none is outside."""
        low, high = self.system.box(level)
        outside = np.where(self.watched, 0, np.maximum(low - x, x - high))
        rows = np.flatnonzero(outside > 1e-9)
        if not len(rows):
            return False
        # Rows that lean most on the same device are near each other: take the worst of each such group first.
        group = self.state[rows] * self.effect.shape[1] + np.abs(self.effect[rows]).argmax(axis=1)
        rank = _rank_within(group, -outside[rows])
        self.watched[rows[(rank < 2) | (_rank_within(self.state[rows], -outside[rows]) < _NEW_ROWS)]] = True
        return True

    def small(self) -> System:
        """x = x_open + effect · y at the watched rows, and y = q as one more row for each injection."""
        system, rows = self.system, np.flatnonzero(self.watched)
        at, column = np.nonzero(self.effect[rows])
        count, size = len(rows), len(rows) + len(system.injections)
        entries = self.effect[rows[at], column], (at, count + self.injection[self.state[rows[at]], column])
        seen = replace(system.rows.take(rows), q_load=system.x_open[rows])
        outputs = Rows.free(system.rows.state[system.injections.row], np.zeros(size - count))
        return System(
            sp.csr_matrix(entries, shape=(size, size)) - sp.identity(size, format="csr"),
            joined([seen, outputs]),
            replace(system.injections, row=np.arange(count, size)),
            system.sites,
        )


def _rank_within(group: Array, key: Array) -> Array:
    order = np.lexsort((key, group))
    rank = np.empty(len(order), dtype=int)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank
