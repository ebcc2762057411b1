"""What can be seen without an LP: a level that one bus rules out, and which devices are likely to run."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.proof import Proof
from pyomo_stress.physics.decoupled import factorise
from pyomo_stress.problem.system import System

_CLEARLY = 1e-7
_PASSES = 8  # later ones save no pivots


def overloaded_bus(system: System, level: float) -> Proof | None:
    """A bus whose own equation its device cannot balance, wherever in the level's box its neighbours are."""
    (low, high), matrix, i = system.box(level), system.q_crit, system.injections
    rising, falling = matrix.maximum(0), matrix.minimum(0)
    lacking = -(rising @ high + falling @ low + system.rows.q_load + system.spread(i.q_max))
    surplus = rising @ low + falling @ high + system.rows.q_load + system.spread(i.q_min)
    short = np.maximum(lacking, surplus) / (abs(matrix) @ system.rows.scale)
    if not short[row := short.argmax()] > _CLEARLY:
        return None
    proof = Proof.from_ray(system, 1.0 * (np.arange(len(short)) == row), level, i.q_min, i.q_max)
    return proof if proof.shortfall(level, i.q_min, i.q_max) > _CLEARLY else None


def running_devices(system: System, level: float) -> Array:
    """For each injection 1 if it supplies, −1 if it absorbs and 0 if it is idle.

    It is the plan in which each device only keeps its own bus from leaving the level's box. A pass starts the devices
    whose buses are outside and stops those that pull the wrong way, so one factorisation does the work of many pivots.
    """
    (low, high), matrix, q_load = system.box(level), system.q_crit, system.rows.q_load
    supplies, absorbs = system.spread(system.injections.q_max) > 0, system.spread(system.injections.q_min) < 0
    x, q, side = system.x_open, np.zeros(len(low)), np.zeros(len(low), dtype=int)
    with suppress(RuntimeError):  # a singular guess is no basis, so the one before stands
        for _ in range(_PASSES):
            starting = 1 * (supplies & (x < low)) - (absorbs & (x > high))
            trial = np.where(side == 0, starting, side * (q * side > 0))
            if np.array_equal(trial, side):
                break
            x, idle = np.select([trial > 0, trial < 0], [low, high], 0.0), trial == 0
            if idle.any():
                x[idle] = -factorise(matrix[idle][:, idle]).solve((q_load + matrix @ x)[idle])
            q, side = -(q_load + matrix @ x), trial
    return side[system.injections.row]
