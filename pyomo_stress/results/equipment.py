"""A plan's variables about the equipment that is there already, under the user's own labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import listing
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem.controls import SET_POINT, TAP
from pyomo_stress.problem.outages import members_of
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.results.moves import SETTINGS
from pyomo_stress.results.state_check import loading


def equipment_names(problem: Problem) -> dict[str, str]:
    """Each label with the place of its equipment, as in "branch:48 (35–36)" and "gen:2 (bus 13)"."""
    names: dict[str, str] = {}
    for grid in _scenarios(problem):
        names = _names(grid) | names
    return names


def _scenarios(problem: Problem) -> list[Grid]:
    """One for each set of equipment. Those that differ only in their load share their branches."""
    grids = [state.scenario for state in problem.states if not state.outage]
    return list({(id(grid.branches), *grid.generators.label.tolist()): grid for grid in grids}.values())


def _names(grid: Grid) -> dict[str, str]:
    bus, b = np.append(grid.buses.label.astype(str), "").astype(object)[grid.first_bus], grid.branches
    near, far = (
        np.where(end != "", end, bus[node]) for end, node in ((b.from_bus, b.from_node), (b.to_bus, b.to_node))
    )
    ends: dict[str, list[str]] = {}
    for label, *pair in zip(b.equipment.tolist(), near.tolist(), far.tolist(), strict=True):
        ends.setdefault(label, []).extend(end for end in pair if end)
    own = {label: f", {name}" for label, name in zip(b.equipment.tolist(), b.name.tolist(), strict=True) if name}
    names = {label: f"{label} ({'–'.join(dict.fromkeys(buses))}{own.get(label, '')})" for label, buses in ends.items()}
    for table in (grid.generators, grid.shunts):
        names |= {
            label: f"{label} (bus {at})" for label, at in zip(table.label.tolist(), bus[table.node], strict=True) if at
        }
    return names | {"": ""}


def _named(labels: Any, names: dict[str, str]) -> Array:
    return np.array([names.get(label, str(label)) for label in labels], dtype=object)


def _outage_name(outage: str, names: dict[str, str]) -> str:
    if not outage or (members := members_of(outage)) == (outage,):
        return names.get(outage, str(outage))
    return f"{outage} ({listing(_named(members, names), 4)})"


def outage_variables(problem: Problem) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    if any(outages := [state.outage for state in problem.states]):
        lost = np.array([state.lost_load for state in problem.states]) * problem.grid.base_mva
        names, buses = equipment_names(problem), [(state.bus_node < 0).sum() for state in problem.states]
        variables["outage_name"] = ("scenario", np.array([_outage_name(one, names) for one in outages], dtype=object))
        variables["buses_cut_off"] = ("scenario", np.array(buses))
        variables["lost_load_mw"] = ("scenario", lost)
    if problem.skipped:
        variables["skipped_outage"] = ("skipped_outage", np.array(list(problem.skipped), dtype=object))
        variables["skip_reason"] = ("skipped_outage", np.array(list(problem.skipped.values()), dtype=object))
    return variables


class Loadings:
    """The worst loading of each rated branch over the states that have a flow, with the plan and without it."""

    def __init__(self, problem: Problem) -> None:
        tables = [grid.branches for grid in _scenarios(problem)]
        rated = np.concatenate([b.equipment[np.isfinite(np.minimum(b.rating_from, b.rating_to))] for b in tables])
        self.problem, self.labels = problem, pd.Index(pd.unique(rated[rated != ""].astype(object)), dtype=object)
        self.after, self.before = np.full((2, len(self.labels)), np.nan)
        self.worst_state = np.full(len(self.labels), -1)
        self.by_state = np.full(len(problem.states), np.nan)
        self._places: dict[int, Array] = {}

    def add(self, index: int, moved: Grid, voltage: Array | None) -> None:
        """``moved`` is the state's scenario at the plan's settings, and ``voltage`` the plan's flow if it has one."""
        state = self.problem.states[index]
        if not len(self.labels):
            return
        if state.before is not None:
            here, highest = self._percent(state, state.scenario, state.before)
            self.before = np.fmax(self.before, here)
        if voltage is not None:
            if voltage is not state.before:
                here, highest = self._percent(state, moved, voltage)
            self.worst_state[here > np.nan_to_num(self.after, nan=-1)] = index
            self.after, self.by_state[index] = np.fmax(self.after, here), highest

    def _percent(self, state: State, intact: Grid, voltage: Array) -> tuple[Array, float]:
        """For each label, and the highest of all. It is worked out on the intact grid, which saves copying that."""
        if state.removal is not None and len(state.removal.dead):
            live, voltage = voltage, np.zeros(len(intact.nodes), dtype=complex)
            voltage[state.removal.live(intact)] = live
        percent = 100 * loading(intact, voltage, state)
        if state.removal is not None:
            percent[state.removal.branches] = 0
        if (key := id(state.scenario.branches)) not in self._places:
            self._places[key] = self.labels.get_indexer(pd.Index(intact.branches.equipment, dtype=object))
        by_label = np.full(len(self.labels) + 1, -1.0)  # the last takes the branches that have no label
        np.maximum.at(by_label, self._places[key], percent)
        return np.where(by_label < 0, np.nan, by_label)[:-1], float(percent.max(initial=0))

    def variables(self) -> dict[str, Any]:
        variables: dict[str, Any] = {
            "max_loading_percent": np.fmax.reduce(self.by_state),
            "max_loading_percent_before": np.fmax.reduce(self.before, initial=np.nan),
        }
        if not len(self.labels):
            return variables
        variables |= {
            "branch": ("branch", self.labels.to_numpy(dtype=object)),
            "branch_name": ("branch", _named(self.labels, equipment_names(self.problem))),
            "loading_percent": ("branch", self.after),
            "loading_before_percent": ("branch", self.before),
        }
        if self.problem.has_scenarios:
            states = np.array([*(state.name for state in self.problem.states), ""], dtype=object)
            variables["loading_scenario"] = ("branch", states[self.worst_state])
            variables["scenario_max_loading_percent"] = ("scenario", self.by_state)
        return variables


def _read(grid: Grid, kind: str) -> tuple[Array, list[Array]]:
    """The labels of one kind of equipment, and its figures in the order of SETTINGS."""
    if kind == SET_POINT:
        return grid.generators.label, [grid.generators.v_set]
    if kind == TAP:
        return grid.branches.equipment, [grid.branches.tap_position, grid.branches.tap_ratio]
    return grid.shunts.label, [grid.shunts.admittance.imag * grid.base_mva, grid.shunts.step]


def setting_variables(problem: Problem, settings: Array | None) -> dict[str, Any]:
    """A setting is NaN in a state in which its equipment is out of service."""
    controls, count = problem.controls, len(problem.states)
    if not len(controls):
        return {}
    labels = {
        kind: pd.Index(
            [label for members in controls.members[controls.kind == kind] for label in members], dtype=object
        )
        for kind in SETTINGS
        if kind in controls.kind.tolist()
    }
    values = {
        name: np.full((count, len(labels[kind])), np.nan)
        for kind in labels
        for pair in SETTINGS[kind].figures
        for name in pair
    }
    for index, state in enumerate(problem.states):
        bare = state.grid()
        grids, movable = (
            (controls.applied(bare, None if settings is None else settings[index]), bare),
            controls.rows(bare),
        )
        for kind, members in labels.items():
            rows = movable[kind][0]
            place = members.get_indexer(pd.Index(_read(bare, kind)[0][rows], dtype=object))
            for side, grid in enumerate(grids):
                for pair, figures in zip(SETTINGS[kind].figures, _read(grid, kind)[1], strict=True):
                    values[pair[side]][index, place] = figures[rows]
    variables, names = dict[str, Any](), equipment_names(problem)
    for kind, members in labels.items():
        dim, _, pairs = SETTINGS[kind]
        variables |= {dim: (dim, members.to_numpy(dtype=object)), f"{dim}_name": (dim, _named(members, names))}
        for name in (name for pair in pairs for name in pair):
            variables[name] = (("scenario", dim), values[name]) if problem.has_scenarios else (dim, values[name][0])
    return variables
