"""Settings for every state, given the sites.

States share only the worst value of the objective and, within a scenario, the controls that stay as they are after an
outage. So most states are served by the settings of another, at the cost of one flow, and the rest are solved apart.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.optimum import optimise
from pyomo_stress.methods.dispatch.ac.point import Claim, Point, installed_for
from pyomo_stress.methods.dispatch.ac.stages import with_room
from pyomo_stress.methods.dispatch.ac.task import FEW_STATES, Task
from pyomo_stress.models.full_ac.scope import intact_of
from pyomo_stress.problem.loadability import plan_flows
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import Run

_MOST_FAILURES = 4  # states; neither an explanation nor the next round of a search needs more
_JOINING, _ROUNDS = 3, 6
_STREAK, _BATCH = 8, 250  # once the same settings have served so many states, the next flows are solved together
_KEPT_CURVES = 40
_TRIED = 3  # of the latest settings
_TRIMMED_NODES = 5000  # over all states; up to here each gets its own least MVAr
_DUST = 1e-6  # of a capacity
_WORSE = 1e-3  # relative, from which a state is worth adding to a model


@dataclass(eq=False)
class Dispatched:
    sizes: Array  # what was allowed
    points: dict[int, Point] = field(default_factory=dict)
    failed: list[int] = field(default_factory=list)
    worse: list[int] = field(default_factory=list)  # than the states that were solved together, the worst first
    complete: bool = False
    optimised: bool = False  # in all stages, the least MVAr too
    level: float = -math.inf  # the objective over the states so far

    @property
    def succeeded(self) -> bool:
        return self.complete and not self.failed

    @property
    def installed(self) -> Array:
        return installed_for(self.points.values())


class Dispatcher:
    def __init__(self, task: Task) -> None:
        self.task, self.problem = task, task.problem
        self.given_up: set[int] = set()  # outages without a flow that no plan was found to save
        self._tried_saving = False
        self.most_failures: float = _MOST_FAILURES
        controls = self.problem.controls
        self.coupled = bool((~controls.corrective).any()) and any(state.outage for state in self.problem.states)

    @cached_property
    def _intact(self) -> list[int]:
        return [intact_of(self.problem, index) for index in range(len(self.problem.states))]

    @cached_property
    def _by_severity(self) -> list[int]:
        """Those that are likely to bind come first, so that the level is known early. But an outage takes the settings
        of its controls from its intact state, and so must follow that.
        """
        waits = len(self.problem.controls) > 0

        def severity(index: int) -> tuple[bool, float]:
            state, intact = self.problem.states[index], self.problem.states[self._intact[index]]
            if state.before is None:
                return waits and bool(state.outage), -math.inf
            live = state.bus_node >= 0
            moved = np.abs(state.before[state.bus_node[live]]) - np.abs(intact.start[intact.bus_node[live]])
            return waits and bool(state.outage), -np.abs(state.violation(state.before)).max() - np.abs(moved).max()

        return sorted(range(len(self.problem.states)), key=severity)

    @property
    def order(self) -> list[int]:
        return [index for index in self._by_severity if index not in self.given_up]

    def acceptable(self, point: Point) -> bool:
        return point.meets_limits or (self.task.soft_band and point.missed == 0)

    def lenient(self) -> Dispatcher:
        """One that goes on through every state, however many fail."""
        other = copy.copy(self)
        other.most_failures = math.inf
        return other

    def give_up_hopeless(self, run: Run) -> None:
        """Of the outages with no flow, those that a device at every candidate does not save."""
        everywhere, states = np.full(len(self.problem.sites), np.inf), () if self._tried_saving else self.problem.states
        self._tried_saving = True
        for index, state in enumerate(states):
            if not state.outage or state.before is not None or (state.savable and not self.problem.ratings):
                continue
            report(f"Trying to save the outage {state.name}")
            if state.support is None and not len(self.problem.controls):
                self.given_up.add(index)
                continue
            [point] = optimise(self.task, [self.unaided(index, everywhere)], everywhere, run, math.inf)
            # One that only misses a required figure is not hopeless: the user is to know of that by an error.
            if not self.acceptable(replace(point, factor_missed=0.0, stress_missed=0.0)):
                self.given_up.add(index)

    def unaided(self, index: int, sizes: Array, settings: Array | None = None, enough: float = -math.inf) -> Point:
        """A point to start from."""
        idle = self.task.idle(sizes)
        claim = replace(idle, settings=self._real_settings(index) if settings is None else settings)
        point, support = self.task.verify(index, claim, enough), self.problem.states[index].support
        if point.voltage is None and support is not None:
            return self.tried(index, support, sizes, claim.settings)
        return point

    def tried(self, index: int, q: Array, sizes: Array, settings: Array | None = None) -> Point:
        q = self._fitted(index, q, sizes)
        return self.task.verify(
            index, Claim(q, self._real_settings(index) if settings is None else settings, np.abs(q))
        )

    def _real_settings(self, index: int) -> Array:
        """The grid's own, brought into their ranges and onto a position."""
        controls = self.problem.controls
        if not len(controls):
            return np.empty(0)
        return self._nearest_positions(
            controls.present(self.problem.states[index].scenario).clip(controls.low, controls.high)
        )

    def _nearest_positions(self, settings: Array) -> Array:
        settings = settings.copy()
        for control, positions in enumerate(self.problem.controls.positions):
            if len(positions) and not np.isnan(settings[control]):
                settings[control] = positions[np.abs(positions - settings[control]).argmin()]
        return settings

    def _fitted(self, index: int, q: Array, sizes: Array) -> Array:
        sites = self.problem.sites
        q = np.where(sites.step > 0, np.round(q / np.where(sites.step > 0, sites.step, 1)) * sites.step, q)
        return q.clip(*self.task.within(sizes)) * (self.problem.states[index].bus_node[sites.bus] >= 0) + 0.0

    def on_positions(self, index: int, claim: Claim, sizes: Array) -> Claim:
        """With every bank, tap and shunt on its nearest real position."""
        q, settings = self._fitted(index, claim.q, sizes), self._nearest_positions(claim.settings)
        q = np.where(np.abs(q) > _DUST * np.minimum(self.task.capacity, 1), q, 0.0)
        responds = self.problem.devices_respond & ~self.problem.sites.shunt & self.task.has_nose(index)
        moved = np.abs(q - claim.q).max(initial=0) > 1e-5 or not np.allclose(settings, claim.settings, equal_nan=True)
        installed = np.maximum(np.abs(q), np.minimum(claim.sizes, sizes) * responds)
        return replace(claim, q=q, settings=settings, sizes=installed, voltage=None if moved else claim.voltage)

    def dispatch(
        self,
        sizes: Array,
        run: Run,
        first: Collection[int] = (),
        starts: Mapping[int, Point] | None = None,
        level: float = -math.inf,
    ) -> Dispatched:
        """The best settings. The ``first`` states are likely to bind, and ``starts`` are points to begin from.

        Outages that the shared controls serve badly join the model of their scenario, round by round.
        """
        joint, best = set(first), None
        for _ in range(_ROUNDS):
            found = self.serve(sizes, self.solve_jointly(sizes, joint, starts or {}, run, level), run, level)
            if best is None or not best.succeeded or (found.succeeded and found.level < best.level):
                best = replace(found, optimised=level < math.inf)
            joining = [i for i in found.failed or found.worse if i not in joint and self._intact[i] != i]
            if not (self.coupled and joining and run.remaining) or joint.intersection(found.failed):
                break
            joint.update(joining[:_JOINING])
        assert best is not None
        return best

    def solve_jointly(
        self, sizes: Array, joint: set[int], starts: Mapping[int, Point], run: Run, level: float = -math.inf
    ) -> dict[int, Point]:
        """These states, each with those that share its controls."""
        groups = [[index] for index in self.order if index in joint]
        groups.sort(key=lambda group: -starts[group[0]].value if group[0] in starts else 0)
        if self.coupled:
            scenarios = sorted(set(self._intact))
            groups = [[one, *sorted(i for i in joint - {one} if self._intact[i] == one)] for one in scenarios]
        points: dict[int, Point] = {}
        for group in groups:
            given = [starts.get(index) or self.unaided(index, sizes) for index in group]
            if level < math.inf or not all(point.meets_limits for point in given):
                given = optimise(self.task, given, sizes, run, level)
            points |= zip(group, given, strict=True)
            if self.task.is_worst_case and all(point.meets_limits for point in given):
                level = max(level, *(point.value for point in given))
        return points

    def serve(
        self, sizes: Array, known: Mapping[int, Point], run: Run, level: float = -math.inf, *, solving: bool = True
    ) -> Dispatched:
        """Points for the states that are not ``known``. An infinite ``level`` asks for the limits alone.

        Without ``solving``, only settings that are at hand are tried.
        """
        found, order = Dispatched(sizes, level=level), self.order
        recent = [point.claim for point in sorted(known.values(), key=lambda point: point.value)]
        for point in known.values():
            self._record(found, point)
        first_level, streak = found.level, 0
        flows: dict[int, tuple[Claim, Any]] = {}
        for done, index in enumerate(order):
            if index in known:
                continue
            if len(found.failed) >= self.most_failures or (not run.remaining and found.points):
                return found
            report(f"Setting the devices in state {done + 1} of {len(order)}")
            if streak >= _STREAK and len(order) > FEW_STATES and flows.get(index, (None,))[0] is not recent[-1]:
                following = [other for other in order[done : done + _BATCH] if other not in known]
                flows, streak = self._flows_under(recent[-1], following, found), 0
            latest = recent[-1] if recent else None
            point = self._reuse(index, found, recent, flows)
            if solving and not self._will_do(point, found.level):
                intact = self._settings_before(index, found)
                point = optimise(self.task, [point], sizes, run, self._level_for(found.level), intact)[0]
                recent.append(point.claim)
            if not recent:
                recent.append(point.claim)
            streak = streak + 1 if recent[-1] is latest else 0
            self._record(found, point)
        if self.task.is_worst_case and known:
            worse = (i for i, point in found.points.items() if point.value > first_level + _WORSE * abs(first_level))
            found.worse = sorted(worse, key=lambda index: -found.points[index].value)
        found.complete = True
        return found

    def _record(self, found: Dispatched, point: Point) -> None:
        found.points[point.index] = point if len(found.points) < _KEPT_CURVES else replace(point, curve=None)
        if not self.acceptable(point):
            found.failed.append(point.index)
        elif self.task.is_worst_case:
            found.level = max(found.level, point.value)
        else:
            share = self.problem.hours[point.index] / self.problem.hours.sum()
            found.level = (found.level if found.level > -math.inf else 0) + share * point.value

    def _level_for(self, level: float) -> float:
        return level if self.task.is_worst_case or level == math.inf else -math.inf

    def _will_do(self, point: Point, level: float) -> bool:
        if not point.meets_limits or point.factor_given_up:
            return False
        if level == math.inf:
            return True
        return (
            point.value <= with_room(self.task, level)
            if self.task.is_worst_case
            else not self.problem.hours[point.index]
        )

    def _settings_before(self, index: int, found: Dispatched) -> Array | None:
        intact = self._intact[index]
        return found.points[intact].claim.settings if intact != index and len(self.problem.controls) else None

    def _offered(self, index: int, claim: Claim, found: Dispatched) -> Claim:
        """Another state's outputs, with this one's own settings of the controls."""
        settings = self._settings_before(index, found)
        return Claim(
            self._fitted(index, claim.q, found.sizes),
            self._real_settings(index) if settings is None else settings,
            claim.sizes,
        )

    def _flows_under(self, claim: Claim, indices: list[int], found: Dispatched) -> dict[int, tuple[Claim, Any]]:
        """Outages share one factorisation."""
        problem, indices = (
            self.problem,
            [i for i in indices if not len(self.problem.controls) or self._intact[i] in found.points],
        )
        q, settings = (np.zeros((len(problem.states), len(each))) for each in (problem.sites, problem.controls))
        for index in indices:
            offered = self._offered(index, claim, found)
            q[index], settings[index] = offered.q, offered.settings
        flows = plan_flows(problem, q, settings if len(problem.controls) else None, states=indices)
        return {index: (claim, flow) for index, flow in zip(indices, flows, strict=True)}

    def _reuse(
        self, index: int, found: Dispatched, recent: list[Claim], flows: Mapping[int, tuple[Claim, Any]]
    ) -> Point:
        """The first settings that will do, or else the best. Those that did move to the front for the next state."""
        settings, enough = self._settings_before(index, found), self._level_for(found.level)
        tried, (solved_for, flow) = [], flows.get(index, (None, None))
        for claim in recent[: -_TRIED - 1 : -1]:
            offered = self._offered(index, claim, found)
            tried.append(self.task.verify(index, offered, enough, flow if claim is solved_for else None))
            if self._will_do(tried[-1], found.level):
                recent.append(recent.pop(next(at for at, other in enumerate(recent) if other is claim)))
                return tried[-1]
        return min([self.unaided(index, found.sizes, settings, enough), *tried], key=lambda point: point.rank)

    def trimmed(self, found: Dispatched, run: Run) -> Dispatched:
        """Each state that does not set the level at the least MVAr for that level, as far as there is time."""
        if len(found.points) == 1:
            return found
        thorough = sum(len(self.problem.states[index].start) for index in found.points) <= _TRIMMED_NODES
        if thorough and self.coupled:
            found = self._with_fewer_moves(found, run)
        points, level = dict(found.points), found.level
        for done, (index, point) in enumerate(found.points.items()):
            if point.is_idle or not point.meets_limits or not self._has_slack(point, level) or not run.remaining:
                continue
            report(f"Trimming the MVAr of state {done + 1} of {len(points)}")
            own = point.claim.settings
            other = self.unaided(index, found.sizes, own, self._level_for(level))
            if not self._will_do(other, level) and thorough:
                before = own if self.coupled and self._intact[index] == index else self._settings_before(index, found)
                other = optimise(self.task, [point], found.installed, run, self._level_for(level), before)[0]
            if self._will_do(other, with_room(self.task, level)):
                points[index] = other
        return replace(found, points=points)

    def _with_fewer_moves(self, found: Dispatched, run: Run) -> Dispatched:
        """A scenario's controls were set for its own best value, before the level of all its outages was known."""
        intact = (found.points[index] for index in set(self._intact))
        if not (self.task.is_worst_case and any(self._has_slack(point, found.level) for point in intact)):
            return found
        worst = max(found.points, key=lambda index: found.points[index].value)
        calm = self.dispatch(found.installed, run, [worst], found.points, found.level)
        if calm.succeeded and calm.level <= with_room(self.task, with_room(self.task, found.level)):
            return replace(found, points=calm.points)
        return found

    def _has_slack(self, point: Point, level: float) -> bool:
        if not self.task.is_worst_case:
            return not self.problem.hours[point.index]
        return point.claim.voltage is None or with_room(self.task, with_room(self.task, point.value)) < level

    def last_resort(self, index: int, found: Dispatched) -> tuple[Array, Array]:
        """For an outage that was given up: the devices and controls as in its intact state."""
        claim = found.points[self._intact[index]].claim
        return self._fitted(index, claim.q, found.sizes), claim.settings
