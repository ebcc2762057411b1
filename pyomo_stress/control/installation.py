"""What the controller is given to run: one grid, and the devices of a problem or of a plan."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.analysis.installed import check_plan, supports
from pyomo_stress.errors import InputError, listing, raise_together
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.rescue import supported
from pyomo_stress.problem.sites import Sites, whole_steps
from pyomo_stress.problem.state import State, approximate_flow
from pyomo_stress.problem.system import Injections, System, system_of
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.writeback import is_the_case


@dataclass(frozen=True, eq=False)
class Installation:
    problem: Problem
    state: State  # intact, at the case's own loads, and with a plan's set points, taps and shunts
    system: System  # its injections are the devices
    start: Array  # each device's first output
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, plan: Any) -> Installation:
        problem, notes = as_problem(problem), []
        if plan is None:
            _refuse_what_needs_a_plan(problem)
            state, sites, start = problem.states[0], problem.sites, np.zeros(len(problem.sites))
        else:
            check_plan(problem.grid, plan := as_plan(plan))
            state, sites, start = _planned(problem, plan)
            if problem.needs_ac or plan.attrs.get("objective") in ("margin", "losses"):
                notes.append(
                    "The agents set the plan's devices for the band and the least stress alone. They do not pursue a "
                    "margin, losses or ratings, and set points, taps and shunts stay as planned."
                )
        system = _system(state, _in_steps(sites), "excess" if problem.objective == "excess" else "stress")
        if not len(system.injections):
            cause = "the problem has no candidates" if plan is None else "the plan places none at a load bus"
            raise InputError(f"The controller has no device to set: {cause}.")
        return cls(problem, state, system, start[system.injections.site], tuple(notes))

    @property
    def devices(self) -> Sites:
        return self.system.sites.take(self.system.injections.site)

    def continuous(self) -> Installation:
        return replace(self, system=without_steps(self.system))


def without_steps(system: System) -> System:
    return replace(system, sites=replace(system.sites, step=np.zeros(len(system.sites))))


def state_on(problem: Problem, sites: Sites, grid: Grid, bus_node: Array, start: Array) -> State:
    """The state of a grid that is none of the problem's own."""
    flow, stable = stable_flow(grid, [start], q_limits=problem.q_limits)
    point = flow if flow is not None and stable else approximate_flow(grid)
    state = replace(
        problem.states[0],
        scenario=grid,
        bus_node=bus_node,
        regulated=grid.regulated,
        before=point.voltage if stable else None,
        start=point.voltage,
        side=point.side,
    )
    return state if stable else supported(state, sites, start, problem.q_limits, soft=True)


def _refuse_what_needs_a_plan(problem: Problem) -> None:
    faults = []
    if problem.settings["scenarios"] != "none":
        faults.append(f"it takes no {Advice('scenarios')}: vary the loads with {Advice('jump')} or {Advice('profile')}")
    if problem.settings["contingencies"] != "none":
        faults.append(f"it takes no {Advice('contingencies')}: trip equipment with {Advice('events')}")
    if problem.soft_band:
        faults.append(f"it needs a band that can be held, so it takes no {Advice('soft_band')}: widen the band")
    if problem.needs_ac:
        faults.append(f"it sets its devices for the least stress, and cannot honour {listing(problem.needs_ac)}")
    remedy = f". Or make a plan for this problem, and run that with {Advice('plan')}"
    raise_together("The controller", [*faults[:-1], *(fault + remedy for fault in faults[-1:])])


def _planned(problem: Problem, plan: xr.Dataset) -> tuple[State, Sites, Array]:
    """The grid with the plan's settings, its devices at their installed sizes, and the first output of each.

    That is none, unless the grid has no flow without them.
    """
    grid, names = problem.grid, plan["scenario"].values.tolist() if "scenario" in plan.dims else []
    row = next((row for row, name in enumerate(names) if is_the_case(plan, name)), 0)
    (support,) = supports(grid, plan, [problem.states[0]], [row])
    moved = support.controls.applied(grid, support.settings)
    labels, zero = grid.buses.label[support.bus], np.zeros(len(support.bus))
    step, kind = (
        plan[name].sel(bus=labels).values if name in plan else np.full(len(labels), otherwise)
        for name, otherwise in (("step_mvar", 0.0), ("kind", "statcom"))
    )
    ranges = support.low, support.high, np.nan_to_num(step) / grid.base_mva
    sites = Sites(support.bus, labels, *ranges, kind, zero > 0, zero, zero)
    state = state_on(problem, sites, moved, grid.buses.node, grid.nodes.v_start)
    return state, sites, support.q * (state.before is None)


def _system(state: State, sites: Sites, objective: str) -> System:
    """With one row for each node, and so one agent, however many devices stand on it."""
    row = state.bus_row[sites.bus]
    site = np.flatnonzero(row >= 0)
    system = system_of(state, 0, sites.take(site[np.unique(row[site], return_index=True)[1]]), objective)
    return replace(system, injections=Injections(row[site], site, sites.q_min[site], sites.q_max[site]), sites=sites)


def _in_steps(sites: Sites) -> Sites:
    """A bank's range ends at whole steps. A capacitor or reactor without steps is switched as one."""
    banks = sites.step > 0
    fewest, most = whole_steps(sites.q_min, sites.q_max, np.where(banks, sites.step, 1))
    q_min, q_max = np.where(banks, fewest * sites.step, sites.q_min), np.where(banks, most * sites.step, sites.q_max)
    return replace(sites, q_min=q_min, q_max=q_max, step=np.where(sites.shunt & ~banks, q_max - q_min, sites.step))
