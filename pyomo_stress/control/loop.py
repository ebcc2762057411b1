"""The closed loop: measure, exchange messages, act, and let the plant respond."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_stress.control.controller import Controller
from pyomo_stress.control.law import ROUNDS
from pyomo_stress.control.periods import Period
from pyomo_stress.control.plants import Plant
from pyomo_stress.control.post import Post
from pyomo_stress.grid.model import Array


@dataclass(frozen=True, eq=False)
class Moment:
    """The end of one step."""

    step: int
    period: Period
    q_load: Array  # per row of the installation's system
    q: Array  # per device; a capacitor's or reactor's at 1 p.u., and zero if it has failed
    magnitude: Array | None  # per node; None if the run stops here
    restlessness: float  # how far a request has moved, or a device has yet to move to meet it
    swing: float  # how far a request turned back
    stopped: str = ""  # "collapsed" or "diverged"


class Loop:
    def __init__(
        self,
        controller: Controller,
        plant: Plant,
        post: Post | None = None,
        noise: float = 0.0,
        random: np.random.Generator | None = None,
    ) -> None:
        """``noise`` is in per unit of what is measured."""
        self.controller, self.plant, self.noise, self.random = controller, plant, noise, np.random.default_rng(random)
        self.post = post or Post(controller.knowledge.links, 0, 0, self.random)
        self.law = controller.law(controller.knowledge)
        self.nodes = controller.nodes
        self.move = np.zeros(len(self.nodes))

    def run(self, periods: Iterable[Period]) -> Iterator[Moment]:
        for period in periods:
            for moment in self.through(period):
                yield moment
                if moment.stopped:
                    return

    def through(self, period: Period) -> Iterator[Moment]:
        law, plant, tuning = self.law, self.plant, self.controller.tuning
        plant.load(period)
        outputs, magnitude = law.switchgear.outputs, None
        if tuning.by_voltage:  # the grid answers a change before the agents do
            magnitude = plant.respond(outputs)
        for step in period.steps:
            stopped, restlessness, swing = "collapsed", np.nan, 0.0
            if magnitude is not None or not tuning.by_voltage:
                law.measure(self._reading(outputs, magnitude))
                swing = self._talk()
                if np.isfinite(self.move).all():
                    outputs = law.act()
                    magnitude, restlessness = plant.respond(outputs), self._restlessness()
                    stopped = "collapsed" if magnitude is None else ""
                else:
                    magnitude, stopped = None, "diverged"
            yield Moment(step, period, plant.q_load, outputs * plant.working, magnitude, restlessness, swing, stopped)

    def _reading(self, outputs: Array, magnitude: Array | None) -> Array:
        if magnitude is not None and self.controller.tuning.by_voltage:
            exact = np.fmax(magnitude[self.nodes], 0)
        else:
            delivered = self.controller.knowledge.of_devices(self.plant.delivered(outputs))
            exact = self.plant.q_load[self.controller.rows] + delivered
        return exact + self.random.normal(0, self.noise, len(exact)) if self.noise else exact

    def _talk(self) -> float:
        """The rounds of one step. Returns its swing."""
        law, request, last_move = self.law, self.law.request, self.move
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is a finding, and is reported
            for _ in range(ROUNDS):
                law.receive(*self.post.deliver(law.send()))
            move = self.move = law.request - request
            return float(np.where(move * last_move < 0, np.minimum(np.abs(move), np.abs(last_move)), 0).max())

    def _restlessness(self) -> float:
        law = self.law
        to_go = np.abs(law.saturated(law.request) - law.setting).max()
        return float(max(to_go, np.abs(self.move).max(), law.switchgear.pending))
