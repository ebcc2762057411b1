"""A dispatch that holds on the full AC equations, for one state.

Each round takes V* and the tangent of the AC equations at the last plan's own flow, and solves the LP there. It ends
when the flow under the new plan is what the LP predicted. Steps are limited once they stop shrinking.

On a transmission grid the angles are held within a round. A tangent that knew of them would run every device at full
output for a trace of effect through the losses, so it is only the last resort for reaching the band. On a resistive
grid MVAr turn the angles as much as they move the voltages, and on all but long feeders the tangent takes in
everything.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import InputError, SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.tangent import Coupling, tangent
from pyomo_stress.methods.dispatch.violation import least_violation
from pyomo_stress.physics.acflow import Flow, angles_at
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.problem.state import State
from pyomo_stress.problem.system import System, system_of
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

Shape = Callable[[System], System]  # what the caller does to each System: choose sites, widen the band

_ROUNDS, _UNSOLVED_ROUNDS, _HALVINGS = 30, 12, 5
_RESISTIVE = 0.5  # the median R/X
_LAST_RESORT_SPARE = 0.02  # of the level
_SHORT_FEEDER = 300  # rows
_SMALL_GRID = 500  # rows
_SETTLED = 2e-7  # p.u.
_INSIDE = 1e-6  # p.u.
_LEAST_SPARE = 4e-5  # a stress of 1e-5
_SLOW = 0.5  # of the error of the round before
_SPARE = 1e-3  # of the level, given up in a coupled round rather than chased through the losses


@dataclass(frozen=True, eq=False)
class Point:
    q: Array  # per site
    flow: Flow
    solved: bool  # whether the flow is a stable solution, or only a place to linearise at
    state: State  # with its model at this flow
    system: System
    x: Array

    @property
    def violation(self) -> float:
        return float(np.abs(self.system.outside(self.x)).max()) if self.solved else math.inf

    @property
    def secure(self) -> bool:
        return self.violation <= _INSIDE

    @property
    def level(self) -> float:
        return self.system.level(self.x)

    @property
    def small(self) -> bool:
        """Whether a search through the angles too is affordable."""
        return len(self.x) <= _SMALL_GRID

    def tangent(self, coupling: Coupling) -> System:
        return tangent(self.system, self.flow, self.q, coupling)


class Settler:
    def __init__(self, problem: Problem, index: int, shape: Shape, run: Run) -> None:
        self.problem, self.index, self.shape, self.run = problem, index, shape, run
        self.state = problem.states[index]
        self.grid = self.state.grid()
        series = self.grid.branches.y_ft * self.grid.branches.y_tf  # squared, which cancels a phase shift
        self.resistive = np.median(np.abs(np.tan(np.angle(-series) / 2))) > _RESISTIVE
        # On long feeders the fullest tangent is too ill-conditioned for the simplex method.
        full = self.resistive and len(self.state.model.nodes) <= _SHORT_FEEDER
        self.couplings = (Coupling.OPEN_CIRCUIT, Coupling.HELD) if full else (Coupling.HELD, Coupling.ANGLES)

    def siting_tangent(self, point: Point) -> System:
        """For choosing sites: at another Settler's point, with this one's injections."""
        coupling = max(self.couplings[0], Coupling(int(self.resistive))) if point.solved else Coupling.HELD
        return self.point(point.q, point.flow, point.solved).tangent(coupling)

    def start(self) -> Point:
        """With every device as near to zero as it can be."""
        sites = self.problem.sites
        i, idle = self.shape(system_of(self.state, self.index, sites, "stress")).injections, np.zeros(len(sites))
        step = np.where(sites.step > 0, sites.step, 1)[i.site]
        stepped = np.clip(0, *whole_steps(i.q_min, i.q_max, step)) * step
        idle[i.site] = np.where(sites.step[i.site] > 0, stepped, np.clip(0, i.q_min, i.q_max))
        unsolved = Flow(self.state.with_devices(self.grid, sites, idle), self.state.start)
        return self._solved(idle, self.state.start) or self.point(idle, unsolved, solved=False)

    def settle(self, point: Point, at_least: float = 0.0) -> Point:
        """The secure point with the lowest level, or if there is none the least violating."""
        best, failure = point, None
        for coupling in self.couplings:
            try:
                for after in self._rounds(best, coupling, at_least):
                    # Of two secure points that are about as good, the later has had more of its MVAr trimmed.
                    as_low = after.level <= max(best.level, at_least) * (1 + 2 * _SPARE) + 4 * _SETTLED
                    if after.secure and as_low if best.secure else after.violation <= best.violation:
                        best = after
            except SolverError as error:
                failure = error
            if best.secure and (best is not point or failure is None):
                return best
            at_least = max(at_least, best.level * (1 + _LAST_RESORT_SPARE)) if best.solved else at_least
        if failure is not None and (best is point or isinstance(failure, OutOfTime)):
            raise failure
        return best

    def _rounds(self, point: Point, coupling: Coupling, at_least: float) -> Iterator[Point]:
        radius, error, unsolved = math.inf, math.inf, 0
        for done in range(_ROUNDS):
            report(f"Planning on the AC equations: round {done + 1}")
            system = point.tangent(coupling if point.solved else Coupling.HELD)
            step = self._step(system, point, radius, at_least, coupling)
            if step is None and coupling == Coupling.ANGLES and not point.small:
                return
            q, x = step or least_violation(_near(system, point.q, radius), self.run)
            if (after := self._move(point, system, q, x)) is None:
                return
            moved, before = float(np.abs(after.q - point.q).max(initial=0)), error
            error = float(np.abs(point.state.magnitudes(x[: len(point.x)]) - np.abs(after.flow.voltage)).max())
            if step is not None and coupling == Coupling.OPEN_CIRCUIT:
                error = max(error, (after.level - system.level(x)) / 200)
            stuck = step is None and after.solved and abs(after.violation - point.violation) < 1e-3 * after.violation
            point, unsolved = after, unsolved + (not after.solved)
            yield point
            if (error < _SETTLED and point.secure) or stuck or unsolved > _UNSOLVED_ROUNDS:
                return
            if point.solved and error > _SLOW * before:
                radius = min(radius, moved) / (2 if coupling == Coupling.OPEN_CIRCUIT else 8)

    def _step(
        self, system: System, point: Point, radius: float, at_least: float, coupling: Coupling
    ) -> tuple[Array, Array] | None:
        spare = max(_SPARE * point.level, _LEAST_SPARE) if coupling else 0.0
        for reach in dict.fromkeys([radius, 8 * radius, math.inf]):
            near = _near(system, point.q, reach)
            try:
                found = dispatch_linear(near, self.run, at_least, spare)
            except NoDispatch:
                continue
            return found.q, found.x
        return None

    def _move(self, point: Point, system: System, q: Array, x: Array) -> Point | None:
        """To the new plan, or part of the way if its flow has no solution."""
        target = np.zeros(len(point.q))
        target[system.injections.site] = q
        expected = point.state.magnitudes(x[: len(point.x)])
        if not (expected > 0.1).all():
            expected = np.abs(point.flow.voltage)
        if found := self._solved(target, expected * np.exp(1j * np.angle(point.flow.voltage))):
            return found
        if point.solved and not system.step.any():
            for halving in range(1, _HALVINGS + 1):
                if found := self._solved(point.q + (target - point.q) / 2**halving, point.flow.voltage):
                    return found
        # With no solution to stand on, go on from the predicted voltages and the angles that they would have.
        grid = self.state.with_devices(self.grid, self.problem.sites, target)
        if point.solved or (angle := angles_at(grid, expected, np.angle(point.flow.voltage))) is None:
            return None
        voltage = expected * np.exp(1j * angle)
        try:
            return self._solved(target, voltage) or self.point(target, Flow(grid, voltage), solved=False)
        except InputError:
            return None

    def _solved(self, q: Array, start: Array) -> Point | None:
        grid = self.state.with_devices(self.grid, self.problem.sites, q)
        flow, stable = stable_flow(grid, [start], q_limits=self.problem.q_limits)
        try:
            return self.point(q, flow, solved=True) if flow is not None and stable else None
        except InputError:  # no open-circuit voltage at these angles
            return None

    def point(self, q: Array, flow: Flow, solved: bool) -> Point:
        state = self.state.taken_at(flow, self.grid)
        system = self.shape(system_of(state, self.index, self.problem.sites, self.problem.objective))
        return Point(q, flow, solved, state, system, state.model.deviation_at(np.abs(flow.voltage[state.model.nodes])))


def _near(system: System, q: Array, radius: float) -> System:
    if radius == math.inf:
        return system
    i = system.injections
    here = np.clip(q[i.site], i.q_min, i.q_max)
    return system.with_ranges(np.maximum(i.q_min, here - radius), np.minimum(i.q_max, here + radius))
