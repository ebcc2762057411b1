"""From a continuous solution to one with every bank, tap and shunt on a real position."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.program import Box, Program, Solution, Weights
from pyomo_stress.models.full_ac.scope import Scope
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_ON_POSITION = 2e-3  # of the distance between two positions
_SOLVES, _NODE_SOLVES = (8, 80), 6000  # the least and the most; between them, this divided by the nodes
_BETTER = 1e-7
_WORTH = 1e-4  # of the merit


class Positions:
    """The real positions of the entries of q and then of ``setting``, which are one vector here."""

    def __init__(self, scope: Scope, box: Box) -> None:
        problem, self.box = scope.problem, box
        self.low, self.high = (np.concatenate(pair) for pair in zip(box.q, box.settings, strict=True))
        self.step = problem.sites.step[scope.injections.site]
        self.listed = problem.controls.positions[scope.control]
        listed = np.array([len(positions) > 0 for positions in self.listed], dtype=bool)
        self.discrete = np.concatenate([self.step > 0, listed]) & (self.low < self.high)

    def around(self, values: Array) -> tuple[Array, Array]:
        """The real positions next below and above. Both are the value itself if it is continuous."""
        below, above, count = values.copy(), values.copy(), len(self.step)
        banks = np.flatnonzero(self.step > 0)
        below[banks] = np.floor(values[banks] / self.step[banks]) * self.step[banks]
        above[banks] = below[banks] + self.step[banks]
        for entry in np.flatnonzero(self.discrete[count:]).tolist():
            positions = self.listed[entry]
            after = int(np.searchsorted(positions, values[count + entry], side="right"))
            below[count + entry], above[count + entry] = positions[np.clip([after - 1, after], 0, len(positions) - 1)]
        return below.clip(self.low, self.high), above.clip(self.low, self.high)

    def nearest(self, values: Array) -> tuple[Array, Array]:
        """And how far each is, as a share of the distance between its two positions."""
        below, above = self.around(values)
        nearest = np.where(values - below <= above - values, below, above)
        off = np.divide(np.abs(values - nearest), above - below, out=np.zeros(len(values)), where=above > below)
        return nearest, off * self.discrete

    def boxed(self, low: Array, high: Array) -> Box:
        count = len(self.step)
        return replace(self.box, q=(low[:count], high[:count]), settings=(low[count:], high[count:]))

    def fixed(self, values: Array) -> Box:
        return self.boxed(np.where(self.discrete, values, self.low), np.where(self.discrete, values, self.high))


def _vector(found: Solution) -> Array:
    return np.concatenate([found.q, found.settings])


def rounded(program: Program, box: Box, weights: Weights, relaxed: Solution, run: Run) -> tuple[Box, Solution]:
    """A dive that fixes many at a time and branches on the last few, and then single steps that the duals favour.

    The box has them fixed. If no solve succeeds, the solution is ``relaxed`` moved to the nearest positions.
    """
    positions = Positions(program.scope, box)
    solves = int(np.clip(_NODE_SOLVES // program.nodes, *_SOLVES))
    best = _dive(program, positions, weights, relaxed, run, solves)
    if best is not None:
        best = _stepped(program, positions, weights, best, run, solves // 4 + _SOLVES[0] * bool(best.short))
    values = positions.nearest(_vector(best or relaxed))[0]
    q, settings = np.split(values, [len(relaxed.q)])
    return positions.fixed(values), replace(best or relaxed, q=q, settings=settings)


def _worth(best: Solution, weights: Weights) -> float:
    """The least gain in merit that is worth a further solve. One in the MVAr or the moves alone is not."""
    ties = sum(weights.get(name, 0) * best.terms.get(name, 0) for name in ("mvar", "movement"))
    return _BETTER if best.short else _BETTER + ties + _WORTH * abs(best.merit)


def _dive(
    program: Program, positions: Positions, weights: Weights, relaxed: Solution, run: Run, solves: int
) -> Solution | None:
    best: Solution | None = None
    most = solves
    stack = _branches(positions, positions.low, positions.high, relaxed, solves)
    while stack and run.remaining and solves > (-most if best is None else 0):
        low, high, parent = stack.pop()
        if best is not None and parent.merit >= best.merit - _worth(best, weights):
            continue
        report(f"Rounding to real positions: {int((positions.discrete & (low < high)).sum())} left")
        found, solves = program.solve(weights, positions.boxed(low, high), run, parent, nearby=True), solves - 1
        if found is None or (best is not None and found.merit >= best.merit - _BETTER):
            continue
        if (positions.discrete & (low < high)).any():
            stack += _branches(positions, low, high, found, solves)
        else:
            best = found
    return best


def _branches(
    positions: Positions, low: Array, high: Array, found: Solution, solves: int
) -> list[tuple[Array, Array, Solution]]:
    """The one to try first comes last."""
    values, free = _vector(found), positions.discrete & (low < high)
    nearest, off = positions.nearest(values)
    between = np.flatnonzero(free & (off > _ON_POSITION))
    if 0 < len(between) <= solves // 4:
        (below, above), entry = positions.around(values), between[off[between].argmax()]
        one = np.arange(len(values)) == entry
        sides = [(np.where(one, above, low), high, found), (low, np.where(one, below, high), found)]
        return sides if nearest[entry] == below[entry] else sides[::-1]
    if len(between) > 1 and solves > 1:
        # Those already on a position stay free, to make up for the others' rounding.
        count = max(len(between) // 2, -(-len(between) // max(solves - 1, 1)))
        free = np.isin(np.arange(len(values)), between[np.argsort(off[between], kind="stable")[:count]])
    return [(np.where(free, nearest, low), np.where(free, nearest, high), found)]


def _stepped(
    program: Program, positions: Positions, weights: Weights, best: Solution, run: Run, solves: int
) -> Solution:
    tried: set[tuple[int, float]] = set()
    for _ in range(solves):
        values = positions.nearest(_vector(best))[0]
        slope, nudge = np.nan_to_num(best.by_bound), 1e-7 * (positions.high - positions.low)
        target = np.where(slope > 0, positions.around(values - nudge)[0], positions.around(values + nudge)[1])
        gain = slope * (values - target) * positions.discrete
        order = (
            e for e in np.argsort(-gain).tolist() if gain[e] > _worth(best, weights) and (e, target[e]) not in tried
        )
        if (entry := next(order, None)) is None or not run.remaining:
            break
        tried.add((entry, target[entry]))
        values[entry] = target[entry]
        found = program.solve(weights, positions.fixed(values), run, best, nearby=True)
        if found is not None and found.merit < best.merit - _BETTER:
            best = found
    return best
