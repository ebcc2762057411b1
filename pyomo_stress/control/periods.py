"""A run as a sequence of periods, in each of which the loads and the equipment in service stay the same."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from heapq import merge

import numpy as np

from pyomo_stress.control.events import Event, Service
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.loads import Changes
from pyomo_stress.grid.model import Grid


@dataclass(frozen=True, eq=False)
class Period:
    steps: range
    loaded: Grid  # the intact grid with the period's loads
    service: Service


def periods_of(installation: Installation, changes: Changes, events: list[Event], steps: int) -> Iterator[Period]:
    now = Period(range(steps), installation.state.scenario, Service.intact(installation))
    trips: Iterator[tuple[int, Grid | Service]] = ((event.step, event.service) for event in events)
    for step, change in merge(changes, trips, key=lambda timed: timed[0]):
        if isinstance(change, Grid) and np.array_equal(change.bus_load, now.loaded.bus_load):
            continue
        if step > now.steps[0]:
            yield replace(now, steps=range(now.steps[0], step))
        loaded, service = (change, now.service) if isinstance(change, Grid) else (now.loaded, change)
        now = Period(range(step, steps), loaded, service)
    yield now
