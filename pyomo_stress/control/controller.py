"""The Controller: where the agents are and what they know. From it the law of all agents, or of one, is made."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.control.accelerated import Accelerated, AcceleratedOnVoltages
from pyomo_stress.control.choices import AGENTS, NEIGHBOURS, SUGGESTED
from pyomo_stress.control.droop import Droop, steady_pace
from pyomo_stress.control.dual_ascent import DualAscent, safe_step_size
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import Law
from pyomo_stress.control.reduction import reduced
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.errors import InputError, one_of, raise_together
from pyomo_stress.files.tables import Column, read_table
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Array, Label
from pyomo_stress.problem import arguments
from pyomo_stress.problem.system import System

_LAWS: dict[str, type[Law]] = {"accelerated": Accelerated, "dual-ascent": DualAscent, "droop": Droop}


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the agents are."""

    seen: Array  # for each row of the installation's system, whether it has an agent
    neighbours: int | None  # the most that an agent has; None for the whole network as it is
    suggested: bool = False  # the sensors that help are still to be added

    @classmethod
    def checked(cls, installation: Installation, tuning: Tuning, agents: str, sensors: Any, neighbours: Any) -> Layout:
        at_devices = np.isin(np.arange(len(installation.system.rows)), installation.system.injections.row)
        talks, agents = tuning.algorithm != "droop", one_of("agents", agents, AGENTS)
        for name, given in (("sensors", sensors), ("neighbours", neighbours)):
            if given is not None and not talks:
                raise InputError(f"{Advice('algorithm', 'droop')} sends no messages, so it takes no {Advice(name)}.")
            if given is not None and agents == "all":
                raise InputError(f"{Advice(name)} belongs to {Advice('agents', 'devices')}.")
        if not talks or agents == "all":
            return cls(at_devices | talks, None)
        if (most := NEIGHBOURS if neighbours is None else arguments.count("neighbours", neighbours)) < 2:
            raise InputError(f"{Advice('neighbours')} must be at least 2, or the agents cannot be linked.")
        if isinstance(sensors, str) and sensors == SUGGESTED:
            return cls(at_devices, most, suggested=True)
        return cls(at_devices, most).with_sensors(_sensor_rows(installation, sensors))

    def with_sensors(self, rows: Array) -> Layout:
        return Layout(self.seen | np.isin(np.arange(len(self.seen)), rows), self.neighbours)


def _sensor_rows(installation: Installation, sensors: Any) -> Array:
    if arguments.is_table(sensors):
        table = read_table(sensors, [Column("bus", "bus", required=True)])
        raise_together(table.where, table.faults)
        sensors = table.columns["bus"]
    if sensors is not None and not isinstance(sensors, Iterable):
        raise InputError(f"{Advice('sensors')} must be a list of buses, a table or {SUGGESTED!r}, not {sensors!r}.")
    grid, state = installation.problem.grid, installation.state
    buses, faults = find_buses(grid, [] if sensors is None else getattr(sensors, "values", sensors))
    raise_together("sensors", list(faults.values()))
    held = grid.buses.label[buses[state.regulated[state.bus_node[buses]]]]
    raise_together("sensors", [f"a source regulates bus {label}, so no agent can be there" for label in held])
    return state.bus_row[buses]


@dataclass(frozen=True, eq=False)
class Controller:
    installation: Installation
    tuning: Tuning
    layout: Layout
    system: System  # the agents' model
    rows: Array  # for each of its rows, that of the installation's system
    knowledge: Knowledge

    @classmethod
    def of(cls, installation: Installation, tuning: Tuning, layout: Layout) -> Controller:
        system = whole = installation.system
        rows, start = np.arange(len(whole.rows)), installation.start
        if tuning.algorithm == "droop":
            knowledge = Knowledge.of(whole, start, droop_pace=steady_pace(whole, tuning.droop_curve)).unlinked()
        elif layout.neighbours is None:
            knowledge = Knowledge.of(whole, start)
        else:
            system, rows = reduced(whole, layout.seen, layout.neighbours), rows[layout.seen]
            knowledge = Knowledge.of(system, start, unseen_load=system.rows.q_load - whole.rows.q_load[rows])
        tuning = replace(tuning, among_banks=bool(system.step.any()))
        if tuning.algorithm == "dual-ascent" and tuning.step_size is None:
            tuning = replace(tuning, step_size=safe_step_size(system.q_crit, knowledge.own.watched, tuning.cost))
        return cls(installation, tuning, layout, system, rows, knowledge)

    @property
    def nodes(self) -> Array:
        return self.installation.state.model.nodes[self.rows]

    @property
    def sensors(self) -> list[Label]:
        """The buses that were given an agent for its measurement alone."""
        system, labels = self.installation.system, self.installation.problem.grid.buses.label
        rows = np.setdiff1d(self.rows, system.injections.row)
        return [] if self.layout.neighbours is None else labels[system.rows.bus[rows]].tolist()

    @property
    def seeks_optimum(self) -> bool:
        """Whether the devices come to rest at the central optimum, which droop and banks do not."""
        return self.tuning.algorithm != "droop" and not self.tuning.among_banks

    def law(self, knowledge: Knowledge) -> Law:
        if self.tuning.algorithm == "accelerated" and self.tuning.by_voltage:
            return AcceleratedOnVoltages(knowledge, self.tuning)
        return _LAWS[self.tuning.algorithm](knowledge, self.tuning)
