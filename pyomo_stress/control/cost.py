"""One bus's term of the smooth problem, f(x) = exp(a |x|^(1+ε)). All is done in logarithms, so nothing overflows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import wrightomega

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array
from pyomo_stress.problem import arguments

_TINY = 1e-300
_CORNER = 1e-6
_LARGEST_EXPONENT = 200
_NEWTON_STEPS = 60
_LAST_STEP = 1e-7  # the one after it would be about its square


@dataclass(frozen=True)
class Cost:
    sharpness: float
    epsilon: float

    @classmethod
    def checked(cls, sharpness: object, epsilon: object) -> Cost:
        cost = cls(
            arguments.number("sharpness", sharpness, positive=True), arguments.number("epsilon", epsilon, positive=True)
        )
        if cost.epsilon > 1:
            raise InputError(f"epsilon must be at most 1, or the cost is not strongly convex, not {cost.epsilon:g}.")
        return cost

    def exponent(self, x: Array) -> Array:
        return self.sharpness * np.abs(x) ** (1 + self.epsilon)

    def curvature(self, x: Array) -> Array:
        """f″, kept finite at zero, where it is not for ε < 1, and far out."""
        size = np.maximum(np.abs(x), _CORNER)
        exponent = np.minimum(self.exponent(size), _LARGEST_EXPONENT)
        return (
            (1 + self.epsilon) * exponent * (self.epsilon + (1 + self.epsilon) * exponent) * np.exp(exponent) / size**2
        )

    @property
    def least_curvature(self) -> float:
        """A lower bound on f″: its least value without the exponential factor. For ε = 1 it is exact."""
        a, e, p = self.sharpness, self.epsilon, 1 + self.epsilon
        x = ((1 - e) / (2 * a * p)) ** (1 / p)
        return float(a * p * (e * x ** (e - 1) + a * p * x ** (2 * e)))

    def at_slope(self, slope: Array) -> Array:
        """The x where f′(x) = slope. For ε = 1 this is the paper's Lambert W step, and W solves every other ε too."""
        return np.sign(slope) * np.exp(self._log_at_slope(np.log(np.abs(slope) + _TINY)))

    def _log_at_slope(self, log_slope: Array) -> Array:
        a, p = self.sharpness, 1 + self.epsilon
        scale = math.log(a * p / self.epsilon)
        argument = scale + (log_slope - math.log(a * p)) * (p / self.epsilon)
        # ω(z) = W(exp z), and log ω = z − ω.
        return (argument - wrightomega(argument) - scale) / p

    def balance(self, stiffness: Array, pull: Array) -> Array:
        """The x where f′(x) + stiffness x = pull.

        The logarithm of the left side is convex in log |x|, and either term alone gives a start above the root. From
        there Newton's method cannot overshoot.
        """
        a, e, p = self.sharpness, self.epsilon, 1 + self.epsilon
        log_pull, log_stiffness = np.log(np.abs(pull) + _TINY), np.log(stiffness + _TINY)
        log_x = np.minimum(self._log_at_slope(log_pull), log_pull - log_stiffness)
        own, spring = math.log(a * p) - log_pull, log_stiffness - log_pull
        for _ in range(_NEWTON_STEPS):
            exponent = a * np.exp(p * log_x)
            by_cost, by_spring = np.exp(own + e * log_x + exponent), np.exp(spring + log_x)
            both = by_cost + by_spring
            step = np.log(both) * both / (by_cost * (e + p * exponent) + by_spring)
            log_x -= step
            if not (step > _LAST_STEP).any():
                break
        return np.sign(pull) * np.exp(log_x)
