"""From a Problem to the data of the cone relaxation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.models.components import Data, Model, built
from pyomo_stress.models.full_ac.relaxation import Terminal, relaxation
from pyomo_stress.models.full_ac.relaxation_network import Link, Network, Tree
from pyomo_stress.models.full_ac.scope import binding_band
from pyomo_stress.models.placement.devices import device_data
from pyomo_stress.physics.regulators import reactive_limits
from pyomo_stress.problem.controls import SET_POINT
from pyomo_stress.problem.loadability import growth_of
from pyomo_stress.problem.problem import Problem

_SETS = (
    "NODES",
    "SHARES",
    "ARCS",
    "LINKS",
    "MIXTURES",
    "SHUNTS",
    "NOSES",
    "REGULATED",
    "REFERENCES",
    "RATED",
    "FEEDING",
)


@dataclass(frozen=True)
class Flow:
    """A state at its own load, where its losses may count, or at its nose."""

    state: int
    at_nose: bool = False
    loss_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class Relaxed:
    """What one instance holds. ``devices`` and ``budget`` are None where they set no limit."""

    problem: Problem
    flows: Sequence[Flow]
    devices: int | None
    budget: float | None
    cost_weight: float = 0.0

    @cached_property
    def networks(self) -> list[Network]:
        states, controls = self.problem.states, self.problem.controls
        made = {i: Network(states[i].grid(), controls, states[i].start) for i in {flow.state for flow in self.flows}}
        return [made[flow.state] for flow in self.flows]

    @cached_property
    def first_node(self) -> list[int]:
        return np.cumsum([0, *(len(network.grid.nodes) for network in self.networks)]).tolist()

    @cached_property
    def entries(self) -> dict[tuple[int, int, bool], list[int]]:
        """The entries of q, by state, site and whether it is the device's response at the nose, each with its nodes."""
        problem, entries = self.problem, defaultdict(list)
        for flow, first in zip(self.flows, self.first_node, strict=False):
            responds = (~problem.sites.shunt & (flow.at_nose and problem.devices_respond)).tolist()
            for site, node in enumerate(problem.states[flow.state].bus_node[problem.sites.bus].tolist()):
                if node >= 0:
                    entries[flow.state, site, responds[site]].append(first + node)
        return dict(entries)

    @cached_property
    def site(self) -> Array:
        return np.array([site for _, site, _ in self.entries], dtype=int)

    @cached_property
    def groups(self) -> list[tuple[list[int], list[int]]]:
        """Each group's own new sites, and the groups that it contains, which come before it. The last has all."""
        grid, sites = self.problem.grid, self.problem.sites
        tree, own, within = Tree.of(grid), defaultdict(list), defaultdict[int, list[int]](list)
        for site in np.flatnonzero(~sites.existing).tolist():
            own[int(grid.buses.node[sites.bus[site]])].append(site)
        groups: list[tuple[list[int], list[int]]] = []
        for node in [*tree.order[::-1], -1]:
            if own[node] or len(within[node]) > 1:
                groups.append((own[node], within[node]))
                within[node] = [len(groups) - 1]
            if node >= 0:
                within[int(tree.parent[node])] += within[node]
        return groups

    @cached_property
    def regulation(self) -> Array:
        """Six rows over all nodes: the range of w, that of the squared set point, and that of the sources' output."""
        return np.hstack([self._regulation(*pair) for pair in zip(self.flows, self.networks, strict=True)])

    def _regulation(self, flow: Flow, network: Network) -> Array:
        problem, grid, no = self.problem, network.grid, np.full(len(network.grid.nodes), np.inf)
        rows, control = problem.controls.rows(grid)[SET_POINT]
        set_point = np.array([grid.v_set, grid.v_set])
        set_point[:, grid.generators.node[rows]] = problem.controls.low[control], problem.controls.high[control]
        limited = problem.q_limits or (not flow.at_nose and SET_POINT in problem.controls.kind.tolist())
        q_min, q_max = reactive_limits(grid) if limited else (-no, no)
        # A source that can reach a limit can leave its set point: downwards at q_max, upwards at q_min, and under
        # MATPOWER's rule either way at both.
        sags, swells = (np.isfinite(limit) & bool(problem.q_limits) for limit in (q_max, q_min))
        if problem.q_limits == "matpower":
            sags = swells = sags | swells
        low, high = (
            np.where(grid.regulated & ~sags, set_point[0], 0),
            np.where(grid.regulated & ~swells, set_point[1], no),
        )
        if not flow.at_nose and not problem.soft_band:
            v_min, v_max = binding_band(problem, problem.states[flow.state], grid)
            low, high = np.maximum(low, v_min), np.minimum(high, v_max)
        return np.array([low**2, high**2, *set_point**2, q_min, q_max])

    def instance(self, w_range: Array | None = None, *, perspective: bool = False) -> Model:
        """``w_range`` narrows the first two rows of ``regulation``."""
        builder = _Builder(self, self.regulation[:2] if w_range is None else w_range)
        for at in range(len(self.flows)):
            builder.add_flow(at, perspective=perspective)
        return built(relaxation).create_instance({None: {**builder.data(), **self._devices()}})

    def _devices(self) -> Data:
        sites, site = self.problem.sites, self.site
        data = device_data(sites, range(len(sites)), range(len(site)), site, sites.q_min[site], sites.q_max[site])
        return {name: values for name, values in data.items() if name not in ("BANKS", "step")} | {
            "devices": {None: len(sites) if self.devices is None else self.devices},
            "budget": {None: math.inf if self.budget is None else self.budget},
            "cost_weight": {None: self.cost_weight},
            "GROUPS": {None: list(range(len(self.groups)))},
            "group": dict(enumerate(self.groups)),
        }


class _Builder:
    """Numbers the arcs and the shares as it meets them."""

    def __init__(self, relaxed: Relaxed, w_range: Array) -> None:
        self.relaxed, self.w_range = relaxed, w_range
        self.sets: dict[str, list[Any]] = {name: [] for name in _SETS}
        self.params: dict[str, dict[Any, Any]] = defaultdict(dict)
        shunt = relaxed.problem.sites.shunt
        for entry, ((_, site, _), nodes) in enumerate(relaxed.entries.items()):
            for node in nodes:
                self._append("sites_at", node, entry)
                self.sets["SHUNTS"] += [(entry, node)] * bool(shunt[site])

    def data(self) -> Data:
        return {**self.params, **{name: {None: items} for name, items in self.sets.items()}}

    def _new(self, kind: str, param: str, value: Any) -> int:
        self.sets[kind].append(number := len(self.sets[kind]))
        self.params[param][number] = value
        return number

    def _append(self, param: str, node: int, item: Any) -> None:
        self.params[param].setdefault(node, []).append(item)

    def _shares(self, node: int, count: int) -> list[int]:
        if count == 1:
            return [node]
        first = self.relaxed.first_node[-1] + len(self.sets["SHARES"])
        self.sets["SHARES"] += (shares := list(range(first, first + count)))
        self._new("MIXTURES", "mixture", (node, shares))
        return shares

    def add_flow(self, at: int, *, perspective: bool) -> None:
        relaxed, params = self.relaxed, self.params
        flow, network, first = relaxed.flows[at], relaxed.networks[at], relaxed.first_node[at]
        grid, nodes = network.grid, range(first, relaxed.first_node[at + 1])
        self.sets["NODES"] += nodes
        self.sets["REFERENCES"] += (first + np.flatnonzero(grid.reference)).tolist()
        self.sets["REGULATED"] += (regulated := (first + np.flatnonzero(grid.regulated)).tolist())
        params["q_gen_range"] |= zip(regulated, map(tuple, relaxed.regulation[4:, regulated].T.tolist()), strict=True)
        params["w_range"] |= zip(nodes, map(tuple, self.w_range[:, nodes].T.tolist()), strict=True)
        params["injection"] |= zip(nodes, grid.injection.tolist(), strict=True)
        params["loss_weight"] |= dict.fromkeys(nodes, flow.loss_weight)
        params["shunts"] |= {node: [(y, node)] for node, y in zip(nodes, network.shunt.tolist(), strict=True)}
        if flow.at_nose:
            self.sets["NOSES"].append(at)
            growth = growth_of(relaxed.problem, relaxed.problem.states[flow.state]).injection.astype(complex)
            params["growth"] |= {node: (at, added) for node, added in zip(nodes, growth.tolist(), strict=True)}
        for node, added in network.switched:
            params["shunts"][first + node] += zip(added.tolist(), self._shares(first + node, len(added)), strict=True)
        arcs = [self._add_link(link, at) for link in network.links]
        if perspective and network.tree.radial and not flow.at_nose:
            self._add_demands(at, arcs)

    def _add_link(self, link: Link, at: int) -> int:
        """Gives its last arc."""
        relaxed, first = self.relaxed, self.relaxed.first_node[at]
        ends, terminals = (first + link.near, first + link.far), defaultdict[tuple[int, Any], list[Terminal]](list)
        for position, share in zip(link.positions, self._shares(ends[0], len(link.positions)), strict=True):
            arc, (voltages, currents) = self._new("ARCS", "near", share), link.phasors(position)
            for end, voltage in enumerate(voltages.tolist()):
                terminals[end, None].append(Terminal(arc, voltage, currents[:, end].sum(axis=0).tolist()))
                for row, current in zip(link.rows, currents[:, end].tolist(), strict=True):
                    terminals[end, row].append(Terminal(arc, voltage, current))
        self._new("LINKS", "far", (ends[1], terminals[1, None]))
        b, flow = relaxed.networks[at].grid.branches, relaxed.flows[at]
        for (end, row), own in terminals.items():
            if row is None:
                self.params["terminals"].setdefault(ends[end], []).extend(own)
            elif relaxed.problem.ratings and not flow.at_nose:
                rating = (b.rating_from if first + b.from_node[row] == ends[end] else b.rating_to)[row]
                rating *= b.emergency_factor[row] if relaxed.problem.states[flow.state].outage else 1
                if math.isfinite(rating):
                    self._new("RATED", "rated", (ends[end], own, float(rating), bool(b.rates_current[row])))
        return arc

    def _add_demands(self, at: int, arcs: list[int]) -> None:
        """From the ends of the feeders inwards, the least reactive power that is taken without new devices."""
        relaxed, first = self.relaxed, self.relaxed.first_node[at]
        network, sites = relaxed.networks[at], relaxed.problem.sites
        grid, w_range = network.grid, self.w_range[:, first : relaxed.first_node[at + 1]]

        def least(per_w: float, node: int) -> float:
            return float((per_w * w_range[:, node]).min()) if per_w and math.isfinite(per_w) else per_w

        demand = np.where(grid.regulated, -np.inf, -grid.injection.imag)
        demand += [least(-b, node) for node, b in enumerate(network.shunt.imag.tolist())]
        for node, added in network.switched:
            demand[node] += least(-added.imag.max(), node)
        places, beyond, feeding = defaultdict(list), defaultdict[int, list[int]](list), defaultdict(list)
        for site, node in enumerate(relaxed.problem.states[relaxed.flows[at].state].bus_node[sites.bus].tolist()):
            if node >= 0 and sites.existing[site]:
                demand[node] += least(-sites.q_max[site], node) if sites.shunt[site] else -sites.q_max[site]
            elif node >= 0:
                places[node].append(site)
        for arc, link in zip(arcs, network.links, strict=True):
            feeding[link.far].append((arc, link))
        for node in network.tree.order[::-1]:
            for arc, link in feeding[node]:
                carried = demand[node] + least(link.least_consumption, node) if len(feeding[node]) == 1 else -np.inf
                demand[link.near] += carried
                if carried > 0 and math.isfinite(w_range[1, link.near]):
                    self.sets["FEEDING"].append(arc)
                    self.params["feeds"][arc] = float(carried) / link.current, places[node], beyond[node]
                    beyond[link.near].append(arc)
                elif arc == feeding[node][0][0]:
                    places[link.near] += places[node]
                    beyond[link.near] += beyond[node]
