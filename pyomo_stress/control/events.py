"""Events that no agent is told of: a branch or a generator trips, or a device fails."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.control.installation import Installation, state_on
from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem import arguments
from pyomo_stress.problem.band import node_limits
from pyomo_stress.problem.outages import make_outages, without
from pyomo_stress.problem.state import State

_DEVICE = re.compile(r"\s*device\s*:(.+)", re.IGNORECASE)
_AT_STEP = re.compile(r"(.+)@\s*([0-9]{1,12})\s*")


@dataclass(frozen=True, eq=False)
class Service:
    """What is in service, from one event to the next."""

    state: State  # on the live nodes, at the case's own loads
    live: Array  # per node of the intact grid
    working: Array  # per device
    outages: tuple[str, ...] = ()

    @classmethod
    def intact(cls, installation: Installation) -> Service:
        state, devices = installation.state, installation.system.injections
        return cls(state, np.ones(len(state.regulated), dtype=bool), np.ones(len(devices), dtype=bool))

    def cut(self, grid: Grid) -> Grid:
        """What is left of the intact grid, whatever its loads."""
        grid = reduce(without, self.outages, grid)
        return grid if self.live.all() else grid.restricted(self.live)

    @cached_property
    def _by_node(self) -> Array:
        """V* and the band's edges at each node of the intact grid, NaN at all but live load buses."""
        state, table = self.state, np.full((3, len(self.live)), np.nan)
        nodes, loads = np.flatnonzero(self.live), ~state.regulated & (state.scenario.first_bus >= 0)
        table[1:, nodes] = node_limits(state.band, state.bus_node, len(nodes))
        if state.has_model:
            table[0, nodes[state.model.nodes]] = state.model.v_open
        table[:, nodes[~loads]] = np.nan
        return table

    def stress(self, magnitude: Array) -> Array:
        """|V / V* − 1| at each node, with the V* of the grid as it now is."""
        return np.abs(magnitude / self._by_node[0] - 1)

    def outside(self, magnitude: Array) -> Array:
        """How far each node is outside its band. Negative inside."""
        return np.maximum(self._by_node[1] - magnitude, magnitude - self._by_node[2])


@dataclass(frozen=True, eq=False)
class Event:
    step: int
    name: str  # "branch:7" or "device:30"
    service: Service  # from then on


def read_events(installation: Installation, events: Any, steps: int) -> list[Event]:
    found: list[Event] = []
    service = Service.intact(installation)
    for step, what in sorted(_timed(events), key=lambda event: event[0]):
        if step >= steps:
            raise InputError(f"{Advice('events')}: {what} is at step {step}, but the last step is {steps - 1}.")
        if isinstance(what, str) and (device := _DEVICE.fullmatch(what)):
            name, service = _failed(installation, service, device[1].strip())
        else:
            name, service = _tripped(installation, service, what)
        if name in (event.name for event in found):
            raise InputError(f"{Advice('events')} has {name} twice. What is lost stays out for the rest of the run.")
        found.append(Event(step, name, service))
    return found


def _timed(events: Any) -> list[tuple[int, Any]]:
    if isinstance(events, Mapping):
        events = [(at, one) for at, what in events.items() for one in (what if isinstance(what, list) else [what])]
    timed = []
    for event in [] if events is None else [events] if isinstance(events, str | int | float) else events:
        if isinstance(event, str) and (match := _AT_STEP.fullmatch(event)):
            event = int(match[2]), match[1].strip()
        if isinstance(event, str) or not isinstance(event, Iterable) or len(pair := list(event)) != 2:
            raise InputError(
                f"{Advice('events')} takes what is lost and at which step, such as branch:7@100, gen:2@100 or "
                f"device:30@200, not {event!r}."
            )
        timed.append((arguments.count("the step of an event", pair[0]), pair[1]))
    return timed


def _failed(installation: Installation, service: Service, bus: str) -> tuple[str, Service]:
    (row,), faults = find_buses(installation.problem.grid, [bus])
    devices = installation.devices
    if not (failing := devices.bus == row).any():
        fault = faults.get(0, f"bus {bus} has no device").rstrip(".")
        raise InputError(f"{Advice('events')}: {fault}. The devices are at {listing(devices.label)}.")
    return f"device:{devices.label[failing][0]}", replace(service, working=service.working & ~failing)


def _tripped(installation: Installation, service: Service, what: Any) -> tuple[str, Service]:
    intact = installation.state
    try:
        labels = make_outages([intact.scenario], [what])
    except InputError as error:
        raise InputError(
            f"{Advice('events')}: {what!r} is not one branch or generator in service. Give a label such as "
            f"{intact.scenario.branches.label[-1]}, a branch's two buses such as 6-8, or a device such as "
            f"device:{installation.devices.label[0]}. {_about_the_branch(str(error))}".strip()
        ) from None
    if len(labels) != 1:
        raise InputError(f"{Advice('events')} takes one branch or generator at a time, not {what!r}.")
    outages = (*service.outages, *labels)
    live = reduce(without, outages, intact.scenario).energised()
    if 2 * live.sum() < len(live):
        raise InputError(
            f"{Advice('events')}: without {labels[0]} most of the grid loses its reference source, and the case names "
            "no other."
        )
    bus_node = np.where(live, np.cumsum(live) - 1, -1)[intact.bus_node]
    working = service.working & (bus_node[installation.devices.bus] >= 0)
    after = Service(intact, live, working, outages)
    state = state_on(
        installation.problem, installation.devices, after.cut(intact.scenario), bus_node, intact.start[live]
    )
    return labels[0], replace(after, state=state)


def _about_the_branch(fault: str) -> str:
    """The cause, if it is more than that the name is unknown."""
    cause = fault.partition(":")[2].strip()
    return "" if "is not a branch or generator" in cause else cause[:1].upper() + cause[1:]
