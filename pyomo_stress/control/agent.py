"""One bus's controller, for users who bring their own grid simulator or communication network."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_stress.control.controller import Controller
from pyomo_stress.control.law import ROUNDS, Law
from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.model import Label
from pyomo_stress.models.decoupled.instances import row_keys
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
    """

    rounds = ROUNDS

    def __init__(self, bus: Label, neighbours: Sequence[Label], law: Law, base_mva: float, q_load_mvar: float) -> None:
        self.bus, self.neighbours, self.q_load_mvar = bus, tuple(neighbours), q_load_mvar
        self._law, self._base_mva = law, base_mva

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        algorithm: str = ALGORITHMS[0],
        *,
        sharpness: float = SHARPNESS,
        epsilon: float = EPSILON,
        step_size: float | None = None,
    ) -> dict[Label, Agent]:
        """An agent for every load bus, with a device or without, by label. The arguments are as for ``simulate``."""
        controller = Controller.of(problem, algorithm, sharpness, epsilon, step_size)
        labels, base = row_keys(problem, controller.system), problem.grid.base_mva
        agents = {}
        for row, (label, q_load) in enumerate(zip(labels, controller.system.rows.q_load.tolist(), strict=True)):
            mine = controller.knowledge.alone(row)
            neighbours = [labels[other] for other in mine.links.neighbour]
            agents[label] = cls(label, neighbours, controller.law(mine), base, q_load * base)
        return agents

    def __repr__(self) -> str:
        return f"<Agent at {self.bus}: {self.q_mvar:.3f} MVAr, neighbours {listing(self.neighbours) or 'none'}>"

    @property
    def q_mvar(self) -> float:
        """The injection that it last set."""
        return float(self._law.q[0] * self._base_mva)

    def measure(self, y_mvar: float) -> None:
        """Take the net reactive injection at the bus, load and device together."""
        if not arguments.is_number(y_mvar) or not math.isfinite(y_mvar):
            raise InputError(f"The measurement at {self.bus} must be a finite number of MVAr, not {y_mvar!r}.")
        self._law.measure(np.array([y_mvar / self._base_mva]))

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
