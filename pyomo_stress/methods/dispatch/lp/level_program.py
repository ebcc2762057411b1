"""The linear problem as a sequence of warm LPs with the level fixed.

With the level fixed the LP has one row per bus, and the grid with no device is a dual feasible start. Below the
optimum it is infeasible, and its proof names the least level that the same argument allows. Moving there and going
on from the same basis ends at the optimum, with the least MVAr and a proven bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.guess import overloaded_bus, running_devices
from pyomo_stress.methods.dispatch.lp.proof import Proof
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.linear import least_mvar
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.run import Run

_HAIR = 1e-9  # right at a proof's level, devices of next to no effect run at full output
_MANY = 300  # injections, from which a guess at the basis pays
_NEW_GUESS = 1.2  # a rise of the level by this factor changes most of the basis
_MOST_NUDGES = 6


class Attempt(NamedTuple):
    """With neither, the time is up or rounding has left the solver without a usable answer."""

    reached: bool
    proof: Proof | None = None  # that the level is out of reach


@dataclass(frozen=True, eq=False)
class Lowest:
    level: float  # infinite if no level is within reach
    bound: float
    proofs: list[Proof]


class LevelProgram:
    def __init__(self, system: System, run: Run, *, guess: bool = False) -> None:
        """``guess`` is for a program that allows every site, where thousands of devices may run."""
        self.system = system
        self.instance = instance_of(least_mvar, system)
        self.q_min, self.q_max = system.injections.q_min, system.injections.q_max
        self.session = run.plugin.open(self.instance)
        if guess and len(system.injections) > _MANY:
            self._guessed_at = -math.inf  # so the first LP gets a guess, at its own level
        else:
            self._guessed_at = math.inf
            self.start_idle()

    def start_idle(self) -> None:
        self._start(np.zeros(len(self.q_min)))

    def _start(self, side: Array) -> None:
        """From the basis in which the devices that supply (1) or absorb (−1) hold their own buses."""
        m, free = self.instance, self.system.spread(np.abs(side)) == 0
        self.session.start_basic((m.x, free), (m.supplied, side > 0), (m.absorbed, side < 0))

    def allow(self, chosen: Array) -> None:
        """Let only these sites inject."""
        i = self.system.injections
        self.q_min, self.q_max = np.where(chosen[i.site], i.q_min, 0.0), np.where(chosen[i.site], i.q_max, 0.0)
        self.session.bound(self.instance.supplied, np.maximum(self.q_min, 0), np.maximum(self.q_max, 0))
        self.session.bound(self.instance.absorbed, np.maximum(-self.q_max, 0), np.maximum(-self.q_min, 0))

    def reach(self, level: float, run: Run) -> Attempt:
        low, high = self.system.box(level)
        high = np.maximum(low, high)  # at a floor they meet, up to rounding
        self.session.bound(self.instance.x, low, high)
        if level > _NEW_GUESS * self._guessed_at:
            if (proof := overloaded_bus(self.system, level)) is not None:
                return Attempt(False, proof)
            self._start(running_devices(self.system, level))
            self._guessed_at = level
        for _ in range(2):
            if run.remaining and self.session.solve(run.settings()).has_point:
                return Attempt(True)
            if not run.remaining:
                break
            ray = self.session.ray(self.instance.flow)
            if ray is not None and ray.any():
                proof = Proof.from_ray(self.system, ray, level, self.q_min, self.q_max)
                if len(proof.rows) and proof.shortfall(level, self.q_min, self.q_max) > -10 * _HAIR:
                    return Attempt(False, proof)
            self.start_idle()
        return Attempt(False)

    def lowest(self, run: Run, at_least: float = 0.0, spare: float = 0.0) -> Lowest | None:
        """A level within ``spare``, an absolute amount, of the least. The more is spared, the fewer LPs it takes.

        None if the time is up or rounding stalls it.
        """
        bound, proofs, nudges = self.system.floor, [], 0
        level = max(bound, at_least)
        while (proof := (attempt := self.reach(level, run)).proof) is not None:
            proofs.append(proof)
            reached = proof.demand.met_at(proof.supplies(self.q_min, self.q_max).sum(), level)
            if reached == math.inf:
                return Lowest(math.inf, math.inf, proofs)
            if reached > level + _HAIR / 100:
                bound, level = reached, reached + max(_HAIR, spare)
            elif (nudges := nudges + 1) > _MOST_NUDGES:
                return None
            else:
                level += _HAIR * 2**nudges
        return Lowest(level, bound, proofs) if attempt.reached else None

    @property
    def q(self) -> Array:
        return self.session.values(self.instance.supplied) - self.session.values(self.instance.absorbed)
