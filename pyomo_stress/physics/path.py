"""The path of AC solutions as the load grows: points on it, and the corrector that finds them.

lightsim2grid's continuation is not used. It runs on its own LSGrid, built from equipment data, where a Grid holds
only admittances, and this one has to keep the generator rule and tell a nose from a collapse that a limit induces.

A *position* is the interleaved angles and magnitudes of all nodes, and last the load factor. The corrector holds one of
its entries and solves for the others, which stays regular at the nose.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.jacobian import Factors, Jacobian, elimination_order, from_polar, unknowns_in
from pyomo_stress.physics.newton import mismatch_tolerance
from pyomo_stress.physics.regulators import Regulators

# A step of length 1 moves no angle, no voltage and no load factor by more than these; the last two are relative.
_ANGLE_STEP, _VOLTAGE_STEP, _FACTOR_STEP = 0.2, 0.025, 0.25
_CORRECTIONS = 25
_SLOW = 0.25  # a correction that leaves more than this share of the mismatch calls for a new Jacobian


@dataclass(frozen=True, eq=False)
class Piece:
    """A smooth stretch of the path, on which every source stays on one side of the generator rule."""

    side: Array
    holding: Array
    injection: Array  # at factor 1, with the output of the sources at a limit
    jacobian: Jacobian


@dataclass(frozen=True, eq=False)
class Tangent:
    factors: Factors
    slope: Array  # of the position, by the load factor


@dataclass(frozen=True, eq=False)
class Point:
    path: Path
    piece: Piece
    position: Array

    @property
    def factor(self) -> float:
        return float(self.position[-1])

    @property
    def magnitude(self) -> Array:
        return self.position[1:-1:2]

    @cached_property
    def voltage(self) -> Array:
        return from_polar(self.position[:-1])

    @cached_property
    def surplus(self) -> Array:
        """What each node sends into the network beyond its set injection."""
        sent = self.voltage * np.conj(self.path.grid.ybus @ self.voltage)
        return sent - self.piece.injection - (self.factor - 1) * self.path.growth

    @property
    def output(self) -> Array:
        """Of each node's regulating sources."""
        return np.where(self.piece.holding, self.surplus.imag, self.path.regulators.fixed_output(self.piece.side))

    @cached_property
    def tangent(self) -> Tangent | None:
        """None exactly at a nose."""
        factors = self.piece.jacobian.factorised(self.voltage)
        return None if factors is None else Tangent(factors, np.append(factors.solve(self.path.growth.view(float)), 1))

    @cached_property
    def scale(self) -> Array:
        """What a step of length 1 may change each entry of the position by."""
        scale = np.full(len(self.position), _ANGLE_STEP)
        scale[1:-1:2], scale[-1] = _VOLTAGE_STEP * np.maximum(self.magnitude, 1), _FACTOR_STEP * max(self.factor, 1e-3)
        return scale

    def room(self, locked: Array) -> Array:
        return self.path.regulators.room(self.piece.side, self.magnitude, self.output, locked)

    def switched(self, nodes: Array) -> Point:
        """Near the path still, on the piece where these nodes have changed sides."""
        regulators = self.path.regulators
        piece, position = (
            self.path.piece(regulators.switched(self.piece.side, self.output, nodes)),
            self.position.copy(),
        )
        position[1:-1:2] = np.where(piece.holding, regulators.v_set, self.magnitude)
        return Point(self.path, piece, position)

    def moved_to(self, position: Array) -> Point:
        return Point(self.path, self.piece, position)


class Path:
    def __init__(self, grid: Grid, growth: Array, regulators: Regulators) -> None:
        """``growth`` is the complex injection that one unit of the load factor adds at each node."""
        self.grid, self.growth, self.regulators = grid, np.ascontiguousarray(growth, dtype=complex), regulators
        self.order, self.tolerance = elimination_order(grid.ybus), 10 * mismatch_tolerance(grid)

    def piece(self, side: Array) -> Piece:
        holding, injection = (
            self.regulators.holding(side),
            self.grid.injection + 1j * self.regulators.fixed_output(side),
        )
        jacobian = Jacobian(self.grid.ybus, unknowns_in(self.order, self.grid.reference, holding))
        return Piece(side, holding, injection, jacobian)


def corrected(guess: Point, held: int, reach: float, tangent: Tangent | None = None, rough: float = 0) -> Point | None:
    """The solution with entry ``held`` as in the guess, and no more than a step of length ``reach`` away from it.

    One further off may lie on another branch. The Jacobian of ``tangent`` serves for as long as it converges fast.
    ``rough`` is a mismatch that is small enough.
    """
    point, last, allowed = guess, math.inf, reach * guess.scale
    for _ in range(_CORRECTIONS):
        residual = point.surplus.view(float)
        error = np.abs(residual[guess.piece.jacobian.unknowns]).max(initial=0)
        if error < max(guess.path.tolerance, rough):
            return point
        if tangent is None or error > _SLOW * last:
            tangent = point.tangent
        if tangent is None or tangent.slope[held] == 0:
            return None
        correction = np.append(tangent.factors.solve(residual), 0)
        position = point.position - correction + tangent.slope * (correction[held] / tangent.slope[held])
        if not (np.abs(position - guess.position) <= allowed).all() or position[1:-1:2].min() <= 0:
            return None
        point, last = point.moved_to(position), error
    return None
