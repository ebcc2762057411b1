"""A finished plan, put back into a grid for ``margin`` and ``assess``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyomo_stress.errors import InputError, listing, suggestion
from pyomo_stress.files.text import plain
from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import angles_at, compensated, dc_angles
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.state import State
from pyomo_stress.results.writeback import plan_devices, rows_in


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
    if plan.attrs.get("case_hash", grid.fingerprint) != grid.fingerprint:
        origin = plain(plan.attrs.get("case", "another grid"))
        if origin != plain(grid.name):
            raise InputError(
                f"The plan was made for {origin}, not for {grid.name}. If that is the same grid with other data, "
                "pass plan.drop_attrs()."
            )
        if len(unknown := grid.buses.label[~pd.Index(grid.buses.label).isin(plan["bus"].values)]):
            raise InputError(f"The plan was made for another grid: it lacks {buses_named(unknown)} of {grid.name}.")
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
    """The name meant, by default the first. A load factor stands for the scenario that is named after it."""
    if scenario is None:
        return names[0]
    if getattr(scenario, "shape", None) == ():  # taken from a result
        scenario = np.asarray(scenario).item()
    name = f"{scenario:.12g}" if arguments.is_number(scenario) else scenario
    if not isinstance(name, str) or name not in names:
        known = f"{owner} has {listing(map(plain, names))}" if names else f"{owner} has no scenarios"
        raise InputError(f"Unknown scenario {scenario!r}: {known}.{suggestion(name, names)}")
    return name


def states_meant(problem: Problem, plan: xr.Dataset | None, scenario: Any) -> list[State]:
    """The one state that is named, or to which the plan was cut down; otherwise all of them."""
    if not problem.has_scenarios and (planned := plan_scenarios(plan)) and BASE not in planned:
        raise InputError(
            f"The plan is for the scenarios {listing(map(plain, planned))}, and this problem has none. "
            "Pass the Problem that the plan was made for."
        )
    if scenario is None and plan is not None and "scenario" in plan.coords and "scenario" not in plan.dims:
        scenario = plan["scenario"]
    if scenario is None:
        return list(problem.states)
    names = [state.name for state in problem.states]
    if isinstance(scenario, str) and scenario in problem.skipped:
        raise InputError(f"The problem leaves out the outage {scenario}: {problem.skipped[scenario]}.")
    return [problem.states[names.index(scenario_among(scenario, names, "the problem"))]]
