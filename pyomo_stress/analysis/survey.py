"""The AC check of every state that ``assess`` looks at, and their order from the worst to the best."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.acflow import beyond_limits
from pyomo_stress.physics.screening import Solution
from pyomo_stress.problem.controls import SET_POINT, Controls
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.screening import state_flows
from pyomo_stress.problem.state import State
from pyomo_stress.problem.support import Support
from pyomo_stress.results.equipment import Loadings, outage_variables
from pyomo_stress.results.schema import BAND_TOLERANCE, LIMIT_TOLERANCE, RATING_TOLERANCE
from pyomo_stress.results.state_check import losses

_TIED = 8  # decimals beyond which two states differ only by the tolerance of their flows


@dataclass(frozen=True, eq=False)
class Survey:
    """One entry for each state looked at. Figures are NaN where there is no stable flow."""

    problem: Problem
    places: list[int]  # in the problem's states
    supports: list[Support]
    flows: list[Solution]
    set_by_plan: Array  # per bus: its set point is a control, so the band binds there too
    beyond: Array  # how far the worst bus is outside its band; negative if it is inside
    worst_bus: Array  # its row, or −1
    worst_v: Array
    q_excess: Array  # how far a generator is beyond its limits, where the plan has chosen set points; else NaN
    loadings: Loadings

    @property
    def states(self) -> list[State]:
        return [self.problem.states[at] for at in self.places]

    @property
    def stable(self) -> Array:
        return np.array([flow.stable for flow in self.flows])

    @property
    def excess(self) -> Array:
        """Beyond the tolerance of the limit that is broken most: the band, a rating or a generator's."""
        overload = self.loadings.by_state[self.places] / 100 - 1 if self.problem.ratings else np.nan
        excess = np.fmax(self.beyond - BAND_TOLERANCE, overload - RATING_TOLERANCE)
        excess = np.where(self.q_excess > LIMIT_TOLERANCE, np.maximum(excess, self.q_excess), excess)
        return np.where(self.stable, excess, np.inf)

    @property
    def secure(self) -> Array:
        return self.excess <= 0

    @property
    def order(self) -> Array:
        return np.argsort(-self.excess.round(_TIED), kind="stable")

    def by_state(self) -> dict[str, Any]:
        labels = np.append(self.problem.grid.buses.label.astype(str).astype(object), "")
        return {
            **state_names(self.problem, self.places),
            "scenario_rank": ("scenario", np.argsort(self.order) + 1),
            "scenario_secure_ac": ("scenario", self.secure),
            "scenario_stable_ac": ("scenario", self.stable),
            "scenario_band_violation_pu": ("scenario", np.maximum(self.beyond, 0)),
            "scenario_worst_bus": ("scenario", labels[self.worst_bus]),
            "scenario_v_pu": ("scenario", self.worst_v),
        }

    def losses_and_loading(self, by_state: bool) -> dict[str, Any]:
        """Losses are the mean over the intact states by their hours, unless only an outage is looked at."""
        states, base = self.states, self.problem.grid.base_mva
        counted = [at for at, state in enumerate(states) if not state.outage] or [0]
        hours = self.problem.hours[self.places][counted]
        after, before = [], []
        for at in counted:
            state, support, flow = states[at], self.supports[at], self.flows[at]
            moved = support.controls.applied(bare := state.grid(), support.settings)
            after.append(losses(moved, flow.voltage) if flow.stable and flow.voltage is not None else math.nan)
            before.append(math.nan if state.before is None else losses(bare, state.before))
        mean = np.average([after, before], axis=1, weights=hours if hours.any() else None) * base
        loading = _of_states(self.loadings.variables(), self.places if by_state else None)
        return {"losses_mw": mean[0], "losses_before_mw": mean[1], **loading}


def survey(problem: Problem, places: list[int], supports: list[Support]) -> Survey:
    states = [problem.states[at] for at in places]
    flows = [flow for flow in state_flows(states, supports, problem.q_limits, problem.q_limits) if flow is not None]
    set_by_plan, loadings = _set_by_plan(problem.grid, problem.controls, supports[0].controls), Loadings(problem)
    beyond, worst_v, q_excess = np.full((3, len(states)), np.nan)
    worst_bus = np.full(len(states), -1)
    for at, (state, support, flow) in enumerate(zip(states, supports, flows, strict=True)):
        voltage = flow.voltage if flow.stable else None
        loadings.add(places[at], support.controls.applied(state.scenario, support.settings), voltage)
        if voltage is not None:
            outside, v = beyond_band(state, voltage, set_by_plan)
            beyond[at] = outside[row := int(outside.argmax())]
            if np.isfinite(beyond[at]):
                worst_bus[at], worst_v[at] = row, v[row]
            if SET_POINT in support.controls.kind and (solved := flow.flow(support.into(state.grid(), state.bus_node))):
                q_excess[at] = np.abs(beyond_limits(solved)).max()
    return Survey(problem, places, supports, flows, set_by_plan, beyond, worst_bus, worst_v, q_excess, loadings)


def beyond_band(state: State, voltage: Array, set_by_plan: Array) -> tuple[Array, Array]:
    """Per bus, how far it is outside its band, which is −∞ where no band binds, and its voltage."""
    v = state.by_bus(np.abs(voltage))
    banded = (state.bus_node >= 0) & (set_by_plan | ~state.regulated[state.bus_node])
    return np.where(banded, np.maximum(state.band.v_min - v, v - state.band.v_max), -np.inf), v


def _set_by_plan(grid: Grid, *controls: Controls) -> Array:
    rows = np.concatenate([some.rows(grid)[SET_POINT][0] for some in controls])
    return np.isin(grid.buses.node, grid.generators.node[rows])


def state_names(problem: Problem, places: list[int]) -> dict[str, Any]:
    """The coordinate ``scenario``, what is out in each state, and what was asked for but is not looked at."""
    names = np.array([state.name for state in problem.states], dtype=object)
    variables = _of_states({"scenario": ("scenario", names), **outage_variables(problem)}, places)
    if skipped := problem.skipped | dict.fromkeys(np.delete(names, places), "the plan has no settings for it"):
        variables["skipped_outage"] = ("skipped_outage", np.array(list(skipped), dtype=object))
        variables["skip_reason"] = ("skipped_outage", np.array(list(skipped.values()), dtype=object))
    return variables


def _of_states(variables: dict[str, Any], places: list[int] | None) -> dict[str, Any]:
    """Variables over all the problem's states, cut down to these, or without them."""
    over_states = {name for name, value in variables.items() if isinstance(value, tuple) and value[0] == "scenario"}
    kept = {} if places is None else {name: ("scenario", variables[name][1][places]) for name in over_states}
    return {name: kept.get(name, value) for name, value in variables.items() if name in kept or name not in over_states}
