"""From a Scope to the data of the AC model."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.models.components import Data
from pyomo_stress.models.full_ac.network_data import Network
from pyomo_stress.models.full_ac.scope import Flows, Scope
from pyomo_stress.models.placement.devices import device_data
from pyomo_stress.physics.decoupled import decouple
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.loadability import load_curve
from pyomo_stress.problem.problem import Problem

RULE_PENALTY = 10.0  # per p.u. of voltage times p.u. of reactive power, for an objective of about 1


def whole_scope(problem: Problem, *, choosing: bool = False) -> Scope:
    """Every state, site and rating, with no slack. It starts from the flows without a plan."""
    flows = []
    for index, state in enumerate(problem.states):
        required = problem.required_factor(state)
        has_nose = required is not None or problem.objective == "margin"
        nose = load_curve(problem, state, np.zeros(len(problem.sites))) if has_nose else None
        hard, rated = np.zeros(len(state.start), dtype=bool), np.full(len(state.grid().branches), problem.ratings)
        flows.append(Flows(index, state.start, hard, rated, nose, required or math.nan))
    weights = {problem.objective: 1.0, "off_rule": RULE_PENALTY}
    return Scope(problem, flows, np.arange(len(problem.sites)), weights, choosing)


class _Keys:
    """The user's labels, after the state's name if there are several. The package's own instances count instead."""

    def __init__(self, scope: Scope, labelled: bool) -> None:
        self.scope, self.labelled, self.problem = scope, labelled, scope.problem
        labels, (entries, _) = scope.problem.controls.label, scope.settings
        self.settings = [self._in(owner, labels[control]) for owner, control in entries]
        self.places = scope.problem.sites.label[scope.sites].tolist() if labelled else scope.sites.tolist()
        i, site_labels = scope.injections, scope.problem.sites.label.tolist()
        named = zip(i.state.tolist(), i.site.tolist(), strict=True)
        self.sites = [self._in(scope.flows[at].index, site_labels[s]) for at, s in named] if labelled else range(len(i))

    def _in(self, index: int, label: Any) -> Any:
        return (self.problem.states[index].name, label) if self.problem.has_scenarios else label

    def nodes(self, at: int) -> Sequence[Any]:
        first, bus_node = self.scope.first_node, self.scope.states[at].bus_node
        if not self.labelled:
            return range(first[at], first[at + 1])
        labels: list[Any] = [f"internal node {node}" for node in range(first[at + 1] - first[at])]
        for node, label in zip(bus_node.tolist()[::-1], self.problem.grid.buses.label.tolist()[::-1], strict=True):
            if node >= 0:
                labels[node] = label  # of buses that a switch joins, the first speaks for all
        return [self._in(self.scope.flows[at].index, label) for label in labels]

    def equipment(self, at: int, labels: Array) -> list[Any]:
        """Rows that share a label are told apart by a number."""
        seen: Counter[str] = Counter()
        keys = []
        for label in labels.tolist():
            seen[label] += 1
            name = label if label and seen[label] == 1 else f"{label or 'unlabelled'} ({seen[label]})"
            keys.append(self._in(self.scope.flows[at].index, name))
        return keys


def scope_data(scope: Scope, *, labelled: bool = False) -> Data:
    problem, keys = scope.problem, _Keys(scope, labelled)
    networks = [Network(scope, at, keys.nodes(at), keys.settings) for at in range(len(scope.flows))]
    shares = problem.hours[[one.index for one in scope.flows]] / problem.hours.sum() * ("losses" in scope.weights)
    parts = [_settings(scope, keys), _devices(scope, keys, networks)]
    for network, one, share in zip(networks, scope.flows, shares.tolist(), strict=True):
        parts += [
            _own_flow(network),
            network.generators(keys.equipment(network.at, network.grid.generators.label), share),
        ]
        parts += [_stress(network), _factors(network)]
        if one.rated.any():
            branches = keys.equipment(network.at, network.grid.branches.label)
            parts.append(network.ratings([key if isinstance(key, tuple) else (key,) for key in branches]))
    load = [grid.generators.power.real.sum() - grid.injection.real.sum() for grid in scope.grids]
    maximised = labelled and problem.objective == "margin"
    return {
        **_merged(parts),
        "nose": {None: _merged(_nose(network, keys) for network in networks if scope.flows[network.at].nose)},
        "elastic": {None: scope.elastic},
        "max_stress": {None: scope.max_stress},
        "mean_load": {None: float(shares @ load) if "losses" in scope.weights else None},
        "TERMS": {None: list(scope.weights)},
        "term_weight": dict(scope.weights),
        "sense": {None: pyo.maximize if maximised else pyo.minimize},
    }


def _merged(parts: Iterable[Data]) -> Data:
    """Sets are joined end to end."""
    whole: dict[str, dict[Any, Any]] = {}
    for part in parts:
        for name, values in part.items():
            if isinstance(values.get(None), list):
                whole.setdefault(name, {None: []})[None] += values[None]
            else:
                whole.setdefault(name, {}).update(values)
    return dict(whole)


def _own_flow(network: Network) -> Data:
    scope, at = network.scope, network.at
    soft, (v_min, v_max) = scope.soft[at], scope.bands[at]
    low, high = np.where(soft, -np.inf, v_min), np.where(soft, np.inf, v_max)
    return {
        **network.flow(scope.flows[at].voltage, None, low, high, own_load=True),
        "SOFT": {None: network.where(soft)},
        "soft_band": network.by_node(np.column_stack([v_min, v_max]), soft),
    }


def _nose(network: Network, keys: _Keys) -> Data:
    scope, at, grid = network.scope, network.at, network.grid
    curve, name, no = scope.flows[at].nose, scope.states[at].name, np.full(len(grid.nodes), np.inf)
    assert curve is not None
    solved = math.isfinite(curve.max_factor)
    start, output = (curve.voltage, curve.output) if solved else (scope.flows[at].voltage, None)
    i = scope.injections
    responding = np.flatnonzero((i.state == at) & scope.responding[i.site]).tolist()
    return {
        **network.flow(start, output, -no, no, own_load=False),
        "STATES": {None: [name]},
        "factor_start": {name: curve.max_factor if solved else 1.0},
        "state": dict.fromkeys(network.keys, name),
        "growth": network.by_node(make_growth(grid, scope.problem.direction).injection.astype(complex)),
        "RESPONDING": {None: [keys.sites[entry] for entry in responding]},
        "node": {keys.sites[entry]: network.keys[i.node[entry] - scope.first_node[at]] for entry in responding},
    }


def _factors(network: Network) -> Data:
    scope, one, name = network.scope, network.scope.flows[network.at], network.scope.states[network.at].name
    required, kept = (
        {} if math.isnan(factor) or not one.nose else {name: factor} for factor in (one.required, one.kept)
    )
    return {
        "LIMITING": {None: [name] if one.nose and "margin" in scope.weights else []},
        "REQUIRED": {None: list(required)},
        "required_factor": required,
        "KEPT": {None: list(kept)},
        "kept_factor": kept,
    }


def _stress(network: Network) -> Data:
    scope, grid = network.scope, network.grid
    stressed, exceeding = "stress" in scope.weights or scope.max_stress is not None, "excess" in scope.weights
    if not (stressed or exceeding):
        return {}
    load, (v_min, v_max) = ~grid.regulated, scope.bands[network.at]
    v_open, watched = np.zeros(len(load)), load & np.isfinite(v_min)
    v_open[load] = decouple(grid, np.angle(scope.flows[network.at].voltage)).v_open
    return {
        "OPEN": {None: network.where(load)},
        "v_open_start": network.by_node(v_open.clip(0.1), load),
        "STRESSED": {None: network.where(watched & stressed)},
        "EXCEEDING": {None: network.where(watched & exceeding)},
        "band": network.by_node(np.column_stack([v_min, v_max]), watched & exceeding),
    }


def _devices(scope: Scope, keys: _Keys, networks: Sequence[Network]) -> Data:
    all_sites, i = scope.problem.sites, scope.injections
    sites = all_sites.take(scope.sites)
    sites_at: dict[Any, list[Any]] = {}
    for network in networks:
        own = np.flatnonzero(i.state == network.at)
        nodes = (i.node[own] - scope.first_node[network.at]).tolist()
        sites_at |= network.grouped(zip(nodes, (keys.sites[entry] for entry in own.tolist()), strict=True))
    rows = np.searchsorted(scope.sites, i.site)
    return {
        **device_data(sites, keys.places, keys.sites, rows, all_sites.q_min[i.site], all_sites.q_max[i.site]),
        "choosing": {None: scope.choosing},
        "is_shunt": dict(zip(keys.places, sites.shunt.tolist(), strict=True)),
        "RESPONDING": {None: [keys.places[row] for row in np.flatnonzero(scope.responding[scope.sites]).tolist()]},
        "sites_at": sites_at,
    }


def _settings(scope: Scope, keys: _Keys) -> Data:
    controls, (entries, place) = scope.problem.controls, scope.settings
    before = np.zeros(len(entries))
    for at, one in reversed(list(enumerate(scope.flows))):
        acting = place[at] >= 0
        before[place[at, acting]] = (scope.present[at] if one.origin is None else one.origin)[acting]
    ranges = [(float(controls.low[control]), float(controls.high[control])) for _, control in entries]
    return {
        "CONTROLS": {None: keys.settings},
        "setting_range": dict(zip(keys.settings, ranges, strict=True)),
        "setting_before": dict(zip(keys.settings, before.tolist(), strict=True)),
    }
