"""A trajectory as the variables of a result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_stress.control.loop import Trajectory
from pyomo_stress.grid.model import Array
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.results.schema import BAND_TOLERANCE, Meanings

MEANINGS: Meanings = {
    "step": ("1", "controller step"),
    "q_mvar": ("MVAr", "injection of the device"),
    "q_optimal_mvar": ("MVAr", "injection at the smooth problem's optimum"),
    "v_pu": ("p.u.", "voltage of the plant"),
    "v_model_pu": ("p.u.", "voltage by the linear model"),
    "p_load_mw": ("MW", "active load"),
    "q_load_mvar": ("MVAr", "reactive load, positive when consumed"),
    "distance_pu": ("p.u.", "largest distance of an injection from the smooth optimum"),
    "band_violation_pu": ("p.u.", "largest distance of a plant voltage from its band"),
    "voltage_error_pu": ("p.u.", "largest gap between the plant's voltage and the linear model's"),
    "stress": ("1", "stress of the plant"),
    "collapse_index": ("1", "collapse index"),
    "collapse_index_optimal": ("1", "collapse index at the smooth optimum"),
    "collapse_index_lp": ("1", "collapse index at the LP optimum"),
    "lp_distance_pu": ("p.u.", "largest distance of an injection at the smooth optimum from the LP's"),
    "feasible": ("1", "whether any injections hold the band on the linear model"),
    "v_open_pu": ("p.u.", "open-circuit voltage"),
    "v_min_pu": ("p.u.", "lower edge of the band"),
    "v_max_pu": ("p.u.", "upper edge of the band"),
    "regulated": ("1", "whether a source holds the voltage"),
    "placed": ("1", "whether the bus has a device"),
    "q_min_mvar": ("MVAr", "least injection of the device"),
    "q_max_mvar": ("MVAr", "greatest injection of the device"),
    "band_held": ("1", "whether the plant is inside the band at the last step"),
    "settled_step": ("1", "first recorded step from which the injections stay within the tolerance of the optimum"),
}


def over_steps(problem: Problem, system: System, trajectory: Trajectory, tolerance: float) -> dict[str, Any]:
    state, grid, records = problem.states[0], problem.grid, trajectory.records
    nodes, watched, devices = state.model.nodes, state.watched, system.injections.row
    periods = list(dict.fromkeys(record.period for record in records))
    which = np.searchsorted([period.steps[0] for period in periods], [record.step for record in records], "right") - 1

    def by_step(per_period: Iterable[Any]) -> Array:
        return np.array(list(per_period))[which]

    def deviation(q_load: Array, q: Array) -> Array:
        return -system.factors.solve((q_load + q).T).T

    def collapse_index(q: Array) -> tuple[str, Array]:
        """Of one plan for each period."""
        return "step", worst(deviation(q_load, q)[:, watched])[1][which]

    def worst(per_row: Array) -> tuple[str, Array]:
        return "step", np.abs(per_row).max(axis=1, initial=0)

    def at_devices(q: Array) -> tuple[tuple[str, str], Array]:
        spread = np.zeros((len(records), len(grid.buses)))
        spread[:, system.rows.bus[devices]] = q[:, devices] * grid.base_mva
        return ("step", "bus"), spread

    q, q_load = np.array([record.q for record in records]), np.array([p.system.rows.q_load for p in periods])
    q_optimal, q_lp = (np.array([getattr(period.optimum, name) for period in periods]) for name in ("q", "q_lp"))
    unsolved = np.full(len(grid.nodes), np.nan)
    magnitude = np.array([unsolved if record.magnitude is None else record.magnitude for record in records])
    x, predicted = deviation(q_load[which], q), np.tile(np.abs(state.start), (len(records), 1))
    predicted[:, nodes] = state.model.voltage(x)
    # Buses that share a node share its load, which the first of them shows.
    speaks = grid.first_bus[grid.buses.node] == np.arange(len(grid.buses))
    load = by_step(period.load[grid.buses.node] * speaks * grid.base_mva for period in periods)
    distance, violation = worst((q - q_optimal[which])[:, devices]), worst(state.violation(magnitude))
    unsettled = np.flatnonzero(~(distance[1] <= tolerance))
    settled = unsettled[-1] + 1 if len(unsettled) else 0
    return {
        "q_mvar": at_devices(q),
        "q_optimal_mvar": at_devices(q_optimal[which]),
        "v_pu": (("step", "bus"), magnitude[:, state.bus_node]),
        "v_model_pu": (("step", "bus"), predicted[:, state.bus_node]),
        "p_load_mw": (("step", "bus"), load.real.copy()),
        "q_load_mvar": (("step", "bus"), load.imag.copy()),
        "distance_pu": distance,
        "band_violation_pu": violation,
        "voltage_error_pu": worst((magnitude - predicted)[:, state.bus_node]),
        "stress": worst(state.model.deviation_at(magnitude[:, nodes])[:, watched] / 4),
        "collapse_index": worst(x[:, watched]),
        "collapse_index_optimal": collapse_index(q_optimal),
        "collapse_index_lp": collapse_index(q_lp),
        "lp_distance_pu": worst((q_optimal - q_lp)[:, devices][which]),
        "feasible": ("step", by_step(period.optimum.feasible for period in periods)),
        "band_held": bool(violation[1][-1] <= BAND_TOLERANCE),
        "settled_step": float(records[settled].step) if settled < len(records) else np.nan,
    }


def over_buses(problem: Problem) -> dict[str, Any]:
    state, sites, base = problem.states[0], problem.sites, problem.grid.base_mva

    def at_sites(values: Array) -> Array:
        spread = np.zeros(len(state.bus_node), dtype=values.dtype)
        spread[sites.bus] = values
        return spread

    variables = {
        "v_open_pu": state.by_bus(state.magnitudes(np.zeros(len(state.model.nodes)))),
        "v_min_pu": state.band.v_min.copy(),
        "v_max_pu": state.band.v_max.copy(),
        "regulated": state.regulated[state.bus_node],
        "placed": at_sites(np.ones(len(sites), dtype=bool)),
        "q_min_mvar": at_sites(sites.q_min * base),
        "q_max_mvar": at_sites(sites.q_max * base),
    }
    return {name: ("bus", values) for name, values in variables.items()}
