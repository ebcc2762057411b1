"""An instance of the AC model, compiled once and solved many times with other bounds and weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.models.components import built
from pyomo_stress.models.full_ac.data import RULE_PENALTY, scope_data
from pyomo_stress.models.full_ac.model import ac, ac_with_ties
from pyomo_stress.models.full_ac.scope import Flows, Scope
from pyomo_stress.solvers.plugin import Outcome, start_at, values_of
from pyomo_stress.solvers.run import Run

Weights = Mapping[str, float]
Start = tuple[list[Any], Any]  # every variable's value, and the solver's multipliers

HELD = 2e-6  # a slack below this is zero
_ALWAYS = ("off_rule", "factor_given_up", "violation", "total_violation", "missed")
_ON_RULE = 1e-6
_OVERHEAD = 4  # of a solve, in iterations
_PENALTY_RAISES = 2
_BALANCE = 1e-7  # p.u. of power at a node
# The start is a solved flow, which Ipopt's own first barrier and its first step from the bounds would throw away.
IPOPT_OPTIONS = {
    **{"mu_strategy": "monotone", "mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4},
    **{"tol": 1e-8, "constr_viol_tol": _BALANCE, "max_iter": 300},
}
# The adaptive barrier is the quicker from a neighbouring solution, but may wander off. Then the plain one takes over.
_FROM_NEARBY = {**IPOPT_OPTIONS, "mu_strategy": "adaptive", "max_iter": 40}
_ONE_OF_MANY = {**IPOPT_OPTIONS, "max_iter": 120}
# A term that is weighed lightly is settled only if the barrier falls well below its weight.
_FOR_SMALL_TERMS = {**IPOPT_OPTIONS, "mu_strategy": "adaptive", "obj_scaling_factor": 1e5, "max_iter": 150}
# The barrier has a term for each node. Thousands of them outweigh the load factor, and pull the start off its nose.
_LARGE, _FOR_LARGE = 1000, {"obj_scaling_factor": 100.0}


def attainable_balance(admittances: Array) -> dict[str, float]:
    """Ipopt's options for a grid with so short a branch that rounding alone leaves more than the usual mismatch."""
    rounding = 4 * float(np.finfo(float).eps * np.abs(admittances).max(initial=0))
    if rounding <= _BALANCE:
        return {}
    return {"constr_viol_tol": rounding, "acceptable_constr_viol_tol": rounding}


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds for one solve: on the entries of q and of ``setting``, and per site of the problem."""

    q: tuple[Array, Array]
    settings: tuple[Array, Array]
    sizes: Array
    z: tuple[Array, Array]
    devices: float = math.inf
    others: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)  # on further variables, by name

    def with_bounds(self, **others: tuple[Any, Any]) -> Box:
        return replace(self, others={**self.others, **others})


@dataclass(frozen=True, eq=False)
class Solution:
    merit: float  # the weighted objective
    terms: Mapping[str, float]
    q: Array  # by entry, as in a Box
    settings: Array
    sizes: Array  # per site of the problem
    z: Array
    outside: Array
    voltage: Array  # of all nodes
    nose_magnitudes: Array  # zero in a state that has no second flow
    load_factors: Mapping[int, float]  # by state
    # How fast the merit rises with an injection at each node of the two flows, a limit of its band, and the budget.
    by_q: Array
    by_nose_q: Array
    by_voltage: Array
    by_budget: float
    by_bound: Array  # of the entries of q and then of `setting`
    bound: float  # a global solver's, on the merit
    start: Start

    @property
    def short(self) -> float:
        """How far it is from the band and the other limits."""
        total = self.terms["violation"] + self.terms["missed"]
        return total if total > HELD else 0.0


class Program:
    def __init__(
        self,
        task: Task,
        flows: Sequence[Flows],
        sites: Array,
        run: Run,
        *,
        aimed: bool = True,
        choosing: bool = False,
        budget: Any = None,
    ) -> None:
        """``sites`` marks those that are in the model, which has the objective if it is ``aimed``.

        A ``budget`` is for a program that is ``choosing``.
        """
        self.task, problem = task, task.problem
        terms = (
            *([problem.objective] if aimed else []),
            *_ALWAYS,
            *(("cost", "devices") if choosing else ("mvar", "movement")),
        )
        self.scope = Scope(
            problem, flows, np.flatnonzero(sites), dict.fromkeys(terms, 0.0), choosing, True, task.max_stress
        )
        data = scope_data(self.scope) | ({} if budget is None else {"budget": {None: budget}})
        self.m = built(ac if choosing else ac_with_ties).create_instance({None: data})
        self.session = run.plugin.open(self.m)
        self._variables = list(self.m.component_data_objects(pyo.Var))
        self._own_bounds: dict[str, Any] = {}
        self._first: Start | None = None
        self.nodes = len(self.m.v) + len(self.m.nose.v) + len(self.m.v_open) // 2
        self._ending = ""
        self._balance = attainable_balance(problem.grid.ybus.data)
        self.work = 0  # nodes times iterations: a measure of time that is the same on every machine
        self._with_nose = np.repeat([one.nose is not None for one in flows], np.diff(self.scope.first_node))

    def box(self, sizes: Array, held: Array | None = None) -> Box:
        """With a device wherever its size is above zero. ``held`` has the settings that must stay, and else NaN."""
        site, controls = self.scope.injections.site, self.task.problem.controls
        low, high = self.task.within(sizes)
        stays = np.full(len(self.scope.control), np.nan) if held is None else held[self.scope.control]
        settings = tuple(
            np.where(np.isnan(stays), limit[self.scope.control], stays) for limit in (controls.low, controls.high)
        )
        return Box((low[site], high[site]), settings, np.maximum(-low, high), (1.0 * (sizes > 0),) * 2)  # type: ignore[arg-type]

    def solve(
        self, weights: Weights, box: Box, run: Run, start: Solution | None = None, *, nearby: bool = False
    ) -> Solution | None:
        """None if the solver finds no point. The penalty on the generator rule rises until the rule holds.

        ``nearby`` says that ``start`` solves much the same problem, so that its multipliers are worth keeping.
        """
        self._bound(box)
        self._first = self._first or ([variable.value for variable in self._variables], None)
        cold: dict[str, Any] = {"relax_integers": True, "defaults": IPOPT_OPTIONS}
        first = start.start if start else self._first
        attempts = [(first, cold | {"defaults": _ONE_OF_MANY} if nearby else cold)]
        if 0 < weights.get("mvar", 0) < 0.1 and not nearby:
            attempts.insert(0, (first, cold | {"defaults": _FOR_SMALL_TERMS}))
        if start is not None and nearby:
            attempts.insert(0, (first, cold | {"warm": True, "defaults": _FROM_NEARBY}))
        if self.nodes >= _LARGE and "margin" in weights:
            attempts = [(first, how | {"defaults": _FOR_LARGE | how["defaults"]}) for first, how in attempts]
        found = None
        for attempt in attempts:
            found = self._attempt(weights, RULE_PENALTY, run, *attempt) or found
            if self._ending == "optimal" or (self._ending == "infeasible" and nearby):
                break
        for raised in range(1, _PENALTY_RAISES + 1):
            if found is not None and found.terms["off_rule"] > _ON_RULE:
                found = self._attempt(weights, RULE_PENALTY * 10**raised, run, found.start, cold) or found
        return found

    def _attempt(self, weights: Weights, penalty: float, run: Run, start: Start, settings: Any) -> Solution | None:
        if not run.remaining:
            return None
        for variable, value in zip(self._variables, start[0], strict=True):
            variable.set_value(value, skip_validation=True)
        # A lift means nothing where there was no device, but its penalty would keep a new one from starting.
        start_at(self.m.nose.lift, np.zeros(len(self.m.nose.lift)))
        self.session.multipliers = start[1]  # type: ignore[attr-defined]
        for name in self.m.TERMS:
            self.m.term_weight[name] = weights.get(name, 0.0)
        self.m.term_weight["off_rule"] = penalty * weights.get("off_rule", 1.0)
        if "defaults" in settings:
            settings = settings | {"defaults": settings["defaults"] | self._balance}
        outcome = self.session.solve(run.settings(**settings))
        self._ending = outcome.status
        self.work += self.nodes * (_OVERHEAD + getattr(getattr(self.session, "last", None), "iterations", 0))
        return self._solution(weights, outcome) if outcome.has_point else None

    def solve_whole(self, weights: Weights, box: Box, run: Run, start: Solution | None) -> Solution | None:
        """By a solver that keeps z and the banks' steps whole."""
        own, self.session = self.session, run.plugin.open(self.m)
        # A global solver needs finite bounds. Angles repeat, so these lose nothing.
        limits = {"theta": (-2 * np.pi, 2 * np.pi), "nose.theta": (-2 * np.pi, 2 * np.pi)}
        try:
            self._bound(box.with_bounds(**limits))
            values = start.start if start else ([variable.value for variable in self._variables], None)
            return self._attempt(weights, RULE_PENALTY, run, values, {})
        finally:
            self.session = own

    def _bound(self, box: Box) -> None:
        m, scope, bound, (low, high) = self.m, self.scope, self.session.bound, box.q
        bound(m.q, low, high)
        bound(m.setting, *box.settings)
        sized, site = np.array(list(m.SIZED), dtype=int), scope.injections.site
        bound(m.size, np.zeros(len(sized)), box.sizes[sized])
        site = site[self._responding_entries]
        bound(m.nose.q, *(np.clip(limit, -box.sizes, box.sizes)[site] for limit in self.task.ranges))
        if scope.choosing:
            bound(m.z, box.z[0][scope.sites], box.z[1][scope.sites])
            m.devices = min(box.devices, len(scope.sites) + 1)
        else:
            bound(m.supplied, low.clip(0), high.clip(0))
            bound(m.absorbed, (-high).clip(0), (-low).clip(0))
        for name in box.others.keys() - self._own_bounds.keys():
            first = next(iter(m.find_component(name).values()), None)
            self._own_bounds[name] = (
                (0, 0)
                if first is None
                else (first.lb if first.has_lb() else -np.inf, first.ub if first.has_ub() else np.inf)
            )
        for name, limits in (self._own_bounds | dict(box.others)).items():
            bound(m.find_component(name), *(np.broadcast_to(side, len(m.find_component(name))) for side in limits))

    @property
    def _responding_entries(self) -> Array:
        i = self.scope.injections
        return self.scope.responding[i.site] & self._with_nose[i.node]

    def _solution(self, weights: Weights, outcome: Outcome) -> Solution:
        m, scope, session = self.m, self.scope, self.session
        terms = {name: float(pyo.value(m.term[name], exception=False) or 0.0) for name in m.TERMS}
        q, (sizes, z) = session.values(m.q), np.zeros((2, len(self.task.problem.sites)))
        np.maximum.at(sizes, scope.injections.site, np.abs(q))
        np.maximum.at(sizes, scope.injections.site[self._responding_entries], np.abs(session.values(m.nose.q)))
        z[scope.sites] = session.values(m.z)
        by_nose_q, by_voltage = np.zeros(len(m.v)), session.reduced_costs(m.v)
        nose_magnitudes = np.zeros(len(m.v))
        nose_magnitudes[self._with_nose] = session.values(m.nose.v)
        by_nose_q[self._with_nose] = session.duals(m.nose.q_balance)
        by_voltage[np.concatenate(scope.soft)] = session.duals(m.not_too_low) + session.duals(m.not_too_high)
        with_nose = [one.index for one in scope.flows if one.nose]
        return Solution(
            merit=sum(weight * terms[name] for name, weight in weights.items() if name != "off_rule"),
            terms=terms,
            q=q,
            settings=session.values(m.setting),
            sizes=sizes,
            z=z,
            outside=session.values(m.outside),
            voltage=session.values(m.v) * np.exp(1j * session.values(m.theta)),
            nose_magnitudes=nose_magnitudes,
            load_factors=dict(zip(with_nose, session.values(m.nose.load_factor).tolist(), strict=True)),
            by_q=session.duals(m.q_balance),
            by_nose_q=by_nose_q,
            by_voltage=by_voltage,
            by_budget=float(session.duals(m.cost_limit).sum()),
            by_bound=np.concatenate([session.reduced_costs(m.q), session.reduced_costs(m.setting)]),
            bound=outcome.bound,
            start=([variable.value for variable in self._variables], getattr(session, "multipliers", None)),
        )

    def start_from(self, points: Sequence[Point]) -> None:
        """The voltages already start from these."""
        m, claims, objective = self.m, [point.claim for point in points], self.task.problem.objective
        i, place = self.scope.injections, self.scope.settings[1]
        start_at(m.q, q := np.array([claim.q for claim in claims])[i.state, i.site])
        if not self.scope.choosing:
            start_at(m.supplied, q.clip(0))
            start_at(m.absorbed, (-q).clip(0))
        if objective in ("stress", "excess") and (value := max(point.value for point in points)) < 1:
            m.component(objective).value = max(value, 0)
        settings = values_of(self.m.setting)
        for row, claim in zip(place, claims, strict=True):
            given = (row >= 0) & ~np.isnan(claim.settings)
            settings[row[given]] = claim.settings[given]
        start_at(self.m.setting, settings)

    def claims(self, found: Solution, priced: Solution | None = None, weight: float = 1.0) -> list[Claim]:
        """One for each state. The prices are those of a solve in which the objective had this ``weight``."""
        scope, i, claims = self.scope, self.scope.injections, []
        q = np.zeros((len(scope.flows), len(found.sizes)))
        q[i.state, i.site] = found.q
        for at, one in enumerate(scope.flows):
            nodes, prices = slice(*scope.first_node[at : at + 2]), None
            if priced is not None and np.isfinite(priced.by_q).all():
                prices = {"q": (priced.by_q + priced.by_nose_q)[nodes] / weight, "v": priced.by_voltage[nodes] / weight}
            settings = np.append(found.settings, np.nan)[scope.settings[1][at]]
            factor = found.load_factors.get(one.index, math.nan)
            claims.append(Claim(q[at], settings, found.sizes, found.voltage[nodes], factor, prices))
        return claims
