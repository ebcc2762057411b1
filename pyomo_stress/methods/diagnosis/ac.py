"""Why the AC method has no plan, and the changes of arguments that have been seen to give one."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.capacity import more_capacity, rounded_up, ways
from pyomo_stress.methods.diagnosis.cures import Cure, joined, soft_band, with_cures
from pyomo_stress.methods.dispatch.ac.point import Point
from pyomo_stress.methods.dispatch.ac.program import Program
from pyomo_stress.methods.dispatch.ac.states import Dispatched, Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.models.full_ac.scope import binding_band
from pyomo_stress.physics.acflow import beyond_limits
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.state_check import check_state, loading
from pyomo_stress.solvers.run import Run

_SECONDS = 30.0  # for each of the searches that only serve the explanation
_ROOM = 1e-4  # p.u. of voltage, and of load factor
_NEWTON_STEPS = 12
_LARGEST_GROWTH = 30  # times the capacity
_PRECISION = 0.004  # of the capacity


def explain_ac(
    dispatcher: Dispatcher,
    found: Dispatched,
    run: Run,
    limit: Goal | None = None,
    more: Callable[[Run], Dispatched | None] | None = None,
) -> InfeasibleError:
    """``found`` has states that fail. Under a ``limit`` on devices or cost, ``more`` looks for a plan without it."""
    problem, task = dispatcher.problem, dispatcher.task
    nearest = dispatcher.lenient().serve(
        found.sizes, found.points, run.within(min(_SECONDS, run.remaining / 3)), math.inf
    )
    failing = [point for point in nearest.points.values() if not dispatcher.acceptable(point)]
    lines = [_headline(task, failing, limit), *_findings(task, failing)]
    if not nearest.complete:
        lines.append(f"That is from {len(nearest.points)} of the {len(problem.states)} states.")
    kinds: list[Iterable[Cure]] = [[cure] for cure in _looser_limits(task, nearest, failing)]
    if any(point.q_excess for point in failing):
        lets_go = Advice("q_limits", True)
        kinds.append([Cure(f"{lets_go}, with which a generator at its limit lets its voltage go", (lets_go,))])
    clock = run.within(min(_SECONDS, run.remaining / 2))
    if limit is not None and more is not None:
        kinds.append(_more_devices(problem, limit, more(clock)))
    elif len(problem.sites):
        worst = sorted(failing, key=lambda point: point.rank, reverse=True)[:3]
        extra = max(_least_extra(task, point, clock) for point in worst)
        lines += ["No capacity at the present candidates was found to be enough. Other buses may be."] * bool(
            extra == math.inf
        )
        kinds.append(more_capacity(problem, extra))

    def trial(changed: Problem, _: dict[str, Any], clock: Run) -> None:
        again = Dispatcher(Task(changed, task.max_stress))
        again.given_up = dispatcher.given_up
        known = again.solve_jointly(found.sizes, {point.index for point in failing[:3]}, {}, clock, math.inf)
        if not again.serve(found.sizes, known, clock, math.inf).succeeded:
            clock.check_clock()
            raise InfeasibleError

    return with_cures(lines, kinds, problem, trial, run)


def _headline(task: Task, failing: Sequence[Point], limit: Goal | None) -> str:
    limits = [] if limit is None or limit.devices is None else [counted(limit.devices, "device")]
    limits += [] if limit is None or limit.budget is None else [f"a budget of {limit.budget:g}"]
    asked = {
        "holds the band": any(point.violation > BAND_TOLERANCE for point in failing),
        "holds the ratings": any(point.overload for point in failing),
        "keeps the generators within their limits": any(point.q_excess for point in failing),
        "reaches the required load factor": any(point.factor_missed for point in failing),
        f"reaches a stress of {task.max_stress}": any(point.stress_missed for point in failing),
    }
    return (
        f"No plan {'with ' + ' and '.join(limits) + ' ' if limits else ''}was found for {task.problem.grid.name} that "
        f"{' and '.join(what for what, missed in asked.items() if missed)} on the full AC equations. "
        "The search is local, so this is evidence and no proof."
    )


def _in(problem: Problem, point: Point) -> str:
    return f" in {problem.states[point.index].name}" if problem.has_scenarios else ""


def _findings(task: Task, failing: Sequence[Point]) -> Iterator[str]:
    problem, solved = task.problem, [point for point in failing if point.voltage is not None]
    if unsolved := [problem.states[point.index].name for point in failing if point.voltage is None]:
        where = f" in {listing(unsolved)}" if problem.has_scenarios else ""
        yield (
            f"Under none of the plans tried has the AC flow a stable solution{where}. "
            "More capacity, more candidates or less load would be needed."
        )
    if buses := _buses_outside(problem, solved):
        yield f"The least-violating plan leaves {counted(len(buses), 'bus', 'buses')} outside: {listing(buses, 10)}."
    if branches := _overloads(problem, solved):
        yield f"No reactive control was found that mends the overload of {listing(branches, 10)}."
    if generators := _beyond_limits(problem, solved):
        yield f"With the set points held, generators pass their reactive limits at {listing(generators, 10)}."
    if (worst := max(solved, key=lambda point: point.factor_missed, default=None)) and worst.factor_missed:
        yield (
            f"The best load factor found is {worst.load_factor:.4f}, against the {task.required(worst.index):g} "
            f"required. The state that limits it is {problem.states[worst.index].name}."
        )
    if (worst := max(solved, key=lambda point: point.stress_missed, default=None)) and worst.stress_missed:
        yield f"The least stress is {(task.max_stress or 0) + worst.stress_missed:.7g}{_in(problem, worst)}."


def _outside(problem: Problem, point: Point) -> Array:
    """Per node, above (positive) or below (negative) the band that binds it."""
    state, magnitude = problem.states[point.index], np.abs(point.voltage)  # type: ignore[arg-type]
    return magnitude - magnitude.clip(*binding_band(problem, state, state.grid()))


def _buses_outside(problem: Problem, points: Sequence[Point]) -> list[str]:
    worst: dict[int, tuple[float, Point]] = {}
    for point in points:
        outside = np.nan_to_num(problem.states[point.index].by_bus(_outside(problem, point)))
        for bus in np.flatnonzero(np.abs(outside) > BAND_TOLERANCE).tolist():
            if bus not in worst or abs(outside[bus]) > abs(worst[bus][0]):
                worst[bus] = outside[bus], point
    return [
        f"bus {problem.grid.buses.label[bus]} {abs(by):.3g} p.u. {'above' if by > 0 else 'below'}{_in(problem, point)}"
        for bus, (by, point) in sorted(worst.items(), key=lambda item: -abs(item[1][0]))
    ]


def _beyond_limits(problem: Problem, points: Sequence[Point]) -> list[str]:
    names = []
    for point in (point for point in points if point.q_excess):
        state = problem.states[point.index]
        flow = check_state(problem, state, point.claim.q, point.claim.settings, point.voltage).flow
        excess = np.nan_to_num(state.by_bus(np.abs(beyond_limits(flow)))) if flow else np.zeros(1)
        by = f"by {excess.max() * problem.grid.base_mva:.3g} MVAr"
        names.append(f"bus {problem.grid.buses.label[excess.argmax()]} {by}{_in(problem, point)}")
    return names


def _overloads(problem: Problem, points: Sequence[Point]) -> list[str]:
    worst: dict[str, tuple[float, Point]] = {}
    for point in (point for point in points if point.overload):
        state = problem.states[point.index]
        grid = problem.controls.applied(state.grid(), point.claim.settings)
        loads, b = loading(grid, point.voltage, state), grid.branches  # type: ignore[arg-type]
        for row in np.flatnonzero(loads > 1 + min(point.overload, 1e-4) / 2).tolist():
            name = f"{b.equipment[row]} ({b.from_bus[row]}–{b.to_bus[row]})"
            worst[name] = max(worst.get(name, (0, point)), (loads[row], point), key=lambda pair: pair[0])
    ranked = sorted(worst.items(), key=lambda item: -item[1][0])
    return [f"{name} at {load:.1%} of its rating{_in(problem, point)}" for name, (load, point) in ranked]


def _looser_limits(task: Task, nearest: Dispatched, failing: Sequence[Point]) -> Iterator[Cure]:
    """The limits that the nearest plan meets. They are certain if that has been found for every state."""
    problem, certain = task.problem, nearest.complete
    if any(point.voltage is None or point.q_excess for point in failing):
        return
    others = tuple(_looser_figures(task, failing))
    violation = max(point.violation for point in failing)
    if violation <= BAND_TOLERANCE or task.soft_band:
        yield Cure(joined(others), others, certain)
        return
    low, high = math.inf, -math.inf
    for point in nearest.points.values():
        state = problem.states[point.index]
        v_min, v_max = binding_band(problem, state, state.grid())
        magnitude, binds = np.abs(point.voltage), np.isfinite(v_min)  # type: ignore[arg-type]
        low = min(low, np.where(magnitude < v_min, magnitude - _ROOM, v_min)[binds].min(initial=math.inf))
        high = max(high, np.where(magnitude > v_max, magnitude + _ROOM, v_max)[binds].max(initial=-math.inf))
    band = math.floor(low * 1e4 + 1e-6) / 1e4, math.ceil(high * 1e4 - 1e-6) / 1e4
    wider = (Advice("band", band), *[Advice("contingency_band", band)] * _has_own_band_after(problem), *others)
    by = f"a band wider by {rounded_up(violation + _ROOM):g} p.u. at those buses"
    yield Cure(f"{by}, or for all {joined(wider)}", wider, certain)
    if task.max_stress is None:
        yield replace(soft_band().and_also(others), certain=certain)


def _has_own_band_after(problem: Problem) -> bool:
    return problem.settings.get("contingency_band", "as band") != "as band"


def _looser_figures(task: Task, failing: Sequence[Point]) -> Iterator[Advice]:
    problem = task.problem
    shared = problem.contingency_load_factor == problem.min_load_factor
    factors: dict[str, float] = {}
    for point in (point for point in failing if point.factor_missed):
        name = "contingency_load_factor" if problem.states[point.index].outage and not shared else "min_load_factor"
        factors[name] = min(factors.get(name, math.inf), math.floor(point.load_factor * (1 - 2 * _ROOM) * 1e4) / 1e4)
    yield from (Advice(name, factor if factor >= 1 else None) for name, factor in factors.items())
    if missed := max(point.stress_missed for point in failing):
        yield Advice("max_stress", rounded_up(((task.max_stress or 0) + missed) * (1 + _ROOM)))
    if any(point.overload for point in failing):
        yield Advice("ratings", False)


def _more_devices(problem: Problem, limit: Goal, found: Dispatched | None) -> Iterator[Cure]:
    if found is None:
        return
    sites, advice = problem.sites, []
    count, cost = Goal(count_only=True).spent(sites, found.installed), Goal(budget=0).spent(sites, found.installed)
    if limit.devices is not None and count > limit.devices:
        advice.append(Advice("devices", round(count)))
    if limit.budget is not None and cost > limit.budget:
        advice.append(Advice("budget", rounded_up(cost * (1 + 1e-4))))
    if advice:
        yield Cure(f"{joined(advice)}, with which a plan was found", tuple(advice), certain=True)


def _with_capacity(problem: Problem, extra: float) -> Problem:
    larger, sites, (absorbs, supplies) = copy.copy(problem), problem.sites, ways(problem.sites.kind)
    larger.sites = replace(sites, q_min=sites.q_min - absorbs * extra, q_max=sites.q_max + supplies * extra)
    return larger


def _least_extra(task: Task, point: Point, run: Run) -> float:
    """Newton's method on the violation as a function of the capacity, whose slope the duals give. NaN if undecided."""
    sites, (absorbs, supplies) = task.problem.sites, ways(task.problem.sites.kind)
    most = _LARGEST_GROWTH * max(sites.largest_capacity, 0.01)
    if not run.remaining:
        return math.nan
    largest = Task(_with_capacity(task.problem, most), task.max_stress)
    program = Program(largest, [task.flows(point, aimed=False)], np.ones(len(sites), dtype=bool), run, aimed=False)
    program.start_from([point])
    box, site = program.box(np.full(len(sites), np.inf)), program.scope.injections.site
    extra, found, short, enough = 0.0, None, 0.0, math.inf
    for _ in range(_NEWTON_STEPS):
        ranges = (sites.q_min - absorbs * extra)[site], (sites.q_max + supplies * extra)[site]
        last, found = found, program.solve({"violation": 1.0, "missed": 1.0}, replace(box, q=ranges), run, found)
        if not run.remaining:
            return enough if enough < math.inf else math.nan
        precision = _PRECISION * (sites.largest_capacity + extra)
        if found is None:  # there is no flow yet
            short, extra = extra, 2 * extra + max(sites.largest_capacity, 0.01)
        elif not found.short:
            enough = extra
        elif enough == math.inf and last is not None and found.short > 0.999 * last.short:
            return math.inf
        else:
            slope = np.abs(np.nan_to_num(found.by_bound[: len(site)])).sum()
            short, extra = extra, extra + max(found.short / max(slope, 1e-12), precision)
        if enough - short <= 2 * precision or short >= most:
            break
        extra = min(extra, most) if extra < enough else (short + enough) / 2
    return enough + _PRECISION * (sites.largest_capacity + enough)
