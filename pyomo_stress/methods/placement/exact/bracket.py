"""The interval that holds the optimum, and which target to try next."""

from __future__ import annotations

import math

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.run import Run

_SAME = 4e-9
_NEAR = 0.02  # relative width below which halving is no cheaper than the final proof
_FIRST_EFFORT = 400  # LPs of the master problem
# A target that would not close the gap gets so many times less. Without a time limit it only serves a Ctrl-C.
_ASIDE, _ASIDE_UNHURRIED = 12, 100


class Bracket:
    """The incumbent above and the bound below, as a level or as a cost.

    Targets near the optimum are the hard ones. When one is left undecided, the easier ones on both sides of it come
    first, so that plan and bound both keep moving. Then comes the target that would close the gap, and if that too is
    left undecided, the effort per target doubles.
    """

    def __init__(self, bound: float, run: Run, unit: float = 0.0) -> None:
        """Every value is a multiple of ``unit``, unless that is zero."""
        self.bound, self.value, self.gap, self.unit = bound, math.inf, run.gap, unit
        self._less = _ASIDE if run.remaining < math.inf else _ASIDE_UNHURRIED
        self.incumbent: Array | None = None
        self._effort, self._hard = _FIRST_EFFORT, dict[float, int]()  # undecided targets, and what they were given

    @property
    def closed(self) -> bool:
        return self.bound == math.inf or self.closing < self.bound + _SAME / 2

    @property
    def closing(self) -> float:
        """Refuting this closes the gap."""
        if self.incumbent is None:
            return math.inf
        return self.value - max(0.99 * self.gap * self.value, _SAME, 0.5 * self.unit)

    def offer(self, value: float, sites: Array) -> bool:
        """Whether they became the incumbent."""
        if better := value < self.value:
            self.value, self.incumbent = value, sites
        return better

    def refuted(self, target: float) -> None:
        self.bound = (math.floor(target / self.unit + 1e-9) + 1) * self.unit if self.unit else target

    def undecided(self, target: float) -> None:
        if target == self.closing:
            self._effort *= 2
        else:
            self._hard[target] = self._aside

    def target(self) -> tuple[float, int]:
        """The next target, and the effort that it deserves."""
        if self.incumbent is None:
            return math.inf, self._effort
        hard = [one for one, given in self._hard.items() if self.bound <= one < self.value and self._aside < 4 * given]
        width, near = self.value - self.bound, _NEAR if self._aside < _FIRST_EFFORT else _NEAR / 5
        below, above = min(hard, default=self.value) - self.bound, self.value - max(hard, default=self.bound)
        target = self.value - above / 2 if above >= below else self.bound + below / 2
        if not max(below, above) > max(0.3 * width, near * self.value, self.unit) or not target < self.closing:
            return self.closing, self._effort
        return target, self._aside

    @property
    def _aside(self) -> int:
        return max(self._effort // self._less, _FIRST_EFFORT // 2)
