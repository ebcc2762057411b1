"""Every scenario with every outage: the states that a plan must serve, and those that cannot be modelled."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import counted, listing, warn
from pyomo_stress.grid.model import Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.removal import Removal
from pyomo_stress.physics.screening import Solution
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.band import Band
from pyomo_stress.problem.rescue import supported
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.screening import outage_flows, removals_of
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State, approximate_flow

ALREADY_OUT = "it is already out of service in this scenario"


@dataclass
class States:
    grid: Grid
    network: str
    q_limits: QLimits
    sites: Sites
    soft_band: bool
    made: list[State] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # a state's name, and the reason
    notes: list[str] = field(default_factory=list)

    def build(self, scenarios: dict[str, Grid], outages: list[str], band: Band, band_after: Band) -> None:
        intact = [self._intact(name, scenario, band) for name, scenario in scenarios.items()]
        self.made += intact
        for state in intact:
            self._add_outages(state, outages, band_after)
        if split := [state.name for state in self.made if state.removal and len(state.removal.dead)]:
            self._note(
                f"{counted(len(split), 'outage cuts', 'outages cut')} buses off, "
                f"and only the rest of the grid is studied: {listing(split, 4)}. "
                "The result's variable energised shows which buses."
            )
        if uncovered := [f"{name} ({reason})" for name, reason in self.skipped.items() if reason != ALREADY_OUT]:
            self._note(
                f"The study does not cover {counted(len(uncovered), 'outage')}: {listing(uncovered, 4)}. "
                "The result's variable skip_reason lists them all."
            )

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _intact(self, name: str, scenario: Grid, band: Band) -> State:
        flow, stable = stable_flow(scenario, q_limits=self.q_limits)
        if not stable:
            where = self.grid.name if name == BASE else f"scenario {name} of {self.grid.name}"
            self._note(
                f"The AC flow of {where} has no stable solution without support, so its angles are approximate. "
                f"{Advice('method', 'ac')} plans on the true ones."
            )
        rows = pd.Index(scenario.buses.label).get_indexer(pd.Index(self.grid.buses.label))
        point = flow if flow is not None and stable else approximate_flow(scenario)
        before, bus_node = point.voltage if stable else None, scenario.buses.node[rows]
        return State(
            name, scenario, "", bus_node, scenario.regulated, band, before, point.voltage, self.network, point.side
        )

    def _add_outages(self, intact: State, outages: list[str], band: Band) -> None:
        if not outages:
            return
        scenario, kept = intact.scenario, []
        for outage, removal in zip(outages, removals_of(scenario, outages), strict=True):
            name = str(outage) if intact.name == BASE else f"{intact.name} {outage}"
            if not len(removal.branches) + len(removal.generators):
                self.skipped[name] = ALREADY_OUT
            elif 2 * len(removal.dead) > len(scenario.nodes):
                self.skipped[name] = "most of the grid loses its reference source, and the case names no other"
            else:
                kept.append((name, outage, removal))
        flows = outage_flows(scenario, intact.start, [removal for *_, removal in kept], self.q_limits)
        self.made += [self._after(intact, *outage, band, flow) for outage, flow in zip(kept, flows, strict=True)]

    def _after(self, intact: State, name: str, outage: str, removal: Removal, band: Band, flow: Solution) -> State:
        scenario, bus_node = intact.scenario, intact.bus_node
        regulated, live = removal.regulated(scenario), removal.live(scenario)
        if len(removal.dead):
            bus_node, regulated = np.where(live, np.cumsum(live) - 1, -1)[bus_node], regulated[live]
        before = flow.voltage if flow.stable else None
        start = approximate_flow(removal.applied(scenario)).voltage if before is None else before
        side = flow.side * flow.stable
        state = State(name, scenario, outage, bus_node, regulated, band, before, start, self.network, side, removal)
        if before is None:
            return supported(state, self.sites, intact.start[live], self.q_limits, soft=self.soft_band)
        return state
