"""Every scenario with every outage: the states that a plan must serve, and those that cannot be modelled."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, counted, listing, warn
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow
from pyomo_stress.physics.decoupled import decouple
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.band import Band
from pyomo_stress.problem.outages import without
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.state import State, approximate_flow
from pyomo_stress.progress import report


@dataclass
class States:
    grid: Grid
    network: str
    q_limits: bool
    made: list[State] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # a state's name, and the reason
    notes: list[str] = field(default_factory=list)

    def build(self, scenarios: dict[str, Grid], outages: list[str], band: Band, band_after: Band) -> None:
        intact = [self._intact(name, scenario, band) for name, scenario in scenarios.items()]
        self.made += intact
        for state in intact:
            for done, outage in enumerate(outages):
                report(f"Solving the flow after outage {done + 1} of {len(outages)}")
                self._add_outage(state, outage, band_after)
        if split := [state.name for state in self.made if (state.bus_node < 0).any()]:
            self._note(
                f"{counted(len(split), 'outage')} cut buses off, and the plan serves the rest of the grid: "
                f"{listing(split, 4)}. The result's `energised` shows which buses."
            )
        if self.skipped:
            reasons = listing((f"{name} ({reason})" for name, reason in self.skipped.items()), 4)
            self._note(
                f"The plan does not cover {counted(len(self.skipped), 'outage')}: {reasons}. "
                "The result's `skip_reason` lists them all."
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
                'method="ac", or polish="ac" for a placement, plans on the true ones.'
            )
        rows = pd.Index(scenario.buses.label).get_indexer(pd.Index(self.grid.buses.label))
        return self._state(name, scenario, "", scenario, scenario.buses.node[rows], band, flow if stable else None)

    def _add_outage(self, intact: State, outage: str, band: Band) -> None:
        name, scenario = outage if intact.name == BASE else f"{intact.name} {outage}", intact.scenario
        cut = without(scenario, outage)
        live = cut.energised()
        if len(cut.branches) + len(cut.generators) == len(scenario.branches) + len(scenario.generators):
            self.skipped[name] = "it is already out of service in this scenario"
            return
        if 2 * live.sum() < len(live):
            self.skipped[name] = "most of the grid loses its reference source, and the case names no other"
            return
        grid = cut if live.all() else cut.restricted(live)
        flow, stable = stable_flow(grid, [intact.start[live]], q_limits=self.q_limits)
        if not stable:
            self.skipped[name] = "the AC flow has no stable solution after it"
            return
        bus_node = intact.bus_node if live.all() else np.where(live, np.cumsum(live) - 1, -1)[intact.bus_node]
        try:
            self.made.append(self._state(name, scenario, outage, grid, bus_node, band, flow))
        except InputError as error:
            self.skipped[name] = str(error).rstrip(".")

    def _state(
        self, name: str, scenario: Grid, outage: str, grid: Grid, bus_node: Array, band: Band, flow: Flow | None
    ) -> State:
        point = flow or approximate_flow(grid)
        model = decouple(point.grid, np.angle(point.voltage) if self.network == "effective" else None)
        before = None if flow is None else flow.voltage
        return State(name, scenario, outage, bus_node, grid.regulated, band, before, point.voltage, model)
