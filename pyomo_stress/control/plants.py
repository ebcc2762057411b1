"""What the controller acts on: the linear model, the decoupled flow or the full AC flow."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import Flow, Newton, at_set_points, compensated
from pyomo_stress.physics.decoupled import high_voltage_solution
from pyomo_stress.physics.stability import is_stable, stable_flow
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System

# Newton's method stays on its branch over a small move, so the costly test of stability waits for one this large.
_MOVE = 0.01  # p.u.


class Plant(ABC):
    def __init__(self, problem: Problem, system: System) -> None:
        self.state, self.q_limits = problem.states[0], problem.q_limits
        self.load(self.state.scenario, system)

    def load(self, grid: Grid, system: System) -> None:
        """Change to other loads, given both as a grid and as the model's equations."""
        self.grid, self.system = grid, system

    @abstractmethod
    def respond(self, q: Array) -> Array | None:
        """The voltage magnitude of each node with ``q`` injected at each row, or None if the voltages collapse."""


class Linear(Plant):
    def respond(self, q: Array) -> Array | None:
        magnitude = self.state.magnitudes(-self.system.factors.solve(self.system.rows.q_load + q))
        return magnitude if magnitude.min() > 0 else None


class Decoupled(Plant):
    x: Array | None = None

    def respond(self, q: Array) -> Array | None:
        q_crit, injection, before = self.system.q_crit, self.system.rows.q_load + q, self.x
        self.x = None if before is None else high_voltage_solution(q_crit, injection, before)
        if self.x is None or np.abs(self.x - before).max() > 4 * _MOVE:
            self.x = high_voltage_solution(q_crit, injection)
        return None if self.x is None else self.state.magnitudes(self.x)


class AC(Plant):
    def __init__(self, problem: Problem, system: System) -> None:
        super().__init__(problem, system)
        self.newton, self.voltage = Newton(self.grid), at_set_points(self.grid, self.state.start)
        self.tested = np.full(len(self.voltage), np.inf)

    def respond(self, q: Array) -> Array | None:
        by_node = np.zeros(len(self.voltage))
        by_node[self.state.model.nodes] = q
        voltage = None if self.q_limits else self._followed(by_node)
        if voltage is None:
            flow, stable = stable_flow(compensated(self.grid, by_node), [self.voltage], q_limits=self.q_limits)
            if flow is None or not stable:
                return None
            voltage = self.tested = flow.voltage
        self.voltage = voltage
        return np.abs(voltage)

    def _followed(self, q: Array) -> Array | None:
        """The stable solution next to the last one, without building a grid."""
        voltage = self.newton.run(self.voltage, self.grid.injection + 1j * q)
        if voltage is not None and np.abs(voltage - self.tested).max() > _MOVE:
            if not is_stable(Flow(self.grid, voltage)):  # the Jacobian does not depend on the injections
                return None
            self.tested = voltage
        return voltage


BY_NAME: dict[str, type[Plant]] = {"ac": AC, "decoupled": Decoupled, "linear": Linear}
