"""A proof that a level cannot be reached, checked by our own arithmetic whoever found it.

For any weights y, y·x = y·x_open + effect·q with effect = −Q_crit⁻ᵀ y. Within the box of a level, y·x has a least
value. If the devices cannot supply that much, the level is out of reach.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Columns
from pyomo_stress.problem.system import System


@dataclass(frozen=True, eq=False)
class Demand(Columns):
    """Some rows, each turned so that it asks for more: sign · x ≥ max(hard, soft − level · slope), times its weight."""

    hard: Array
    soft: Array
    slope: Array

    @classmethod
    def of(cls, system: System, rows: Array, y: Array) -> Demand:
        """Measured from x_open."""
        r, x_open = system.rows, system.x_open[rows]
        hard, soft = np.where(y > 0, r.x_min[rows], r.x_max[rows]), np.where(y > 0, r.low[rows], r.high[rows])
        return cls(y * (hard - x_open), y * (soft - x_open), np.abs(y) * r.scale[rows])

    def each(self, level: float) -> Array:
        return np.maximum(self.hard, self.soft - level * self.slope)

    def met_at(self, supply: float, level: float) -> float:
        """The least level, from this one up, that asks for no more than the supply. Infinite if there is none."""
        for _ in range(len(self) + 2):  # Newton's method on a convex broken line: each step passes a corner
            short = self.each(level).sum() - supply
            slope = self.slope[self.soft - level * self.slope > self.hard].sum()
            if short <= 1e-13 * max(1, abs(supply)):
                break
            if slope == 0:
                return math.inf
            level += short / slope
        return level


@dataclass(frozen=True, eq=False)
class Proof:
    rows: Array
    demand: Demand
    injections: Array
    effect: Array

    @classmethod
    def from_weights(cls, system: System, y: Array) -> Proof:
        rows = np.flatnonzero(y)
        effect = -system.factors.solve(y, trans="T")[system.injections.row]
        injections = np.flatnonzero(effect)
        return cls(rows, Demand.of(system, rows, y[rows]), injections, effect[injections])

    @classmethod
    def from_ray(cls, system: System, ray: Array, level: float, q_min: Array, q_max: Array) -> Proof:
        """From the multipliers of the flow equations in an infeasible LP."""
        y = -(system.q_crit.T @ ray)
        y = np.where(np.abs(y) > 1e-9 * np.abs(y).max(), y, 0) / np.abs(y).max()
        low, high = system.box(level)
        # Solvers differ in the sign of a ray. A row with no limit on the side asked for holds only rounding.
        either = [np.where(np.isfinite(np.where(way > 0, low, high)), way, 0) for way in (y, -y)]
        first = cls.from_weights(system, either[0])
        if first.shortfall(level, q_min, q_max) > 0:
            return first
        proofs = [proof for proof in (first, cls.from_weights(system, either[1])) if len(proof.rows)]
        return max(proofs or [first], key=lambda proof: proof.shortfall(level, q_min, q_max))

    def supplies(self, q_min: Array, q_max: Array) -> Array:
        """The most that each of the proof's injections can do for it."""
        return np.maximum(self.effect * q_min[self.injections], self.effect * q_max[self.injections])

    def shortfall(self, level: float, q_min: Array, q_max: Array) -> float:
        return float(self.demand.each(level).sum() - self.supplies(q_min, q_max).sum())
