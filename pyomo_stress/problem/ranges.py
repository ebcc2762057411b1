"""The settings that one control may take: the file's own, cut to what the user's table allows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_stress.grid.model import ASSUMED_TAP_STEPS, Array, Branches, Shunts

_ROUNDING = 1e-9
_MOST_POSITIONS = 10_000
_PER_UNIT = (0.5, 1.5)  # a set point or a ratio outside this is in kV or per cent


@dataclass(frozen=True)
class Wish:
    """A row of the user's table. A blank is NaN."""

    low: float
    high: float
    ratio_min: float
    ratio_max: float
    step: float
    corrective: bool

    def joined(self, other: Wish) -> Wish:
        """What both rows allow, for equipment that moves together."""
        return Wish(
            np.fmax(self.low, other.low),
            np.fmin(self.high, other.high),
            np.fmax(self.ratio_min, other.ratio_min),
            np.fmin(self.ratio_max, other.ratio_max),
            np.fmax(self.step, other.step),
            self.corrective and other.corrective,
        )


class Range(NamedTuple):
    low: float
    high: float
    positions: Array  # empty if it is continuous


def set_point_range(v_min: float, v_max: float, wish: Wish) -> Range:
    """This and the next two raise ValueError with the end of a sentence about the equipment."""
    _check_per_unit("set point", wish.low, wish.high)
    low, high = _given(wish.low, v_min), _given(wish.high, v_max)
    if not np.isfinite([low, high]).all():
        raise ValueError("is at no bus with a band: give its min and max")
    return _stepped(low, high, _given(wish.step, 0), np.empty(0), "p.u.")


def tap_range(branches: Branches, rows: Array, wish: Wish) -> Range:
    position, ratio = branches.tap_position[rows], branches.tap_ratio[rows[0]]
    per_position, assumed = branches.tap_gain[rows[0]] * ratio, branches.tap_assumed[rows].all()
    # Parallel transformers that stand apart have no common position to stay at.
    present = position[:1] if np.ptp(position) == 0 else np.empty(0)
    first, last = branches.tap_min[rows].max(), branches.tap_max[rows].min()
    if assumed:
        first, last = -ASSUMED_TAP_STEPS, ASSUMED_TAP_STEPS
    open_range = assumed or (branches.tap_min[rows] == branches.tap_max[rows]).all()
    if any(limit % 1 > 0 for limit in (wish.low, wish.high)):
        raise ValueError("has a tap, whose min and max are whole positions. Give ratios as ratio_min and ratio_max")
    _check_per_unit("ratio", wish.ratio_min, wish.ratio_max)
    by_ratio = position[0] + (np.array([wish.ratio_min, wish.ratio_max]) - ratio) / per_position
    by_ratio = np.round(by_ratio if per_position > 0 else by_ratio[::-1], 9)
    low, high = np.fmax(wish.low, by_ratio[0]), np.fmin(wish.high, by_ratio[1])
    if np.isnan(wish.step):
        if open_range:
            first, last = _given(low, first), _given(high, last)
        if first == last and np.isnan([low, high]).all():
            raise ValueError("has no range in the grid's file: give its min and max")
        whole = _multiples(np.ceil(first), np.floor(last), 1.0)
        return _among(np.union1d(whole, present), low, high, "positions")
    if not assumed:
        raise ValueError("has its steps in the grid's file, so step must be blank")
    return _stepped(_given(low, first), _given(high, last), wish.step / per_position, present, "positions")


def shunt_range(shunts: Shunts, row: int, wish: Wish, base_mva: float) -> Range:
    """Worked out in MVAr, as the table has it."""
    own, present = shunts.admittances[row].imag * base_mva, shunts.admittance[row : row + 1].imag * base_mva
    if len(own) == 1:  # the file gives it no steps: it is on or off unless the table says more
        low, high = _given(wish.low, min(present[0], 0)), _given(wish.high, max(present[0], 0))
        span = _stepped(low, high, _given(wish.step, max(high - low, 0)), present, "MVAr")
    elif not np.isnan(wish.step):
        raise ValueError("has its steps in the grid's file, so step must be blank")
    elif shunts.continuous[row]:
        span = _stepped(np.fmax(wish.low, own.min()), np.fmin(wish.high, own.max()), 0, present, "MVAr")
    else:
        span = _among(_with(np.unique(own), present), wish.low, wish.high, "MVAr")
    return Range(span.low / base_mva, span.high / base_mva, span.positions / base_mva)


def _given(value: float, default: float) -> float:
    return default if np.isnan(value) else value


def _check_per_unit(what: str, *limits: float) -> None:
    for limit in limits:
        if limit < _PER_UNIT[0] or limit > _PER_UNIT[1]:
            raise ValueError(f"cannot have a {what} of {limit:g}: give it in per unit, such as 1.05")


def _multiples(low: float, high: float, step: float) -> Array:
    if (high - low) / step > _MOST_POSITIONS:
        raise ValueError(f"would have more than {_MOST_POSITIONS:,} positions")
    return low + step * np.arange(np.floor((high - low) / step + _ROUNDING) + 1)


def _with(positions: Array, present: Array) -> Array:
    on_one = (np.abs(positions[:, None] - present) < _ROUNDING).any()
    return positions if on_one else np.union1d(positions, present)


def _stepped(low: float, high: float, step: float, present: Array, unit: str) -> Range:
    if low > high:
        raise ValueError(f"has an empty range, from {low:g} to {high:g} {unit}")
    if step < 0:
        raise ValueError("has a negative step")
    if step == 0:
        return Range(low, high, np.empty(0))
    return _among(_with(_multiples(low, high, step), present), low, high, unit)


def _among(positions: Array, low: float, high: float, unit: str) -> Range:
    allowed = positions[~(positions < low - _ROUNDING) & ~(positions > high + _ROUNDING)]
    if not len(allowed):
        own = f": its own run from {positions[0]:g} to {positions[-1]:g} ({unit})" if len(positions) else ""
        raise ValueError(f"has no setting in the range given{own}")
    return Range(allowed[0], allowed[-1], allowed)
