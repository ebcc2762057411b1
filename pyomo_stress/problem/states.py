"""Every scenario with every outage: the states that a plan must serve, and those that cannot be modelled."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import counted, listing, warn
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import Flow
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.band import Band
from pyomo_stress.problem.outages import without
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State, approximate_flow
from pyomo_stress.progress import report

ALREADY_OUT = "it is already out of service in this scenario"


@dataclass
class States:
    grid: Grid
    network: str
    q_limits: QLimits
    sites: Sites | None = None
    soft_band: bool = False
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
                f"{Advice('method', 'ac')} plans on the true ones."
            )
        rows = pd.Index(scenario.buses.label).get_indexer(pd.Index(self.grid.buses.label))
        return self._state(name, scenario, "", scenario, scenario.buses.node[rows], band, flow if stable else None)

    def _add_outage(self, intact: State, outage: str, band: Band) -> None:
        name, scenario = outage if intact.name == BASE else f"{intact.name} {outage}", intact.scenario
        cut = without(scenario, outage)
        live = cut.energised()
        if len(cut.branches) + len(cut.generators) == len(scenario.branches) + len(scenario.generators):
            self.skipped[name] = ALREADY_OUT
            return
        if 2 * live.sum() < len(live):
            self.skipped[name] = "most of the grid loses its reference source, and the case names no other"
            return
        grid = cut if live.all() else cut.restricted(live)
        flow, stable = stable_flow(grid, [intact.start[live]], q_limits=self.q_limits)
        bus_node = intact.bus_node if live.all() else np.where(live, np.cumsum(live) - 1, -1)[intact.bus_node]
        state = self._state(name, scenario, outage, grid, bus_node, band, flow if stable else None)
        self.made.append(replace(state, lost_load=float(scenario.nodes.load.real[~live].sum()), savable=stable))

    def _state(
        self, name: str, scenario: Grid, outage: str, grid: Grid, bus_node: Array, band: Band, flow: Flow | None
    ) -> State:
        point = flow or approximate_flow(grid)
        before = None if flow is None else flow.voltage
        held = None if point.grid.generators is grid.generators else point.grid.generators
        return State(name, scenario, outage, bus_node, grid.regulated, band, before, point.voltage, self.network, held)
