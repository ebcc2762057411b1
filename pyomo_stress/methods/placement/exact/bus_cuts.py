"""Cuts that need no LP: a bus that given sites cannot bring to the level even if each did all it could.

A device can do no more than its capacity allows, and must stop when its own bus reaches the far edge of the level's
box, its *ceiling*. Devices that are near each other reach their ceilings sooner together than alone. A cut accounts
for that by *holding* some buses at their ceilings: no plan can do better there, whichever sites it has.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.proof import Proof
from pyomo_stress.methods.placement.exact.cuts import Cut
from pyomo_stress.methods.placement.exact.monotone import Monotone, monotone
from pyomo_stress.methods.placement.slack import COVERED, NO_NEED
from pyomo_stress.problem.system import System

_PASSES = 10
_MOST_ROWS = 100  # looked at in one call
_DOUBT = 0.7  # how much of a crowded device's share holding buses may take away
_BROKEN = 0.99  # a fractional point must meet less than this of a cut that holds buses
_GAIN = 0.005  # what one more held bus must take off a cut, unless that is what breaks it
_NEARLY, _SMALL = 0.15, 300  # in a part of so few rows, plain cuts that are only nearly broken pay for themselves


class Part:
    """One independent part of the equations. Deviations and injections are turned by ``sign`` so that up is wanted."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._known: set[tuple[int, ...]] = set()

    @cached_property
    def principle(self) -> Monotone:
        return monotone(self.system)

    def cuts(self, z: Array, level: float, sign: int) -> Iterator[Cut]:
        """New cuts that z breaks, for buses that are too low (sign 1) or too high (−1). z may be fractional."""
        i, (floor, ceiling) = self.system.injections, self._room(level, sign)
        most, needy = np.maximum(sign * i.q_min, sign * i.q_max), np.flatnonzero(floor > NO_NEED)
        used = np.flatnonzero((z[i.site] > 1e-6) & (most > 0))
        at, weight, capacity, effect = i.row[used], z[i.site[used]], most[used], self._effect(i.row[used])
        ceiling = np.where(np.isnan(self.principle.own_effect[at]), np.inf, ceiling[at])
        met = _met_at_best(effect[needy] / floor[needy, None], effect[at], weight, capacity, ceiling)
        whole = (weight == 1).all()
        plain_below = COVERED + _NEARLY * (not whole and len(floor) <= _SMALL)
        found = 0
        for _ in range(min(len(needy), _MOST_ROWS)):
            if not met[worst := met.argmin()] < plain_below or found >= max(10, len(used)):
                return
            row, met[worst] = int(needy[worst]), np.inf
            held, left = _best_held(effect[np.append(at, row)], weight, capacity, ceiling, floor[row])
            key = (sign, row, *sorted(at[held]))
            if left >= (_BROKEN if held and not whole else plain_below) or key in self._known:
                continue
            self._known.add(key)
            found += 1
            yield (cut := self._cut(row, sign, at[held], effect[:, held]))
            if len(i) and left < 1:  # assume that the cut is mended, so that the next comes from somewhere else
                best = np.where(z[i.site] < 1, cut.supplies(level), 0).argmax()
                if (spread := self._effect(i.row[[best]])[needy, 0] / floor[needy])[worst] > 0:
                    met += spread / spread[worst] * (1 - left)

    def _room(self, level: float, sign: int) -> tuple[Array, Array]:
        """The least and the most that each row may rise."""
        low, high = (sign * (limit - self.system.x_open) for limit in self.system.box(level))
        return (low, high) if sign > 0 else (high, low)

    def _effect(self, rows: Array, trans: str = "N") -> Array:
        """Columns of R = −Q_crit⁻¹, or of its transpose."""
        unit = np.zeros((len(self.system.rows), len(rows)), order="F")
        unit[rows, np.arange(len(rows))] = 1
        return -self.system.factors.solve(unit, trans=trans)

    def _cut(self, row: int, sign: int, held: Array, effect: Array) -> Cut:
        """``effect`` is that of the held rows."""
        system, i, principle = self.system, self.system.injections, self.principle
        follows = np.linalg.solve(effect[held].T, effect.T).T  # how far each row moves with each held one
        y = np.zeros(len(system.rows))
        y[row], y[held] = sign, -sign * follows[row]
        demand, pull = Proof.from_weights(system, y).demand, -system.factors.solve(y, trans="T")
        supply = np.maximum(pull[i.row] * i.q_min, pull[i.row] * i.q_max)
        if np.isnan(principle.own_effect[row]):
            return Cut(demand, i.site, supply)
        # Other devices may absorb the part of an eliminated bus's injection that hinders, so all of it counts.
        spilt = np.zeros(len(y))
        spilt[principle.eliminated] = principle.spill @ np.abs(pull)
        supply = np.where(np.isin(i.row, principle.eliminated), spilt[i.row] * np.maximum(-i.q_min, i.q_max), supply)
        own = principle.own_effect - (follows * self._effect(held, "T")).sum(axis=1)
        reach, follows = (np.abs(pull) / np.maximum(own, 1e-9 * principle.own_effect))[i.row], follows[i.row]

        def limit(level: float) -> Array:
            ceiling = self._room(level, sign)[1]
            with np.errstate(invalid="ignore"):  # no reach times endless room
                return reach * np.maximum(ceiling[i.row] - follows @ ceiling[held], 0)

        return Cut(demand, i.site, supply, limit=limit)


def _met_at_best(pull: Array, effect: Array, z: Array, capacity: Array, ceiling: Array) -> Array:
    """For each needy row, an estimate of the least that z meets of any of its cuts. It only ranks the rows.

    ``pull`` is the devices' effect on those rows, as a part of their needs, and ``effect`` that on their own buses.
    """
    alone = np.minimum(capacity, ceiling.clip(0) / np.abs(effect.diagonal()).clip(1e-12))
    together, shares = _outputs_together(effect, z * alone, ceiling), np.minimum(np.abs(pull) * alone, 1)
    if (z == 1).all():
        return np.minimum(shares @ z, pull @ together)
    return shares @ (z * (1 - _DOUBT * (together < z * capacity)))


def _outputs_together(effect: Array, capacity: Array, ceiling: Array) -> Array:
    """The outputs with which some devices raise the grid most. Each gives its capacity or stands at its ceiling."""
    q, full = capacity, np.zeros(len(capacity), dtype=bool)
    for _ in range(_PASSES):
        if np.array_equal(full, now := np.where(full, q < capacity, effect @ q > ceiling)):
            break
        full, q = now, np.where(now, 0, capacity)
        q[full] = np.linalg.lstsq(effect[full][:, full], (ceiling - effect @ q)[full])[0]
    return q


def _best_held(effect: Array, z: Array, capacity: Array, ceiling: Array, need: float) -> tuple[list[int], float]:
    """Which devices' buses to hold, one after another, so that z meets the least of a cut; and how much that is.

    ``effect`` is that of the devices on their own buses and, in its last row, on the cut's bus.
    """

    def met(pull: Array, own: Array, room: Array, need: Any) -> Any:
        return np.minimum(np.abs(pull) * np.minimum(capacity, room.clip(0) / np.abs(own).clip(1e-12)) / need, 1) @ z

    held, room = list[int](), np.append(ceiling, need)
    best = list[int](), met(effect[-1], effect.diagonal(), ceiling, need)
    while len(held) < len(best[0]) + 2:
        # Holding a bus is one step of Gaussian elimination. It is tried for all at once.
        some = np.flatnonzero(np.isfinite(ceiling) & (effect.diagonal() > 1e-12))
        follows = effect[:, some].T / effect[some, some, None]
        rooms = room - follows * room[some, None]
        if not (needy := rooms[:, -1] > NO_NEED).any():
            break
        some, follows, rooms = some[needy], follows[needy], rooms[needy]
        pull, own = effect[-1] - follows[:, -1:] * effect[some], effect.diagonal() - follows[:, :-1] * effect[some]
        one = (left := met(pull, own, rooms[:, :-1], rooms[:, -1:])).argmin()
        held, room, effect = [*held, some[one]], rooms[one], effect - np.outer(follows[one], effect[some[one]])
        if left[one] < best[1] - (_GAIN if best[1] < COVERED or (z < 1).any() else 1e-9):
            best = held, left[one]
    return best
