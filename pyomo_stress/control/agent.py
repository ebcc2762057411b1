"""One bus's controller, for users who bring their own grid simulator or communication network."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_stress.control import plants
from pyomo_stress.control.choices import AGENTS, DEAD_BAND, MEASURES, SWITCH_DELAY
from pyomo_stress.control.controller import Controller, Layout
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.law import ROUNDS, Law
from pyomo_stress.control.periods import periods_of
from pyomo_stress.control.sensors import suggest_sensors
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.model import Label
from pyomo_stress.options import ALGORITHMS, EPSILON, SHARPNESS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem


class Agent:
    """It holds its own row and column of Q_crit and its own limits, and learns all else from its neighbours.

    Make agents with ``Agent.for_problem``. In each step call ``measure``, then ``Agent.rounds`` times ``send`` and
    ``receive``, then ``act``.

    Attributes:
        bus: Its label. A node that is no bus, such as a transformer's star point, has a name instead.
        neighbours: The agents that it exchanges messages with.
        q_load_mvar: Its bus's net reactive injection in the problem, without a device. A load is negative.
        devices: The buses of the devices that it sets: its own, and any that closed switches join to it.

    Examples:
        >>> import pyomo_stress as ps
        >>> agent = ps.Agent.for_problem(ps.Problem("case9", capacity_mvar=10), "droop")[5]
        >>> for _ in range(100):
        ...     agent.measure(v_pu=0.95)
        ...     q_mvar = agent.act()
        >>> round(q_mvar, 3)
        5.0
    """

    rounds = ROUNDS

    def __init__(
        self,
        bus: Label,
        neighbours: Sequence[Label],
        law: Law,
        base_mva: float,
        q_load_mvar: float,
        devices: Sequence[Label] = (),
    ) -> None:
        self.bus, self.neighbours, self.q_load_mvar, self.devices = bus, tuple(neighbours), q_load_mvar, tuple(devices)
        self._law, self._base_mva = law, base_mva

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        algorithm: str = ALGORITHMS[0],
        *,
        plan: Any = None,
        measure: str = MEASURES[0],
        agents: str = AGENTS[0],
        sensors: Any = None,
        neighbours: int | None = None,
        dead_band: float = DEAD_BAND,
        switch_delay: int = SWITCH_DELAY,
        droop_curve: Sequence[float] | None = None,
        sharpness: float = SHARPNESS,
        epsilon: float = EPSILON,
        step_size: float | None = None,
    ) -> dict[Label, Agent]:
        """The agents that ``simulate`` would run with these arguments, by label.

        ``sensors="suggested"`` takes those that help on the AC plant at the case's own loads.
        """
        installation, cost = Installation.of(problem, plan), Cost.checked(sharpness, epsilon)
        tuning = Tuning.checked(algorithm, measure, cost, step_size, dead_band, switch_delay, droop_curve)
        layout = Layout.checked(installation, tuning, agents, sensors, neighbours)
        if layout.suggested:
            as_it_is = periods_of(installation, iter(()), [], 1)
            layout = layout.with_sensors(suggest_sensors(installation, tuning, layout, plants.AC, as_it_is).rows)
        controller = Controller.of(installation, tuning, layout)
        rows, buses, base = installation.system.rows, problem.grid.buses.label.tolist(), problem.grid.base_mva
        labels = [buses[rows.bus[row]] if rows.bus[row] >= 0 else f"internal node {row}" for row in controller.rows]
        made, sites = {}, installation.devices.label
        for agent in np.flatnonzero(layout.seen[controller.rows]).tolist():
            mine, row = controller.knowledge.alone(agent), controller.rows[agent]
            others, devices = [labels[other] for other in mine.links.neighbour], controller.knowledge.devices.agent
            own = controller.law(mine), base, float(rows.q_load[row] * base), sites[devices == agent].tolist()
            made[labels[agent]] = cls(labels[agent], others, *own)
        return made

    def __repr__(self) -> str:
        return f"<Agent at {self.bus}: {self.q_mvar:.3f} MVAr, neighbours {listing(self.neighbours) or 'none'}>"

    @property
    def q_mvar(self) -> float:
        """The injection that it last set. A capacitor's or reactor's is that at 1 p.u."""
        return float(self._law.q[0] * self._base_mva)

    @property
    def outputs_mvar(self) -> dict[Label, float]:
        """``q_mvar``, as shared among its ``devices``."""
        return dict(zip(self.devices, (self._law.switchgear.outputs * self._base_mva).tolist(), strict=True))

    @property
    def switching_operations(self) -> int:
        """How often its devices have switched by one step."""
        return int(self._law.switchgear.operations.sum())

    @property
    def measures(self) -> str | None:
        """``"injection"`` or ``"voltage"``. None if it has no use for a voltage, as at a node that is no bus."""
        law = self._law
        return None if law.tuning.by_voltage and not law.knowledge.own.watched[0] else law.tuning.measure

    def measure(self, y_mvar: float | None = None, *, v_pu: float | None = None) -> None:
        """Take the one that it ``measures``.

        Args:
            y_mvar: The net reactive injection at the bus, load and device together.
            v_pu: The voltage magnitude, or 0 if the bus is cut off. An agent that measures nothing needs none.
        """
        if self._law.tuning.by_voltage:
            if y_mvar is not None:
                raise InputError(f"The agent at {self.bus} measures its voltage: call measure(v_pu=...).")
            reading = 0.0 if v_pu is None and self.measures is None else v_pu
            if reading is None or not arguments.is_number(reading) or not 0 <= reading < 10:
                raise InputError(f"The measurement at {self.bus} must be a voltage in p.u., not {v_pu!r}.")
        else:
            if v_pu is not None:
                raise InputError(f'The agent at {self.bus} measures its injection. Make it with measure="voltage".')
            if y_mvar is None or not arguments.is_number(y_mvar) or not math.isfinite(y_mvar):
                raise InputError(f"The measurement at {self.bus} must be a finite number of MVAr, not {y_mvar!r}.")
            reading = y_mvar / self._base_mva
        self._law.measure(np.array([reading]))

    def send(self) -> dict[Label, tuple[float, ...]]:
        """This round's message to each neighbour."""
        return dict(zip(self.neighbours, map(tuple, self._law.send().T.tolist()), strict=True))

    def receive(self, messages: Mapping[Label, Sequence[float]]) -> None:
        """End a round with the messages that came, by sender. Leave out those that did not."""
        if strangers := [sender for sender in messages if sender not in self.neighbours]:
            raise InputError(f"The agent at {self.bus} got messages from {listing(strangers)}, not its neighbours.")
        columns = np.zeros_like(self._law.send())
        for link, sender in enumerate(self.neighbours):
            if sender in messages:
                message = np.asarray(messages[sender])
                if message.shape != (len(columns),) or message.dtype.kind not in "fi" or not np.isfinite(message).all():
                    raise InputError(f"The message from {sender} to {self.bus} must be {len(columns)} finite numbers.")
                columns[:, link] = message
        self._law.receive(columns, np.array([sender in messages for sender in self.neighbours], dtype=bool))

    def act(self) -> float:
        """End a step. Returns the MVAr to inject, within the device's limits."""
        self._law.act()
        return self.q_mvar
