"""Where sensors would help agents that sit at the devices alone. It is found by trial runs, before any is installed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_stress.control.controller import Controller, Layout
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.loop import Loop
from pyomo_stress.control.periods import Period
from pyomo_stress.control.plants import Plant
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.grid.model import Array
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.results.schema import BAND_TOLERANCE

STRESS_ALLOWED = 1.03  # as a multiple of the stress with agents everywhere
_HELD = 1e-4  # p.u.; a trial ends before its last digits have settled
_MOST_TRIALS = 20
_MOST_STEPS, _AT_REST, _RESTING_STEPS = 300, 2e-5, 5


@dataclass(frozen=True, eq=False)
class Suggestion:
    rows: Array  # the most useful first
    enough: bool = True  # whether the trial with all of them did as well as agents everywhere


def suggest_sensors(
    installation: Installation, tuning: Tuning, layout: Layout, plant: type[Plant], periods: Iterable[Period]
) -> Suggestion:
    """Add sensors until the agents hold the band as well as agents everywhere, at nearly their stress."""
    system, added = installation.system, np.arange(0)
    useful = installation.state.watched & np.isin(system.part, system.part[system.injections.row])
    if layout.neighbours is None or not (useful & ~layout.seen).any():
        return Suggestion(added)
    trial = _Trial(
        installation.continuous(), Tuning("accelerated", tuning.measure, tuning.cost), plant, _hardest(periods)
    )
    stress, outside = trial.run(Layout(np.ones_like(useful), None))
    most_stress = STRESS_ALLOWED * np.fmax.reduce(stress, axis=1, keepdims=True)
    # A bus that agents everywhere cannot hold may be as far outside as their worst.
    most_outside = np.where(outside > _HELD, np.fmax.reduce(outside, axis=1, keepdims=True), 0) + BAND_TOLERANCE
    batch = 1
    for _ in range(_MOST_TRIALS):
        report(f"Trying {len(added)} more sensors")
        seen = layout.with_sensors(added).seen
        stress, outside = trial.run(replace(layout, seen=seen))
        # Where agents everywhere collapse there is nothing to match.
        collapsed = (np.isnan(stress).all(axis=1) & np.isfinite(most_stress[:, 0])).any()
        excess = np.fmax.reduce(np.fmax(stress - most_stress, outside - most_outside), axis=0)
        failing, free = useful & (excess > 0), useful & ~seen
        if not (failing.any() or collapsed):
            return Suggestion(added)
        more = _peaks(system, excess, failing & free)
        if not len(more):  # the buses that fail are seen, but count for too little without those around them
            near = np.flatnonzero(free & (collapsed | np.isin(system.part, system.part[failing])))
            more, batch = near[np.argsort(-excess[near], kind="stable")[:batch]], 2 * batch
        if not len(more):
            break
        added = np.concatenate([added, more])
    return Suggestion(added, enough=False)


def _hardest(periods: Iterable[Period]) -> list[Period]:
    """The first and the last, and those with the least and the most load, for each set of equipment in service."""
    kept: dict[object, list[Period]] = {}
    for period in periods:
        first, lightest, heaviest, _ = kept.get(period.service, [period] * 4)
        kept[period.service] = [first, min(lightest, period, key=_load), max(heaviest, period, key=_load), period]
    return sorted({period for chosen in kept.values() for period in chosen}, key=lambda period: period.steps[0])


def _load(period: Period) -> float:
    return float(np.abs(period.loaded.nodes.load).sum())


def _peaks(system: System, excess: Array, among: Array) -> Array:
    """The worst row of each connected group, the worst first."""
    rows = np.flatnonzero(among)
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    group = connected_components(system.q_crit[rows][:, rows], directed=False)[1]
    return rows[np.sort(np.unique(group, return_index=True)[1])]


@dataclass(frozen=True, eq=False)
class _Trial:
    installation: Installation
    tuning: Tuning
    plant: type[Plant]
    periods: list[Period]

    def run(self, layout: Layout) -> tuple[Array, Array]:
        """Each row's stress, and how far it is outside its band, at rest in each period. NaN from a collapse on."""
        installation = self.installation
        loop = Loop(Controller.of(installation, self.tuning, layout), self.plant(installation))
        nodes = installation.state.model.nodes
        stress, outside = np.full((2, len(self.periods), len(nodes)), np.nan)
        for index, period in enumerate(self.periods):
            if (magnitude := _at_rest(loop, period)) is None:
                break
            stress[index] = period.service.stress(magnitude)[nodes]
            outside[index] = period.service.outside(magnitude)[nodes]
        return stress, outside


def _at_rest(loop: Loop, period: Period) -> Array | None:
    resting = 0
    for moment in loop.through(replace(period, steps=range(_MOST_STEPS))):
        resting = resting + 1 if moment.restlessness < _AT_REST else 0
        if moment.stopped or resting == _RESTING_STEPS:
            break
    return moment.magnitude
