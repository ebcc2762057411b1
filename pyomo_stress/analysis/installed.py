"""A finished plan, put back into a grid for ``margin`` and ``assess``."""

from __future__ import annotations

import json
import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.errors import InputError, counted, listing, suggestion, warn
from pyomo_stress.files.text import plain
from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import angles_at, compensated, dc_angles
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.writeback import is_the_case, missing_load_factor, numbering_hint, plan_devices, rows_in


@dataclass(frozen=True, eq=False)
class Installed:
    """One figure for each bus of the grid that the plan was checked against, in per unit."""

    q: Array  # a shunt's at 1 p.u.
    shunt: Array
    v_expected: Array  # the plan's own AC voltages, NaN without them

    def into(self, grid: Grid, bus_node: Array) -> Grid:
        constant, susceptance = (
            np.bincount(bus_node[chosen], weights=self.q[chosen], minlength=len(grid.nodes))
            for chosen in ((bus_node >= 0) & ~self.shunt, (bus_node >= 0) & self.shunt)
        )
        return compensated(grid, constant, susceptance)

    def starts(self, grid: Grid, bus_node: Array) -> list[Array]:
        """A first guess at the plan's own solution, which may be out of Newton's reach from the grid's."""
        known = (bus_node >= 0) & np.isfinite(self.v_expected)
        if not known.any():
            return []
        magnitude = np.abs(grid.nodes.v_start)
        magnitude[bus_node[known]] = self.v_expected[known]
        angle = angles_at(grid, magnitude, dc_angles(grid))
        return [] if angle is None else [magnitude * np.exp(1j * angle)]


def check_plan(grid: Grid, plan: Any) -> None:
    """Refuse what is no single plan, or was made for another grid. The same grid with other data gets a warning."""
    devices = plan_devices(plan, None)
    if plan.attrs.get("result") == "assessment":  # it has q_mvar too, but not the kinds of the devices
        raise InputError("A plan is the Dataset that solve or place returns, not an assessment.")
    if plan.attrs.get("case_hash", grid.fingerprint) != grid.fingerprint and not missing_load_factor(grid, plan):
        origin = plain(plan.attrs.get("case", "another grid"))
        if len(unknown := grid.buses.label[~pd.Index(grid.buses.label).isin(plan["bus"].values)]):
            raise InputError(
                f"The plan was made for {origin}, and lacks {buses_named(unknown)} of this {grid.name}."
                + numbering_hint(grid, plan)
            )
        if origin != plain(grid.name):
            remedy = (
                " If that is the same grid with other data, name its file after the first, or in Python pass "
                "plan.drop_attrs()."
            )
            could_be = plan.sizes["bus"] <= len(grid.buses) + len(grid.left_out)
            raise InputError(f"The plan was made for {origin}, not for {grid.name}.{remedy * could_be}")
    rows_in(grid, plan, devices)


def installed(grid: Grid, plan: xr.Dataset, scenario: str | None) -> Installed:
    """The settings of a plan that ``check_plan`` has passed. One without scenarios serves them all."""
    if "scenario" in plan.dims:
        plan = plan.sel(scenario=scenario_among(scenario, plan_scenarios(plan), "the plan"))
    devices, labels = plan_devices(plan, None), pd.Index(grid.buses.label)
    q, shunt, rows = np.zeros(len(labels)), np.zeros(len(labels), dtype=bool), labels.get_indexer(pd.Index(devices.bus))
    q[rows], shunt[rows] = devices.q_mvar / grid.base_mva, devices.is_shunt
    voltage = plan["v_ac_pu"].to_series().reindex(labels).to_numpy(float) if "v_ac_pu" in plan else q * np.nan
    return Installed(q, shunt, voltage)


def plan_scenarios(plan: xr.Dataset | None) -> list[str]:
    if plan is None or "scenario" not in plan.coords:
        return []
    return np.atleast_1d(plan["scenario"].values).tolist()


def scenario_among(scenario: Any, names: list[str], owner: str) -> str:
    """The name meant. A load factor stands for the scenario that is named after it."""
    if getattr(scenario, "shape", None) == ():  # taken from a result
        scenario = np.asarray(scenario).item()
    name = f"{scenario:.12g}" if arguments.is_number(scenario) else scenario
    if not isinstance(name, str) or name not in names:
        known = f"{owner} has {listing(map(plain, names))}" if names else f"{owner} has no scenarios"
        raise InputError(f"Unknown scenario {scenario!r}: {known}.{suggestion(name, names)}")
    return name


def chosen_scenario(plan: xr.Dataset | None, scenario: Any) -> Any:
    """The one that is named, or to which the plan was cut down."""
    if scenario is None and plan is not None and "scenario" in plan.coords and "scenario" not in plan.dims:
        return plan["scenario"]
    return scenario


def check_covers_the_case(plan: xr.Dataset | None) -> None:
    """For a grid without scenarios, which must not get the settings that were made for other loads."""
    planned = plan_scenarios(plan)
    if plan is not None and planned and not any(is_the_case(plan, name) for name in planned):
        raise InputError(
            f"The plan's settings are for the states {listing(map(plain, planned), 4)}, and no scenarios are given. "
            + how_to_give_states(plan)
        )


def how_to_give_states(plan: xr.Dataset) -> str:
    """The flags have their values where the plan's attributes can tell them."""
    factors, outages = _recorded(plan, "scenarios"), _recorded(plan, "contingencies")
    flags = []
    if factors:
        # Scenarios from a table may be called 1 and 2 as well, hence "such as" below.
        flags.append(f"--scenarios {','.join(factors) if all(map(_is_factor, factors)) else 'FILE'}")
    if outages:
        flags.append(f"--contingencies {shlex.quote(','.join(outages)) if len(outages) <= 8 else 'LIST'}")
    if flags and plan.attrs.get("q_limits"):  # it decides which outages have a flow
        flags.append("--q-limits")
    given = f"flags such as {plain(' '.join(flags))}" if flags else "--scenarios and --contingencies"
    return f"Give the states that the plan was made for: with {given}, or in Python with its Problem."


def _recorded(plan: xr.Dataset, name: str) -> list[str]:
    text = str(plan.attrs.get(name, "none"))
    if text == "none" or "study" in plan.attrs:  # each case of a study may have had its own
        return []
    try:
        items = json.loads(text) if text.startswith("[") else [text]
    except ValueError:
        return []
    return [
        ("-" if str(item[0]).isdecimal() else ":").join(map(str, item))
        if item and isinstance(item, list)
        else str(item)
        for item in items
    ]


def _is_factor(name: str) -> bool:
    return name.replace(".", "", 1).isdecimal()


def state_meant(problem: Problem, plan: xr.Dataset | None, scenario: Any) -> State:
    """The state that is chosen, and else the one with the greatest collapse index under the plan."""
    if not problem.has_scenarios:
        check_covers_the_case(plan)
    if (scenario := chosen_scenario(plan, scenario)) is not None:
        if isinstance(scenario, str) and scenario in problem.skipped:
            raise InputError(f"The problem leaves out the outage {scenario}: {problem.skipped[scenario]}.")
        names = [state.name for state in problem.states]
        return problem.states[names.index(scenario_among(scenario, names, "the problem"))]
    if plan is None:
        return max(problem.states, key=lambda state: collapse_index(state, None))
    return max(
        _covered(problem, plan), key=lambda state: collapse_index(state, installed(problem.grid, plan, state.name))
    )


def _covered(problem: Problem, plan: xr.Dataset) -> list[State]:
    planned = set(plan_scenarios(plan))
    others = [plain(state.name) for state in problem.states if planned and state.name not in planned]
    if len(others) == len(problem.states):
        raise InputError(f"The plan has no settings for {listing(others, 4)}. {how_to_give_states(plan)}")
    if others:
        warn(f"Left out {counted(len(others), 'state')} for which the plan has no settings: {listing(others, 4)}.")
    return [state for state in problem.states if not planned or state.name in planned]


def by_row(state: State, per_bus: Array) -> Array:
    row = state.bus_row
    return np.bincount(row[row >= 0], weights=per_bus[row >= 0], minlength=len(state.model.nodes))


def collapse_index(state: State, devices: Installed | None) -> float:
    return state.largest(state.model.linear(0.0 if devices is None else by_row(state, devices.q)))
