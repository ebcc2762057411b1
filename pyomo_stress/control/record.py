"""A trajectory as the variables of a result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_stress.control.law import ROUNDS
from pyomo_stress.control.loop import Loop
from pyomo_stress.control.trajectory import Trajectory
from pyomo_stress.grid.model import Array
from pyomo_stress.results.schema import BAND_TOLERANCE, Meanings

MEANINGS: Meanings = {
    "step": ("1", "controller step"),
    "q_mvar": ("MVAr", "injection of the device; a capacitor's or reactor's at 1 p.u."),
    "q_optimal_mvar": ("MVAr", "injection at the smooth problem's optimum"),
    "v_pu": ("p.u.", "voltage of the plant"),
    "v_model_pu": ("p.u.", "voltage by the linear model"),
    "p_load_mw": ("MW", "active load"),
    "q_load_mvar": ("MVAr", "reactive load, positive when consumed"),
    "distance_pu": ("p.u.", "largest distance of an injection from the smooth optimum; for droop and banks, from rest"),
    "band_violation_pu": ("p.u.", "largest distance of a plant voltage from its band"),
    "voltage_error_pu": ("p.u.", "largest gap between the plant's voltage and the linear model's"),
    "stress": ("1", "stress of the plant"),
    "collapse_index": ("1", "collapse index"),
    "collapse_index_optimal": ("1", "collapse index at the smooth optimum"),
    "collapse_index_lp": ("1", "collapse index at the LP optimum"),
    "lp_distance_pu": ("p.u.", "largest distance of an injection at the smooth optimum from the LP's"),
    "feasible": ("1", "whether any injections hold the band on the agents' model"),
    "v_open_pu": ("p.u.", "open-circuit voltage"),
    "v_min_pu": ("p.u.", "lower edge of the band"),
    "v_max_pu": ("p.u.", "upper edge of the band"),
    "regulated": ("1", "whether a source holds the voltage"),
    "placed": ("1", "whether the bus has a device"),
    "kind": ("1", "kind of device, empty where there is none"),
    "q_min_mvar": ("MVAr", "least injection of the device"),
    "q_max_mvar": ("MVAr", "greatest injection of the device"),
    "step_mvar": ("MVAr", "step of a device that switches"),
    "unseen": ("1", "whether the bus is a load bus without an agent"),
    "n_neighbours": ("1", "agents with which the bus's agent exchanges messages"),
    "suggested_sensor": ("1", "rank among the buses where a sensor helps, from 1; 0 elsewhere"),
    "switching_operations": ("1", "times that the device switched by one step"),
    "n_operations": ("1", "switching operations of all devices"),
    "n_messages": ("1", "messages sent"),
    "steps_outside_band": ("1", "steps at which some load bus was outside its band"),
    "worst_violation_pu": ("p.u.", "largest distance of a plant voltage from its band at any step"),
    "mean_stress": ("1", "stress of the plant, as a mean over all steps"),
    "mean_mvar": ("MVAr", "sum of the absolute injections, as a mean over all steps"),
    "band_held": ("1", "whether the plant is inside the band at the last step"),
    "settled_step": ("1", "first recorded step from which the distance stays within the tolerance"),
}


def over_steps(loop: Loop, trajectory: Trajectory, tolerance: float) -> dict[str, Any]:
    controller, records, optima = loop.controller, trajectory.records, trajectory.optima
    state, system = controller.installation.state, controller.installation.system
    grid, nodes, watched = state.scenario, state.model.nodes, state.watched
    steps = np.array([record.step for record in records])
    which = np.searchsorted([period.steps[0] for period in optima], steps, "right") - 1
    q_load = np.array([records[first].q_load for first in np.unique(which, return_index=True)[1]])

    def by_step(per_period: Iterable[Any]) -> Array:
        return np.array(list(per_period))[which]

    def deviation(q_load: Array, q: Array) -> Array:
        return -system.factors.solve((q_load + np.array([system.spread(one) for one in q])).T).T

    def collapse_index(q: Array) -> tuple[str, Array]:
        """Of one plan for each period."""
        return "step", worst(deviation(q_load, q)[:, watched])[1][which]

    def worst(per_row: Array) -> tuple[str, Array]:
        return "step", np.abs(per_row).max(axis=1, initial=0)

    def at_devices(q: Array) -> tuple[tuple[str, str], Array]:
        spread = np.zeros((len(records), len(grid.buses)))
        spread[:, controller.installation.devices.bus] = q * grid.base_mva
        return ("step", "bus"), spread

    q = np.array([record.q for record in records])
    q_optimal, q_lp = (np.array([getattr(optimum, name) for optimum in optima.values()]) for name in ("q", "q_lp"))
    unsolved = np.full(len(grid.nodes), np.nan)
    magnitude = np.array([unsolved if record.magnitude is None else record.magnitude for record in records])
    x, predicted = deviation(q_load[which], q), np.tile(np.abs(state.start), (len(records), 1))
    predicted[:, nodes] = state.model.voltage(x)
    load = by_step(period.loaded.bus_load * period.service.live[state.bus_node] * grid.base_mva for period in optima)
    violation, stress, _ = np.array(trajectory.figures)[steps].T
    restlessness = np.array([record.restlessness for record in records])
    distance = worst(q - q_optimal[which])[1] if controller.seeks_optimum else restlessness
    unsettled = np.flatnonzero(~(distance <= tolerance))
    settled = unsettled[-1] + 1 if len(unsettled) else 0
    return {
        "q_mvar": at_devices(q),
        "q_optimal_mvar": at_devices(q_optimal[which]),
        "v_pu": (("step", "bus"), magnitude[:, state.bus_node]),
        "v_model_pu": (("step", "bus"), predicted[:, state.bus_node]),
        "p_load_mw": (("step", "bus"), load.real.copy()),
        "q_load_mvar": (("step", "bus"), load.imag.copy()),
        "distance_pu": ("step", distance),
        "band_violation_pu": ("step", violation),
        "voltage_error_pu": ("step", np.fmax.reduce(np.abs(magnitude - predicted)[:, state.bus_node], axis=1)),
        "stress": ("step", stress),
        "collapse_index": worst(x[:, watched]),
        "collapse_index_optimal": collapse_index(q_optimal),
        "collapse_index_lp": collapse_index(q_lp),
        "lp_distance_pu": worst((q_optimal - q_lp)[which]),
        "feasible": ("step", by_step(optimum.feasible for optimum in optima.values())),
        "band_held": bool(violation[-1] <= BAND_TOLERANCE),
        "settled_step": float(steps[settled]) if settled < len(records) else np.nan,
        "n_operations": int(loop.law.switchgear.operations.sum()),
        "n_messages": ROUNDS * len(controller.knowledge.links) * len(trajectory.figures),
        **trajectory.tallies(grid.base_mva),
    }


def over_buses(loop: Loop, suggested: Array) -> dict[str, Any]:
    """``suggested`` holds the rows where a sensor helps."""
    controller, installation = loop.controller, loop.controller.installation
    state, devices, base = installation.state, installation.devices, installation.problem.grid.base_mva
    regulated, neighbours = state.regulated[state.bus_node], np.zeros(len(installation.system.rows) + 1, dtype=int)
    neighbours[controller.rows] = np.bincount(controller.knowledge.links.agent, minlength=len(controller.rows))

    def at(buses: Array, values: Array) -> Array:
        spread = np.zeros(len(state.bus_node), dtype=values.dtype)
        spread[buses] = values
        return spread

    variables = {
        "v_open_pu": state.by_bus(state.magnitudes(np.zeros(len(state.model.nodes)))),
        "v_min_pu": state.band.v_min.copy(),
        "v_max_pu": state.band.v_max.copy(),
        "regulated": regulated,
        "placed": at(devices.bus, np.ones(len(devices), dtype=bool)),
        "kind": at(devices.bus, devices.kind.astype(str)).astype(object),
        "q_min_mvar": at(devices.bus, devices.q_min * base),
        "q_max_mvar": at(devices.bus, devices.q_max * base),
        "step_mvar": at(devices.bus, devices.step * base),
        "switching_operations": at(devices.bus, loop.law.switchgear.operations),
        "unseen": ~regulated & ~controller.layout.seen[state.bus_row],
        "n_neighbours": neighbours[state.bus_row],
        "suggested_sensor": at(installation.system.rows.bus[suggested], np.arange(1, len(suggested) + 1)),
    }
    return {name: ("bus", values) for name, values in variables.items()}
