"""The data of one flow: a state's network, its generators and its ratings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stress.grid.model import FROM_END, Array
from pyomo_stress.models.components import Data
from pyomo_stress.models.full_ac.flow import End, Shunt, Tap
from pyomo_stress.models.full_ac.scope import Scope
from pyomo_stress.physics.acflow import mismatch, reactive_limits
from pyomo_stress.problem.controls import SET_POINT, SHUNT, TAP

_LOWEST = 0.05  # p.u.; at zero a node without injection balances too, as a short circuit


class Network:
    """One of a scope's states. ``keys`` index its nodes, and ``setting_keys`` all of the scope's settings."""

    def __init__(self, scope: Scope, at: int, keys: Sequence[Any], setting_keys: Sequence[Any]) -> None:
        self.scope, self.at, self.keys, self.grid = scope, at, keys, scope.grids[at]
        self.moving: dict[str, dict[int, Any]] = {}  # by kind and row of the grid's table, the key of its setting
        self.control: dict[str, dict[int, int]] = {}
        for kind, (rows, control) in scope.problem.controls.rows(self.grid).items():
            self.control[kind] = dict(zip(rows.tolist(), control.tolist(), strict=True))
            self.moving[kind] = {r: setting_keys[scope.settings[1][at, c]] for r, c in self.control[kind].items()}

    def where(self, nodes: Array) -> list[Any]:
        return [self.keys[node] for node in np.flatnonzero(nodes).tolist()]

    def by_node(self, values: Array, nodes: Array | None = None) -> dict[Any, Any]:
        """Two columns give a pair for each node."""
        keys, chosen = (self.keys, values) if nodes is None else (self.where(nodes), values[nodes])
        return dict(zip(keys, map(tuple, chosen.tolist()) if values.ndim > 1 else chosen.tolist(), strict=True))

    def grouped(self, pairs: Iterable[tuple[int, Any]]) -> dict[Any, list[Any]]:
        groups = defaultdict(list)
        for node, item in pairs:
            groups[self.keys[node]].append(item)
        return dict(groups)

    def ends(self, row: int) -> tuple[End, End]:
        b, key = self.grid.branches, self.moving[TAP].get(row)
        one, other = self.keys[b.from_node[row]], self.keys[b.to_node[row]]
        near, far = (
            None if key is None else Tap(key, float(b.tap_position[row]), float(b.tap_gain[row]), here)
            for here in (b.tap_end[row] == FROM_END, b.tap_end[row] != FROM_END)
        )
        return (
            End(one, other, complex(b.y_ff[row]), complex(b.y_ft[row]), near),
            End(other, one, complex(b.y_tt[row]), complex(b.y_tf[row]), far),
        )

    @cached_property
    def admittances(self) -> Data:
        grid, b, keys = self.grid, self.grid.branches, self.keys
        tapped = np.isin(np.arange(len(b)), list(self.moving[TAP]))
        y = (replace(grid, branches=b.take(~tapped)) if tapped.any() else grid).ybus.tocsr()
        y.eliminate_zeros()
        others, entries, cuts = [keys[k] for k in y.indices.tolist()], y.data.tolist(), y.indptr.tolist()
        ends = (zip((b.from_node[row], b.to_node[row]), self.ends(row), strict=True) for row in self.moving[TAP])
        return {
            "NODES": {None: list(keys)},
            "REFERENCES": {None: self.where(grid.reference)},
            "ybus": {
                key: dict(zip(others[start:end], entries[start:end], strict=True))
                for key, start, end in zip(keys, cuts, cuts[1:], strict=False)
            },
            "tapped_ends": self.grouped(pair for both in ends for pair in both),
            "switched_shunts": self.grouped(
                (grid.shunts.node[row], self._shunt(row, key)) for row, key in self.moving[SHUNT].items()
            ),
        }

    def _shunt(self, row: int, key: Any) -> Shunt:
        steps = self.grid.shunts.admittances[row]
        whole = steps[steps.imag.argmax()] - steps[steps.imag.argmin()]
        return Shunt(
            key, float(self.grid.shunts.admittance[row].imag), complex(whole / whole.imag) if whole.imag else 1j
        )

    def flow(self, start: Array, output: Array | None, v_min: Array, v_max: Array, *, own_load: bool) -> Data:
        """``output`` is that of the regulating sources at the ``start``, if it is known."""
        grid, g, problem = self.grid, self.grid.generators, self.scope.problem
        limited = grid.regulated & bool(problem.q_limits)
        # No set point may ask more of a generator than it has, even where the flow would let it.
        bounded = limited | (own_load and SET_POINT in problem.controls.kind.tolist())
        strained = bounded & ~limited & self._may_miss_limits() if own_load else np.zeros_like(limited)
        low, high = np.where(bounded & ~strained, reactive_limits(grid), [[-np.inf], [np.inf]])
        if own_load and not self.scope.states[self.at].outage:
            limited = limited & ~self._any_voltage_is_a_set_point()
        output = mismatch(grid, start).imag if output is None else output
        return {
            **self.admittances,
            "start": self.by_node(np.where(grid.reference, np.abs(start) * np.exp(1j * self._angle), start)),
            "v_range": self.by_node(np.column_stack([np.maximum(v_min, _LOWEST), v_max])),
            "injection": self.by_node(grid.injection - grid.sum_by_node(g.power.real)),
            "REGULATED": {None: self.where(grid.regulated)},
            "q_gen_range": self.by_node(np.column_stack([low, high]), grid.regulated),
            "q_gen_start": self.by_node(np.clip(output, low, high), grid.regulated),
            "v_set": self.by_node(grid.v_set, grid.regulated),
            "set_by": {self.keys[g.node[row]]: key for row, key in self.moving[SET_POINT].items()},
            "STRAINED": {None: self.where(strained)},
            "q_gen_limits": self.by_node(np.column_stack(reactive_limits(grid)), strained),
            "SAGGING": {None: self.where(limited & np.isfinite(high))},
            "SWELLING": {None: self.where(limited & np.isfinite(low))},
        }

    @property
    def _angle(self) -> Array:
        return np.angle(self.grid.nodes.v_start)

    def _may_miss_limits(self) -> Array:
        """A generator with a set point of its own in this state can always keep them."""
        grid, may = self.grid, np.logical_or(*np.isfinite(reactive_limits(self.grid))) & self.scope.elastic
        if not self.scope.states[self.at].outage:
            may[grid.generators.node[list(self.control[SET_POINT])]] = False
        return may

    def _any_voltage_is_a_set_point(self) -> Array:
        """Where a control ranges over the whole band, a generator at a limit is one with another set point."""
        controls, (v_min, v_max) = self.scope.problem.controls, self.scope.bands[self.at]
        free = np.zeros(len(self.grid.nodes), dtype=bool)
        for row, control in self.control[SET_POINT].items():
            node = self.grid.generators.node[row]
            free[node] = controls.low[control] <= v_min[node] and controls.high[control] >= v_max[node]
        return free & ~self.scope.soft[self.at]

    def generators(self, keys: Sequence[Any], share_of_year: float) -> Data:
        g = self.grid.generators
        _, first = np.unique(np.where(g.reference, g.node, -1), return_index=True)
        balancing = set(first[g.reference[first]].tolist())
        return {
            "GENERATORS": {None: list(keys)},
            "DISPATCHED": {None: [key for row, key in enumerate(keys) if row not in balancing]},
            "p_set": dict(zip(keys, g.power.real.tolist(), strict=True)),
            "generators_at": self.grouped(zip(g.node.tolist(), keys, strict=True)),
            "share_of_year": dict.fromkeys(keys, share_of_year) if share_of_year else {},
        }

    def ratings(self, keys: Sequence[tuple[Any, ...]]) -> Data:
        """``keys`` has one for each branch, to which its end is added."""
        b, outage = self.grid.branches, self.scope.states[self.at].outage
        ends, rating, current = {}, {}, {}
        for row in np.flatnonzero(self.scope.flows[self.at].rated).tolist():
            normal = b.rating_from[row], b.rating_to[row]
            for side, end, limit in zip(("from", "to"), self.ends(row), normal, strict=True):
                if np.isfinite(limit):
                    key = (*keys[row], side)
                    ends[key], current[key] = end, bool(b.rates_current[row])
                    rating[key] = float(limit * (b.emergency_factor[row] if outage else 1))
        return {"RATED": {None: list(ends)}, "rated_end": ends, "rating": rating, "rates_current": current}
