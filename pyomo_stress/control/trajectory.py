"""What is kept of a run: some of its moments, tallies over all of them, and the central optimum of each period."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pyomo_stress.control.loop import Loop, Moment
from pyomo_stress.control.optimum import Optimum, central_optimum, faced_by
from pyomo_stress.control.periods import Period
from pyomo_stress.progress import report
from pyomo_stress.results.schema import BAND_TOLERANCE


@dataclass
class Trajectory:
    records: list[Moment] = field(default_factory=list)
    optima: dict[Period, Optimum] = field(default_factory=dict)  # of the periods with a record
    swings: list[float] = field(default_factory=list)  # per step of the last period, how far the requests turned back
    # Per step, recorded or not: the worst violation of the band, the stress and the sum of the absolute outputs.
    figures: list[tuple[float, float, float]] = field(default_factory=list)

    @classmethod
    def of(cls, loop: Loop, periods: Iterable[Period], steps: int, record_every: int) -> Trajectory:
        trajectory, report_every = cls(), max(steps // 100, 50)
        last_of: dict[Period, Moment] = {}
        for moment in loop.run(periods):
            step, period = moment.step, moment.period
            if step % report_every == 0:
                report(f"Step {step + 1} of {steps}")
            if step == period.steps[0]:
                trajectory.swings = []
            trajectory.swings.append(moment.swing)
            trajectory.figures.append(_figures(moment))
            recorded = step % record_every == 0 or step == steps - 1 or moment.stopped
            if recorded:
                trajectory.records.append(moment)
            if recorded or period in last_of:
                last_of[period] = moment
        for period, moment in last_of.items():
            report(f"Solving the central problem for the loads of step {period.steps[0]}")
            trajectory.optima[period] = central_optimum(faced_by(loop.controller, moment), loop.law.cost)
        return trajectory

    @property
    def stopped(self) -> str:
        return self.records[-1].stopped

    def tallies(self, base_mva: float) -> dict[str, float]:
        violation, stress, output = np.array(self.figures).T
        return {
            "steps_outside_band": int((~(violation <= BAND_TOLERANCE)).sum()),
            "worst_violation_pu": float(violation.max()),
            "mean_stress": float(stress.mean()),
            "mean_mvar": float(output.mean() * base_mva),
        }


def _figures(moment: Moment) -> tuple[float, float, float]:
    service, magnitude, output = moment.period.service, moment.magnitude, np.abs(moment.q).sum()
    if magnitude is None:
        return np.nan, np.nan, output
    return np.fmax.reduce(service.outside(magnitude), initial=0), np.fmax.reduce(service.stress(magnitude)), output
