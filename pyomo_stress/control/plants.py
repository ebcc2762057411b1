"""What the controller acts on: the linear model, the decoupled flow or the full AC flow."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_stress.control.events import Service
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.periods import Period
from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, Newton, at_set_points, compensated
from pyomo_stress.physics.decoupled import factorise, high_voltage_solution
from pyomo_stress.physics.stability import is_stable, stable_flow

# Newton's method stays on its branch over a small move, so the costly test of stability waits for one this large.
_MOVE = 0.01  # p.u.


class Plant(ABC):
    """Its voltages are per node of the intact grid, and NaN where a trip has cut the node off."""

    def __init__(self, installation: Installation) -> None:
        self.intact, self.devices = installation.state, installation.devices
        self.q_limits = installation.problem.q_limits
        self.service: Service | None = None

    def load(self, period: Period) -> None:
        service = period.service
        self.grid, self.live, self.working = service.cut(period.loaded), service.live, service.working
        if self.service is None or service.state is not self.service.state:
            self.state = service.state
            self.node = self.state.bus_node[self.devices.bus].clip(0)  # a device that is cut off is not working
            self._connect()
        self.service = service
        injection = np.zeros(len(self.live))
        injection[self.live] = self.grid.injection.imag
        model = self.intact.model
        change = (injection - self.intact.scenario.injection.imag)[model.nodes]
        self.q_load = np.where(self.live[model.nodes], model.q_load + change, 0)  # at the rows of the intact grid

    def respond(self, outputs: Array) -> Array | None:
        """The voltage magnitudes with the devices set to ``outputs``, or None if the voltages collapse."""
        solved = self._solve(outputs * self.working)
        if solved is None or len(solved) == len(self.live):
            return solved
        magnitude = np.full(len(self.live), np.nan)
        magnitude[self.live] = solved
        return magnitude

    def delivered(self, outputs: Array) -> Array:
        """What each device injects."""
        return outputs * self.working

    def by_node(self, per_device: Array) -> Array:
        return np.bincount(self.node, per_device, len(self.grid.nodes))

    @abstractmethod
    def _connect(self) -> None:
        """Set up for another network."""

    @abstractmethod
    def _solve(self, q: Array) -> Array | None:
        """The voltage magnitudes of the live nodes."""


class Linear(Plant):
    def _connect(self) -> None:
        self.factors = factorise(self.state.model.q_crit)

    def _injection(self, q: Array) -> Array:
        model = self.state.model
        return (
            model.q_load + (self.by_node(q) + (self.state.scenario.nodes.load - self.grid.nodes.load).imag)[model.nodes]
        )

    def _solve(self, q: Array) -> Array | None:
        magnitude = self.state.magnitudes(-self.factors.solve(self._injection(q)))
        return magnitude if magnitude.min() > 0 else None


class Decoupled(Linear):
    def _connect(self) -> None:
        self.x: Array | None = None

    def _solve(self, q: Array) -> Array | None:
        q_crit, injection, before = self.state.model.q_crit, self._injection(q), self.x
        self.x = None if before is None else high_voltage_solution(q_crit, injection, before)
        if self.x is None or np.abs(self.x - before).max() > 4 * _MOVE:
            self.x = high_voltage_solution(q_crit, injection)
        return None if self.x is None else self.state.magnitudes(self.x)


class AC(Plant):
    """Here a capacitor or a reactor is a susceptance, whose output goes with the square of its voltage."""

    def _connect(self) -> None:
        self.voltage, self.shunt = at_set_points(self.grid, self.state.start), self.devices.shunt
        self._switch(np.zeros(len(self.voltage)))

    def _switch(self, susceptance: Array) -> None:
        self.susceptance, self.network = susceptance, compensated(self.grid, 0 * susceptance, susceptance)
        self.newton, self.tested = Newton(self.network), np.full(len(susceptance), np.inf)

    def delivered(self, outputs: Array) -> Array:
        return outputs * self.working * np.where(self.shunt, np.abs(self.voltage[self.node]) ** 2, 1)

    def _solve(self, q: Array) -> Array | None:
        constant, susceptance = self.by_node(q * ~self.shunt), self.by_node(q * self.shunt)
        if (susceptance != self.susceptance).any():
            self._switch(susceptance)
        voltage = None if self.q_limits else self._followed(constant)
        if voltage is None:
            grid = compensated(self.grid, constant, susceptance)
            flow, stable = stable_flow(grid, [self.voltage], q_limits=self.q_limits)
            if flow is None or not stable:
                return None
            voltage = self.tested = flow.voltage
        self.voltage = voltage
        return np.abs(voltage)

    def _followed(self, q: Array) -> Array | None:
        """The stable solution next to the last one, without building a grid."""
        voltage = self.newton.run(self.voltage, self.grid.injection + 1j * q)
        if voltage is not None and np.abs(voltage - self.tested).max() > _MOVE:
            if not is_stable(Flow(self.network, voltage)):  # the Jacobian does not depend on the injections
                return None
            self.tested = voltage
        return voltage


BY_NAME: dict[str, type[Plant]] = {"ac": AC, "decoupled": Decoupled, "linear": Linear}
