"""One node of a branch and bound on the cone relaxation: its limits, its solution, and how to split it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.models.components import Model
from pyomo_stress.models.full_ac.relaxation_data import Relaxed
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.solvers.clarabel import Clarabel
from pyomo_stress.solvers.plugin import Outcome
from pyomo_stress.solvers.run import Run

Limit = tuple[str, int, float, float]  # a variable's name, an entry of it, and a range
Limits = tuple[Limit, ...]
Ranges = dict[str, Array]  # by variable, two rows

_BRANCHED = ("count", "z", "q", "w", "q_gen")
_WHOLE = 1e-5
_OFF_RULE = 1e-5
_OFF_PRODUCT = 1e-5  # of a capacitor's range


@dataclass(frozen=True, eq=False)
class Node:
    """``bound`` is infinite if the node is infeasible, and NaN if its solve failed."""

    bound: float
    limits: Limits = ()
    splits: tuple[Limits, ...] = ()  # what each child adds to the limits
    plan: tuple[Array, Array] | None = None  # the chosen sites and q; only a rounded guess if there are splits

    def pinned(self) -> Limits:
        """The limits that leave nothing but its plan."""
        assert self.plan is not None
        named = zip(("z", "q"), self.plan, strict=True)
        return tuple((name, at, x, x) for name, values in named for at, x in enumerate(values.astype(float).tolist()))


class NodeSolver:
    def __init__(self, relaxed: Relaxed, instance: Model) -> None:
        self.relaxed, self.m, self.session = relaxed, instance, Clarabel().open(instance)
        self.items = {name: list(instance.component(name).values()) for name in _BRANCHED}
        self.applied = {name: _ranges(items) for name, items in self.items.items()}
        self.root = {name: ranges.copy() for name, ranges in self.applied.items()}
        sites, site = relaxed.problem.sites, relaxed.site
        self.step = np.where([responds for _, _, responds in relaxed.entries], 0, sites.step[site])
        self.root["count"][:] = [[0], [len(sites) if relaxed.devices is None else relaxed.devices]]
        counted = relaxed.devices is not None and relaxed.devices < (~sites.existing).sum()
        if not (counted or relaxed.budget is not None or relaxed.cost_weight):  # a device that may idle does no harm
            self.root["z"][0, (sites.q_min <= 0) & (sites.q_max >= 0)] = 1
        self.shunts = np.array(list(instance.SHUNTS), dtype=int).reshape(-1, 2).T
        # Elsewhere any q can be read off what the capacitor gives, so the envelope's slack does no harm.
        in_two_flows = np.array([len(nodes) > 1 for nodes in relaxed.entries.values()], dtype=bool)
        self.tied = (self.step > 0) | (sites.unit_cost[site] > 0) | in_two_flows
        self.regulated = np.array(list(instance.REGULATED), dtype=int)

    def solve(self, limits: Limits, run: Run) -> Node:
        ranges = {name: root.copy() for name, root in self.root.items()}
        for name, entry, low, high in limits:
            ranges[name][:, entry] = max(ranges[name][0, entry], low), min(ranges[name][1, entry], high)
        self._share_out_counts(ranges)
        self._narrow_outputs(ranges)
        if any((low > high).any() for low, high in ranges.values()):
            return Node(math.inf)
        self._apply(ranges)
        outcome = self.optimise(run)
        if outcome.status == "infeasible":
            return Node(math.inf)
        if not outcome.has_point:
            return Node(outcome.bound, limits, self._halves(ranges))
        x = {name: self.session.values(self.m.component(name)) for name in (*_BRANCHED, "given")}
        if (splits := self._off_rule(x, ranges) or self._fractional(x)) or math.isnan(outcome.bound):
            return Node(outcome.bound, limits, splits)
        splits = self._off_step(x, ranges) or self._off_product(x, ranges)
        return Node(outcome.bound, limits, splits, self._plan(x, ranges))

    def optimise(self, run: Run) -> Outcome:
        """Refining each step takes a third of the time, and is seldom needed."""
        outcome = self.session.solve(run.settings(relax_integers=True, options={"iterative_refinement_enable": False}))
        if outcome.status in ("optimal", "infeasible") or not run.remaining:
            return outcome
        again = self.session.solve(run.settings(relax_integers=True, options={}))
        return replace(again, bound=again.bound if math.isfinite(again.bound) else outcome.bound)

    def _share_out_counts(self, ranges: Ranges) -> None:
        """What the counts imply for each other and for z. Variables that this pins leave the solver's problem."""
        (low, high), (z_low, z_high) = ranges["count"].tolist(), ranges["z"].tolist()
        sums = []
        for group, (own, within) in enumerate(self.relaxed.groups):
            least = sum(z_low[site] for site in own) + sum(low[part] for part in within)
            most = sum(z_high[site] for site in own) + sum(high[part] for part in within)
            low[group], high[group] = max(low[group], least), min(high[group], most)
            sums.append((least, most))
        for group, (own, within) in reversed(list(enumerate(self.relaxed.groups))):
            spare, unneeded = high[group] - sums[group][0], sums[group][1] - low[group]
            for parts, lows, highs in ((own, z_low, z_high), (within, low, high)):
                for part in parts:
                    lows[part], highs[part] = (
                        max(lows[part], highs[part] - unneeded),
                        min(highs[part], lows[part] + spare),
                    )
        ranges["count"][:], ranges["z"][:] = (low, high), (z_low, z_high)

    def _narrow_outputs(self, ranges: Ranges) -> None:
        sites, site, q = self.relaxed.problem.sites, self.relaxed.site, ranges["q"]
        ends = np.array([own[site] * z[site] for own in (sites.q_min, sites.q_max) for z in ranges["z"]])
        q[:] = np.maximum(q[0], ends[:2].min(axis=0)), np.minimum(q[1], ends[2:].max(axis=0))
        bank = self.step > 0
        q[:, bank] = np.array(whole_steps(q[0, bank], q[1, bank], self.step[bank])) * self.step[bank]

    def _apply(self, ranges: Ranges) -> None:
        for name, new in ranges.items():
            for entry in np.flatnonzero((new != self.applied[name]).any(axis=0)).tolist():
                self.items[name][entry].bounds = low, high = tuple(new[:, entry].tolist())
                if name == "q" and entry in self.m.SHUNT_SITES:
                    self.m.q_low[entry], self.m.q_high[entry] = low, high
        self.applied = ranges

    def _halves(self, ranges: Ranges) -> tuple[Limits, ...]:
        """Where a solve fails, smaller problems may not."""
        for name in ("count", "z"):
            if len(open_ := np.flatnonzero(ranges[name][0] < ranges[name][1])):
                return _either_side(name, entry := open_[len(open_) // 2], low := ranges[name][0, entry], low + 1)
        return ()

    def _fractional(self, x: Ranges) -> tuple[Limits, ...]:
        """The count or the site that is furthest from a whole number, weighted by the MVAr that hang on it."""
        used = np.bincount(self.relaxed.site, np.abs(x["q"]), len(x["z"])).tolist()
        in_group: list[float] = []
        for own, within in self.relaxed.groups:
            in_group.append(sum(used[site] for site in own) + sum(in_group[part] for part in within))
        values = np.append(x["count"], x["z"])
        off = np.abs(values - values.round())
        if off.max(initial=0) <= _WHOLE:
            return ()
        at = int(np.where(off > _WHOLE, off * np.array(in_group + used), -1).argmax())
        name, entry = ("count", at) if at < len(in_group) else ("z", at - len(in_group))
        return _either_side(name, entry, math.floor(values[at]), math.ceil(values[at]))

    def _off_step(self, x: Ranges, ranges: Ranges) -> tuple[Limits, ...]:
        steps = np.divide(x["q"].clip(*ranges["q"]), self.step, out=np.zeros(len(self.step)), where=self.step > 0)
        off = np.abs(steps - steps.round())
        if off.max(initial=0) <= 10 * _WHOLE:
            return ()
        entry = int(off.argmax())
        return _either_side("q", entry, *(whole(steps[entry]) * self.step[entry] for whole in (math.floor, math.ceil)))

    def _off_product(self, x: Ranges, ranges: Ranges) -> tuple[Limits, ...]:
        """A capacitor that gives more or less than q w has its range cut at q, where the envelope then closes."""
        (entries, nodes), (low, high) = self.shunts, ranges["q"]
        off = np.abs(x["given"] - x["q"][entries] * x["w"][nodes]) * (self.tied & (low < high))[entries]
        off -= _OFF_PRODUCT * (self.root["q"][1] - self.root["q"][0])[entries]
        if off.max(initial=0) <= 0:
            return ()
        entry = int(entries[off.argmax()])
        step, room = self.step[entry], (high[entry] - low[entry]) / 10
        if step:
            below = min(round(x["q"][entry] / step) * step, high[entry] - step)
            return _either_side("q", entry, below, below + step)
        cut = min(max(x["q"][entry], low[entry] + room), high[entry] - room)
        return _either_side("q", entry, cut, cut)

    def _off_rule(self, x: Ranges, ranges: Ranges) -> tuple[Limits, ...]:
        """A source above its set point is at q_min or, under MATPOWER's rule, at either limit."""
        _, _, _, set_point, q_min, q_max = self.relaxed.regulation[:, self.regulated]
        latching = self.relaxed.problem.q_limits == "matpower"
        inside = np.minimum(x["q_gen"] - q_min, q_max - x["q_gen"] if latching else np.inf)
        off = (x["w"][self.regulated] - set_point) * np.minimum(inside, 1).clip(0)
        if off.max(initial=0) <= _OFF_RULE:
            return ()
        at = int(off.argmax())
        node, limits = int(self.regulated[at]), (q_min[at], q_max[at])[: 1 + latching]
        held = [(("w", node, set_point[at], math.inf), ("q_gen", at, q, q)) for q in limits if math.isfinite(q)]
        return ((("w", node, 0, set_point[at]),), *held)

    def _plan(self, x: Ranges, ranges: Ranges) -> tuple[Array, Array]:
        q, (entries, nodes) = x["q"].copy(), self.shunts
        q[entries] = x["given"] / x["w"][nodes].clip(1e-9)
        bank = self.step > 0
        q[bank] = (q[bank] / self.step[bank]).round() * self.step[bank]
        chosen = x["z"] > 0.5
        return chosen, q.clip(*ranges["q"]) * chosen[self.relaxed.site]


def _either_side(name: str, entry: int, below: float, above: float) -> tuple[Limits, ...]:
    return ((name, entry, -math.inf, below),), ((name, entry, above, math.inf),)


def _ranges(items: list[Model]) -> Array:
    bounds = np.array([item.bounds for item in items], dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
