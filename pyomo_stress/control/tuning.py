"""The settings that every agent is given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyomo_stress.advice import Advice
from pyomo_stress.control.choices import DEAD_BAND, DROOP_CURVE, MEASURES, SWITCH_DELAY
from pyomo_stress.control.cost import Cost
from pyomo_stress.errors import InputError, one_of
from pyomo_stress.options import ALGORITHMS
from pyomo_stress.problem import arguments


@dataclass(frozen=True)
class Tuning:
    algorithm: str
    measure: str
    cost: Cost
    step_size: float | None = None  # only dual ascent has one
    dead_band: float = DEAD_BAND
    switch_delay: int = SWITCH_DELAY
    droop_curve: tuple[float, ...] = DROOP_CURVE
    among_banks: bool = False  # whether any device in the grid switches in steps

    @classmethod
    def checked(
        cls,
        algorithm: str,
        measure: str,
        cost: Cost,
        step_size: float | None,
        dead_band: float,
        switch_delay: int,
        droop_curve: Any,
    ) -> Tuning:
        algorithm, measure = one_of("algorithm", algorithm, ALGORITHMS), one_of("measure", measure, MEASURES)
        for name, given, owner in (("step_size", step_size, "dual-ascent"), ("droop_curve", droop_curve, "droop")):
            if given is not None and algorithm != owner:
                raise InputError(f"{Advice(name)} belongs to {Advice('algorithm', owner)}, not to {algorithm}.")
        if (dead_band := arguments.number("dead_band", dead_band)) >= 0.5:
            raise InputError(
                f"{Advice('dead_band')} is a share of a bank's step and must be below 0.5, not {dead_band:g}: "
                "the bank would never reach its last step."
            )
        return cls(
            algorithm,
            "voltage" if algorithm == "droop" else measure,
            cost,
            None if step_size is None else arguments.number("step_size", step_size, positive=True),
            dead_band,
            arguments.count("switch_delay", switch_delay),
            DROOP_CURVE if droop_curve is None else _curve(droop_curve),
        )

    @property
    def by_voltage(self) -> bool:
        return self.measure == "voltage"


def _curve(given: Any) -> tuple[float, ...]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    v = tuple(arguments.number("droop_curve", item, positive=True) for item in items)
    if len(v) != 4 or not v[0] < v[1] <= v[2] < v[3] < 2:
        raise InputError(
            f"{Advice('droop_curve')} takes four rising voltages in p.u., such as {DROOP_CURVE}, not {given!r}."
        )
    return v
