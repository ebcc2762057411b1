"""One step up the path of AC solutions: plain, across reactive limits, or to the collapse that lies within it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.path import Point, Tangent, corrected
from pyomo_stress.physics.regulators import TOLERANCE
from pyomo_stress.physics.stability import is_stable_holding

SHORTEST = 1e-5
_AT_THE_NOSE = 1e-3  # a step's length; the load factor is then off by about its square
_NOSE_ROUNDS = 40
_SWITCHING_ROUNDS = 8
_FEW_SWITCHES = 3
_ROUGH = 1e-4  # a mismatch at which it is already plain which sources switch


@dataclass(frozen=True, eq=False)
class Step:
    point: Point
    ending: str = ""  # "nose" or "limit" if the load can grow no further
    switched: int = -1  # the node that changes sides exactly here
    before: Point | None = None  # the same point before it does


def tangent_of(point: Point) -> Tangent:
    assert point.tangent is not None
    return point.tangent


def fastest(point: Point) -> int:
    return int(np.abs(tangent_of(point).slope / point.scale).argmax())


def advance(last: Step, length: float) -> Step | None:
    """Predict along the tangent, and correct with the fastest entry held. None if the step is too long."""
    point, tangent, held = last.point, tangent_of(last.point), fastest(last.point)
    guess = point.moved_to(point.position + tangent.slope * length * point.scale[held] / abs(tangent.slope[held]))
    locked, reach = point.path.regulators.locked(point.piece.side), max(length, 1e-3)
    ahead = corrected(guess, held, reach, tangent)
    if ahead is None:
        return None
    if not _breaks_rule(ahead, locked).any():
        if _rises(point, ahead, held):
            return Step(ahead)
        ahead = _nose_between(point, ahead, held)
        if ahead is None or not _breaks_rule(ahead, locked).any():
            return None if ahead is None else Step(ahead, "nose")
    # A large grid has hundreds of switches, and where each one falls matters only if the grid does not survive it.
    settled = _settled(ahead, held, reach, locked)
    if settled is not None and settled.factor > point.factor and _still_stable(point, settled, held):
        return Step(settled)
    if _breaks_rule(ahead, locked).sum() > _FEW_SWITCHES and length > 1e-3:
        return None
    return _first_switch(last, ahead, reach, locked)


def _breaks_rule(point: Point, locked: Array) -> Array:
    return point.room(locked) < -TOLERANCE


def _rises(point: Point, ahead: Point, held: int) -> bool:
    """No nose lies between two points of one piece. The determinant sees one in a part that ``held`` does not."""
    before, after = tangent_of(point), ahead.tangent
    return (
        after is not None
        and after.slope[held] * before.slope[held] > 0
        and ahead.factor > point.factor - point.path.tolerance
        and after.factors.sign == before.factors.sign
    )


def _nose_between(low: Point, high: Point, held: int) -> Point | None:
    """The last point before the nose, where the load factor's derivative by the held entry passes through zero."""
    for _ in range(_NOSE_ROUNDS):
        width = high.position[held] - low.position[held]
        length = np.abs((high.position - low.position) / low.scale).max()
        if length < _AT_THE_NOSE:
            return low
        # The derivatives of the position by the share of the way from low to high.
        start = tangent_of(low).slope * width / tangent_of(low).slope[held]
        end = start * 0 if high.tangent is None else high.tangent.slope * width / (high.tangent.slope[held] or np.inf)
        if end[-1] > 0:
            return None  # another part of the grid has turned: a shorter step will hold an entry of that part
        chord = high.position - low.position
        square, cube = 3 * chord - 2 * start - end, start + end - 2 * chord
        share = start[-1] / (np.sqrt(max(square[-1] ** 2 - 3 * cube[-1] * start[-1], 0)) - square[-1])
        if share * length < _AT_THE_NOSE:
            return low
        # Aim just short, so that the point is on the stable branch and its Jacobian is regular.
        share = min(share, 1) - _AT_THE_NOSE / (3 * length)
        guess = low.moved_to(low.position + share * (start + share * (square + share * cube)))
        middle = corrected(guess, held, length, (low if share < 0.5 else high).tangent)
        if middle is None:
            return None
        low, high = (middle, high) if _rises(low, middle, held) else (low, middle)
    return None


def _settled(point: Point, held: int, reach: float, locked: Array) -> Point | None:
    """Switch all sources that break the rule at once, until none does."""
    regulators, solved = point.path.regulators, point
    for _ in range(_SWITCHING_ROUNDS):
        # A source that latches may still come back from a limit at which this step has put it out of turn.
        stuck = locked | (regulators.locked(solved.piece.side) & (regulators.high - regulators.low < TOLERANCE))
        if not (nodes := _breaks_rule(solved, stuck)).any():
            return solved
        guess = solved.switched(nodes)
        if (rough := corrected(guess, held, reach, rough=_ROUGH)) is None:
            return None
        goes_on = (rough.room(stuck | nodes) < -10 * _ROUGH).any()
        if (found := rough if goes_on else corrected(rough, held, reach, guess.tangent)) is None:
            return None
        solved = found
    return None


def _still_stable(point: Point, settled: Point, held: int) -> bool:
    """Each nose or limit that the path has turned at makes one more pivot negative."""
    if not _rises(point, settled, held):
        return False
    before, after = tangent_of(point).factors, tangent_of(settled).factors
    if not (before.row_swaps or after.row_swaps) and before.negative_pivots == after.negative_pivots:
        return True
    return is_stable_holding(point.path.grid, settled.voltage, settled.piece.holding)


def _first_switch(last: Step, ahead: Point, reach: float, locked: Array) -> Step | None:
    """The corner of the path at which the first source is both at its set point and at a limit."""
    point = last.point
    for _ in range(_SWITCHING_ROUNDS):
        nodes = np.flatnonzero(_breaks_rule(ahead, locked))
        room = np.maximum(point.room(locked)[nodes], 0)
        shares = room / (room - ahead.room(locked)[nodes])
        node, share = int(nodes[shares.argmin()]), shares.min()
        if node == last.switched:
            return None  # it leaves this corner and comes back within the step
        own = np.arange(len(locked)) == node
        guess = point.position + share * (ahead.position - point.position)
        guess[2 * node + 1] = point.path.regulators.v_set[node]
        released, switched = point.piece.side[node] != 0, ahead.switched(own)
        corner = corrected((point if released else switched).moved_to(guess), 2 * node + 1, reach)
        if corner is None:
            return None
        before, after = point.moved_to(corner.position), switched.moved_to(corner.position) if released else corner
        if not (_breaks_rule(before, locked) & ~own).any():
            if not _rises(point, before, fastest(point)) or after.tangent is None:
                return None
            # One switch can turn only one eigenvalue, so the determinant tells whether it has.
            turned = after.tangent.factors.sign != tangent_of(before).factors.sign
            return Step(after, "limit" if turned else "", node, before)
        ahead = before
    return None
