"""The closed loop: measure, exchange messages, act, and let the plant respond."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_stress.control.controller import Controller
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.law import ROUNDS
from pyomo_stress.control.loads import Changes
from pyomo_stress.control.optimum import Optimum, central_optimum
from pyomo_stress.control.plants import Plant
from pyomo_stress.control.post import Post
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report


@dataclass(frozen=True, eq=False)
class Period:
    """Steps over which the loads stay the same."""

    steps: range
    load: Array  # complex, per node
    system: System
    cost: Cost

    @cached_property
    def optimum(self) -> Optimum:
        """Solved on demand, since most periods of a fine profile may never be recorded."""
        report(f"Solving the central problem for the loads of step {self.steps[0]}")
        return central_optimum(self.system, self.cost)


@dataclass(frozen=True, eq=False)
class Record:
    step: int
    period: Period
    q: Array  # per row
    magnitude: Array | None  # per node; None if the plant gave none


@dataclass
class Trajectory:
    records: list[Record] = field(default_factory=list)
    swings: list[float] = field(default_factory=list)  # per step of the last period, how far the requests turned back
    stopped: str = ""  # "collapsed" or "diverged", if the run ended early


@dataclass(frozen=True, eq=False)
class Loop:
    controller: Controller
    plant: Plant
    post: Post
    noise: float  # p.u.
    random: np.random.Generator

    def run(self, changes: Changes, steps: int, record_every: int) -> Trajectory:
        law, trajectory = self.controller.law(self.controller.knowledge), Trajectory()
        report_every, move = max(steps // 100, 50), np.zeros(len(law.q))
        for period in self._periods(changes, steps):
            q_load, trajectory.swings = period.system.rows.q_load, []
            for step in period.steps:
                if step % report_every == 0:
                    report(f"Step {step + 1} of {steps}")
                y, request, last_move = q_load + law.q, law.request, move
                law.measure(y + self.random.normal(0, self.noise, len(y)) if self.noise else y)
                with np.errstate(over="ignore", invalid="ignore"):  # divergence is a finding, and is reported
                    for _ in range(ROUNDS):
                        law.receive(*self.post.deliver(law.send()))
                    move = law.request - request
                    swing = np.where(move * last_move < 0, np.minimum(np.abs(move), np.abs(last_move)), 0).max()
                trajectory.swings.append(float(swing))
                if np.isfinite(move).all():
                    magnitude = self.plant.respond(law.act())
                    trajectory.stopped = "collapsed" if magnitude is None else ""
                else:
                    magnitude, trajectory.stopped = None, "diverged"
                if step % record_every == 0 or step == steps - 1 or trajectory.stopped:
                    trajectory.records.append(Record(step, period, law.q, magnitude))
                if trajectory.stopped:
                    return trajectory
        return trajectory

    def _periods(self, changes: Changes, steps: int) -> Iterator[Period]:
        """Each period in turn, with its loads put on the plant."""
        base, system, nodes = self.plant.state.scenario, self.controller.system, self.plant.state.model.nodes
        system.factors  # noqa: B018 (made once here, so that every period shares them)

        def period(start: int, end: int, grid: Grid) -> Period:
            loaded = system.with_rows(q_load=system.rows.q_load + (base.nodes.load - grid.nodes.load).imag[nodes])
            self.plant.load(grid, loaded)
            return Period(range(start, end), grid.nodes.load, loaded, self.controller.cost)

        start, grid = 0, base
        for step, changed in changes:
            if np.array_equal(changed.nodes.load, grid.nodes.load):
                continue
            if step > start:
                yield period(start, step, grid)
            start, grid = step, changed
        yield period(start, steps, grid)
