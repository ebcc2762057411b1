"""A grid as the arcs of the cone relaxation."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from pyomo_stress.grid.model import Array, Branches, Grid
from pyomo_stress.problem.controls import SHUNT, TAP, Controls, with_taps

_LEAST_CURRENT = 0.2  # of the mean, as the unit of an arc that carries less


@dataclass(frozen=True, eq=False)
class Tree:
    """A spanning forest of the strongest branches, from the references outwards."""

    order: list[int]
    parent: Array  # −1 at a reference
    radial: bool  # it is the whole grid, but for parallel branches

    @classmethod
    def of(cls, grid: Grid) -> Tree:
        b, size, references = grid.branches, len(grid.nodes), np.flatnonzero(grid.reference)
        joins = _joins(b)
        low, high = np.minimum(b.from_node, b.to_node)[joins], np.maximum(b.from_node, b.to_node)[joins]
        strength = np.append(np.abs(b.y_ft[joins]), np.full(len(references), np.inf))
        ends = np.append(low, references), np.append(high, np.full(len(references), size))
        graph = sparse.csr_matrix((strength, ends), shape=(size + 1, size + 1))
        graph.data = 1 + 1 / graph.data
        order, parent = breadth_first_order(minimum_spanning_tree(graph), size, directed=False)
        return cls(order[1:].tolist(), np.where(parent == size, -1, parent)[:size], graph.nnz == size)


@dataclass(frozen=True, eq=False)
class Link:
    """Parallel branches, or one whose tap moves. Each matrix is a branch's admittances, with the near end first."""

    near: int
    far: int
    rows: list[int]
    positions: list[Array]  # for each position, branches × 2 × 2
    current: float  # the unit of I, which keeps ℓ near w and so the cone well conditioned

    def phasors(self, position: Array) -> tuple[Array, Array]:
        """The voltages at both ends, and each branch's currents there, as multiples of V and I."""
        (own, mutual), _ = position.sum(axis=0)
        voltages = np.array([[1, 0], [-own / mutual, self.current / mutual]])
        currents = position @ voltages
        if len(position) == 1:
            currents[0, 0] = 0, self.current  # without the rounding
        return voltages, currents

    @property
    def least_consumption(self) -> float:
        """The link takes at least this much reactive power for each unit of the far end's w."""
        y = self.positions[0].sum(axis=0)
        (near, both), (_, far) = (y.conj().T - y) / 2j
        if len(self.positions) > 1 or near.real < 0 or (near.real == 0 and both):
            return -np.inf
        return float(far.real - (abs(both) ** 2 / near.real if both else 0))


@dataclass(frozen=True, eq=False)
class Network:
    grid: Grid
    controls: Controls
    voltage: Array  # a first guess, which only sets the scale

    @cached_property
    def tree(self) -> Tree:
        return Tree.of(self.grid)

    @cached_property
    def links(self) -> list[Link]:
        b, taps = self.grid.branches, self._taps()
        rank = np.argsort(self.tree.order)
        turned, ports = rank[b.from_node] > rank[b.to_node], _ports(b)
        near, far = np.where(turned, b.to_node, b.from_node), np.where(turned, b.from_node, b.to_node)
        current = np.abs(b.y_ff * self.voltage[b.from_node] + b.y_ft * self.voltage[b.to_node])
        current = np.maximum(current, _LEAST_CURRENT * current.mean()) if current.any() else np.ones(len(b))
        parallel = defaultdict(list)
        for row in np.flatnonzero(_joins(b)).tolist():
            parallel[int(near[row]), int(far[row]), row if row in taps else None].append(row)
        links = []
        for (one, other, tap), together in parallel.items():
            for rows in [together] if ports[together, 0, 1].sum() else [[row] for row in together]:
                given = [ports[rows]] if tap is None else [position[None] for position in taps[tap]]
                positions = [np.where(turned[rows, None, None], y[:, ::-1, ::-1], y) for y in given]
                links.append(Link(one, other, rows, positions, float(current[rows].sum())))
        return links

    def _taps(self) -> dict[int, list[Array]]:
        """An ideal tap's positions are all mixtures of its two furthest. One with a table of impedances needs each."""
        b, (rows, control) = self.grid.branches, self.controls.rows(self.grid)[TAP]
        choices = []
        for row, c in zip(rows.tolist(), control.tolist(), strict=True):
            every = sorted(
                {self.controls.low[c], self.controls.high[c], b.tap_position[row], *self.controls.positions[c]}
            )
            choices.append(sorted({every[0], every[-1]}) if b.tap_ports[row] is None else every)
        taps = defaultdict(list)
        for turn in range(max(map(len, choices), default=0)):
            having = [at for at, own in enumerate(choices) if turn < len(own)]
            ports = _ports(with_taps(self.grid, rows[having], np.array([choices[at][turn] for at in having])).branches)
            for row in rows[having].tolist():
                taps[row].append(ports[row])
        return dict(taps)

    @cached_property
    def shunt(self) -> Array:
        """Per node, with the branches that lead nowhere else."""
        b, shunt = self.grid.branches, self.grid.nodes.shunt.astype(complex)
        idle = ~_joins(b)
        np.add.at(shunt, b.from_node[idle], (b.y_ff + b.y_ft)[idle])
        np.add.at(shunt, b.to_node[idle], (b.y_tt + b.y_tf)[idle])
        return shunt

    @cached_property
    def switched(self) -> list[tuple[int, Array]]:
        """For each shunt that may be switched, its node and the admittances that switching can add."""
        s, found = self.grid.shunts, []
        for row, c in zip(*self.controls.rows(self.grid)[SHUNT], strict=True):
            steps = s.admittances[row][np.argsort(s.admittances[row].imag)]
            low, high = self.controls.low[c], self.controls.high[c]
            b = np.unique(np.clip([low, high, *steps.imag], low, high))
            found.append(
                (int(s.node[row]), np.append(np.interp(b, steps.imag, steps.real) + 1j * b - s.admittance[row], 0))
            )
        return found


def _joins(b: Branches) -> Array:
    return (b.from_node != b.to_node) & (b.y_ft != 0) & (b.y_tf != 0)


def _ports(b: Branches) -> Array:
    return np.array([[b.y_ff, b.y_ft], [b.y_tf, b.y_tt]], dtype=complex).transpose(2, 0, 1)
