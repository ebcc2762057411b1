"""Settings for one state, and what the Newton flow and the continuation make of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.continuation import Curve
from pyomo_stress.results.schema import BAND_TOLERANCE


@dataclass(frozen=True, eq=False)
class Claim:
    """What an optimiser, or another state's plan, proposes."""

    q: Array  # per site
    settings: Array  # per control; NaN leaves one where it is
    sizes: Array  # per site, at least |q|
    voltage: Array | None = None  # as the model predicts
    load_factor: float = math.nan
    prices: Mapping[str, Array] | None = None  # per node, of the quantity that was minimised


@dataclass(frozen=True, eq=False)
class Point:
    """A verified Claim. Without a stable flow, ``voltage`` is None and the figures are infinite."""

    index: int  # of the state
    claim: Claim
    voltage: Array | None
    value: float = math.inf  # of the objective, so that less is better: the margin counts negative
    violation: float = math.inf  # of the band, p.u.
    overload: float = 0.0  # beyond a rating that is to be held, as a fraction of it
    q_excess: float = 0.0  # p.u. beyond a generator's limit
    stress_missed: float = 0.0
    factor_missed: float = 0.0
    factor_given_up: float = 0.0
    load_factor: float = math.nan  # NaN if it was not needed, or is only known to be enough
    curve: Curve | None = None

    @property
    def missed(self) -> float:
        """How far it is from every limit but the band."""
        return (
            math.inf
            if self.voltage is None
            else self.overload + self.q_excess + self.stress_missed + self.factor_missed
        )

    @property
    def meets_limits(self) -> bool:
        return self.missed == 0 and self.violation <= BAND_TOLERANCE

    @property
    def rank(self) -> tuple[float, ...]:
        """Points that meet the limits come first, by their objective; the others by how much they miss."""
        return self.missed, self.violation * (self.violation > BAND_TOLERANCE), self.value

    @property
    def predicted(self) -> Array | None:
        return self.voltage if self.claim.voltage is None else self.claim.voltage

    @property
    def is_idle(self) -> bool:
        return not np.any(self.claim.q)


def installed_for(points: Iterable[Point]) -> Array:
    """At each site, the largest size that one of these states needs."""
    return np.max([point.claim.sizes for point in points], axis=0)
