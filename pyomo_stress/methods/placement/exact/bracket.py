"""The interval that holds the optimum, and which target to try next."""

from __future__ import annotations

import math

from pyomo_stress.grid.model import Array

_SAME = 4e-9
_NEAR = 0.04  # relative width below which halving is no cheaper than the final proof


class Bracket:
    """Targets near the optimum are the hard ones. When one is left undecided, the easier ones on both sides of it come
    first, so that plan and bound both keep moving. When none is left, the effort per target doubles.
    """

    def __init__(self, lower: float, gap: float, effort: int, unit: float = 0.0) -> None:
        self.lower, self.upper, self.gap, self.unit = lower, math.inf, gap, unit
        self.best: Array | None = None
        self.effort = effort
        self._hard: list[float] = []
        self._refuted_last = False

    @property
    def closed(self) -> bool:
        return self.lower == math.inf or (self.best is not None and self._just_below() < self.lower + _SAME / 2)

    def _just_below(self) -> float:
        """Refuting this closes the gap."""
        return self.upper - max(0.99 * self.gap * self.upper, _SAME, 0.5 * self.unit)

    def offer(self, value: float, sites: Array) -> None:
        if value < self.upper:
            self.upper, self.best, self._refuted_last = value, sites, False

    def refuted(self, target: float) -> None:
        self.lower = (math.floor(target / self.unit + 1e-9) + 1) * self.unit if self.unit else target
        self._refuted_last = True

    def undecided(self, target: float) -> None:
        self._hard.append(target)

    def target(self) -> float:
        if self.best is None:
            self.effort, self._hard = max(self.effort * (2 if self._hard else 1), 1), []
            return math.inf
        self._hard = [target for target in self._hard if self.lower <= target < self.upper]
        width = self.upper - self.lower
        if self._hard:
            below, above = min(self._hard) - self.lower, self.upper - max(self._hard)
            if max(below, above) > max(0.3 * width, self.unit) and width > _NEAR / 4 * self.upper:
                return min(self.upper - above / 2, self._just_below()) if above >= below else self.lower + below / 2
            self.effort, self._hard = max(2 * self.effort, 1), []
        if width <= _NEAR * self.upper or (self._refuted_last and self.effort <= 1 and width < 0.3 * self.upper):
            return self._just_below()
        return min(self.lower + width / 2, self._just_below())
