"""The solves on one program, in stages: the limits, the objective, real positions, then the least MVAr and moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.methods.dispatch.ac.program import HELD, Box, Program, Solution, Weights
from pyomo_stress.methods.dispatch.ac.rounding import Positions, rounded
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.progress import report
from pyomo_stress.results.state_check import losses
from pyomo_stress.solvers.run import Run

# A limit's slack costs more than all that the objective could gain by it, as a rule. Where not, a further solve tells.
PENALTIES = {"violation": 1e3, "missed": 1e2, "factor_given_up": 30.0}
_VARIABLE = {"stress": "stress", "excess": "excess", "margin": "load_factor", "losses": "losses"}
# Plans this close, relative and absolute, are equally good. An interior-point solver needs that room.
_ROOM = {"stress": (1e-4, 1e-8), "excess": (1e-4, 1e-7), "margin": (1e-6, 0), "losses": (1e-6, 1e-10)}
_MOVE = 1e-2  # of a device at full output: moving what is there comes before running a device
_FEW_SITES = 25
THRIFT = 0.008  # the share of the stress that doubling the MVAr must take off
_BINDS = 1e-4  # a dual from which a bound counts
_PRICINGS = 5  # solves, where no linear plan gives the price
_TRACE = 1e-5  # the weight of ties beside the objective
_SAVING = 3e-4  # the least share of the ties that counts
_DUST = 1e-6  # of a range


def aim(task: Task, indices: Sequence[int]) -> dict[str, float]:
    """The objective's weight, which brings it near 1."""
    problem = task.problem
    if problem.objective != "losses":
        return {problem.objective: 1.0 if problem.objective == "margin" else 10.0}
    states = [(problem.hours[index] / problem.hours.sum(), problem.states[index]) for index in indices]
    before = sum(share * abs(losses(state.scenario, state.start)) for share, state in states if share)
    return {"losses": 1 / before if before > 1e-9 else 1.0}


def with_room(task: Task, value: float) -> float:
    relative, absolute = _ROOM[task.problem.objective]
    return value + relative * abs(value) + absolute if math.isfinite(value) else value


def is_thrifty(task: Task, sizes: Array) -> bool:
    """Through the losses every MVAr turns the angles a little, and so moves V*. With many devices the very least
    stress runs them against each other: a hundred times the MVAr for a tenth less stress. So there MVAr have a price.
    """
    return task.problem.objective in ("stress", "excess") and int(np.count_nonzero(sizes)) > _FEW_SITES


class Stages:
    def __init__(
        self, program: Program, box: Box, run: Run, level: float, starts: Sequence[Point], guessed: bool
    ) -> None:
        """The ``starts`` are ``guessed`` if they are the linear model's plan."""
        self.program, self.run, self.level, self.task = program, run, level, program.task
        self.objective, scope = self.task.problem.objective, program.scope
        self.aim = aim(self.task, [one.index for one in scope.flows])
        self.capacity = float(box.sizes.max(initial=0))
        self.ties = {"mvar": 1 / (self.capacity or 1), "movement": _MOVE if self.capacity else 1.0}
        self.box = self._between(box, level, math.inf) if math.isfinite(level) else box
        self.weights = {**({} if level == math.inf else self.aim), **PENALTIES}
        self.thrifty, self.guessed = is_thrifty(self.task, box.sizes), guessed
        # With no device the losses have no ties to speak of, and a trace of weight settles those in one solve.
        self.one_stage = self.thrifty or (self.objective == "losses" and not self.capacity and level == -math.inf)
        if self.thrifty:
            value = max(point.value for point in starts)
            self.weights |= self._thrift(
                value if value < math.inf else 0.1, sum(np.abs(point.claim.q).sum() for point in starts)
            )
        elif self.one_stage or Positions(scope, box).discrete.any():
            self.weights |= {name: _TRACE * weight for name, weight in self.ties.items()}
        self.found: Solution | None = None
        self.least: Solution | None = None

    def _thrift(self, value: float, mvar: float) -> dict[str, float]:
        """The price at which as many MVAr again as ``mvar`` must take a set share off the ``value``."""
        price = THRIFT * self.aim[self.objective] * max(value, 1e-6) / max(mvar, self.capacity / 10)
        return {name: weight * price * self.capacity for name, weight in self.ties.items()}

    @property
    def short(self) -> bool:
        return self.found is None or bool(self.found.short)

    def _between(self, box: Box, best: float, worst: float) -> Box:
        """With the objective between two values."""
        if self.objective == "margin":
            return box.with_bounds(load_factor=(-worst, -best))
        return box.with_bounds(
            **{_VARIABLE[self.objective]: (best if self.objective == "losses" else max(best, 0), worst)}
        )

    def _solve(self, weights: Weights, box: Box | None = None) -> Solution | None:
        return self.program.solve(weights, box or self.box, self.run, self.found)

    @property
    def blocked(self) -> bool:
        """Whether the limits are missed while the band binds where it may not give way, so that less might be."""
        hard = ~np.concatenate(self.program.scope.soft) & np.isfinite(
            np.concatenate([low for low, _ in self.program.scope.bands])
        )
        if self.found is None:
            return bool(hard.any())
        return self.short and not (np.abs(self.found.by_voltage[hard]) < _BINDS).all()

    def find_limits(self, *, in_doubt: bool) -> None:
        """With every position continuous. If the limits are ``in_doubt``, the objective waits until they are known."""
        report("Solving the AC model")
        self.found = None if in_doubt else self._solve(self.weights)
        if self.found is None or (self.found.short and not self.blocked):
            self.found = self.least = self._least_short() or self.found

    def _reprice(self) -> None:
        """Without a linear plan to go by, the price of MVAr falls with the stress, from one solve to the next."""
        for _ in range(_PRICINGS):
            assert self.found is not None
            price = self._thrift(self.found.terms[self.objective], np.abs(self.found.q).sum())
            if price["mvar"] > 0.7 * self.weights["mvar"]:
                return
            self.weights |= price
            self.found = self._solve(self.weights) or self.found

    def _least_short(self) -> Solution | None:
        # A soft band gives way before any other limit. A hard one comes first, so the others say what is out of reach.
        return self._solve(
            {"violation": 1.0, "missed": 1e2} if self.task.soft_band else {"violation": 1e2, "missed": 1.0}
        )

    def finish(self) -> list[Claim] | None:
        if self.found is None:
            return None
        if self.thrifty and not (self.guessed or self.least) and self.level < math.inf:
            self._reprice()
        priced = None if self.least or self.level == math.inf else self.found
        if Positions(self.program.scope, self.box).discrete.any():
            stern = {
                name: weight * (100 if self.least else 1)
                for name, weight in PENALTIES.items()
                if name != "factor_given_up"
            }
            self.box, self.found = rounded(self.program, self.box, self.weights | stern, self.found, self.run)
            priced = priced and self.found
            if self.found.short and self._has_continuous():
                self.found = self.least = self._least_short() or self.found
        if self.level < math.inf and self._has_continuous() and (not self.found.short or self.task.soft_band):
            self._hold_slacks()
            if self.least:
                priced = self._solve(self.weights | {"violation": 0.0, "missed": 0.0})
                self.found = priced or self.found
            if self.thrifty and self.least and not self.guessed:
                self._reprice()
            if not self.one_stage:
                self._break_ties()
        if priced and priced.terms["factor_given_up"] > HELD:  # its penalty is in the duals, so they are no prices
            priced = None
        return self.program.claims(_tidied(self.found, self.box, self.program), priced, self.aim[self.objective])

    def untidied_settings(self) -> list[Array]:
        """Of each state, as the solver left them."""
        assert self.found is not None
        found = replace(self.found, settings=self.found.settings.clip(*self.box.settings))
        return [claim.settings for claim in self.program.claims(found)]

    def _has_continuous(self) -> bool:
        return any((low < high).any() for low, high in (self.box.q, self.box.settings)) or bool(
            self.program.scope.responding.any()
        )

    def _hold_slacks(self) -> None:
        """From here on no limit is missed by more than now. Of a soft band, the sum of the violations is made least."""
        assert self.found is not None
        terms = self.found.terms
        missed = (0, terms["missed"] + HELD / 10 if terms["missed"] > HELD / 100 else 0)
        self.box = self.box.with_bounds(overload=missed, q_missed=missed, factor_missed=missed, stress_missed=missed)
        self.box = self.box.with_bounds(violation=(0, max(terms["violation"], 0) + HELD / 10))
        if terms["violation"] > HELD and (summed := self._solve({"total_violation": 1.0})):
            self.found, self.box = summed, self.box.with_bounds(outside=(0, summed.outside.clip(0) + HELD / 10))

    def _break_ties(self) -> None:
        assert self.found is not None
        report("Finding the least MVAr and the least moves")
        value = with_room(self.task, max(self.found.terms[self.objective], self.level))
        box = self._between(self.box, value, value)
        if self.objective == "losses":  # they are defined by an equation, and the others only from one side
            box = self._between(self.box, -math.inf, value)
        box = box.with_bounds(factor_given_up=(0, max(self.found.terms["factor_given_up"], 0) + 1e-7))
        weights = self.ties | {"off_rule": 100.0}
        if (sparing := self._solve(weights, box)) is not None:
            before, after = (sum(weights[name] * one.terms[name] for name in weights) for one in (self.found, sparing))
            # Where the optimum is unique, all that is saved comes from using up the room.
            self.found = sparing if after < (1 - _SAVING) * before else self.found


def _tidied(found: Solution, box: Box, program: Program) -> Solution:
    """An interior-point solver ends a hair from each bound, from zero and from a setting that it does not move."""
    before = np.array(list(program.m.setting_before.values()), dtype=float)
    q = _snapped(found.q, *box.q, np.zeros(len(found.q)), np.minimum(box.q[1] - box.q[0], 1))
    settings = _snapped(found.settings, *box.settings, before, 10 * (box.settings[1] - box.settings[0]))
    sizes = np.where(program.scope.responding & (found.sizes > _DUST * np.minimum(box.sizes, 1)), found.sizes, 0)
    np.maximum.at(sizes := np.minimum(sizes, box.sizes), program.scope.injections.site, np.abs(q))
    return replace(found, q=q, settings=settings, sizes=sizes)


def _snapped(values: Array, low: Array, high: Array, rest: Array, scale: Array) -> Array:
    values = values.clip(low, high)
    for target in (low, high, rest.clip(low, high)):
        values = np.where(np.abs(values - target) <= _DUST * scale, target, values)
    return values + 0.0  # the sum turns −0.0 into 0.0
