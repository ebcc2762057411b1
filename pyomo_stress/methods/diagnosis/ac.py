"""Why the AC method has no plan, and the changes of arguments that have been seen to give one."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, counted, listing
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.capacity import rounded_up
from pyomo_stress.methods.dispatch.ac.point import Point
from pyomo_stress.methods.dispatch.ac.program import Program
from pyomo_stress.methods.dispatch.ac.states import Dispatched, Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.models.full_ac.scope import binding_band
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.state_check import loading
from pyomo_stress.solvers.run import Run

Cure = tuple[str, tuple[Advice, ...]]  # in words, and as arguments if it is a change of those

_SECONDS = 30.0  # for each of the searches that only serve the explanation
_ROOM = 1e-4  # p.u. of voltage, and of load factor
_NEWTON_STEPS = 8
_LARGEST_GROWTH = 30  # times the capacity
_PADDING = (0.003, 0.02, 0.15)  # of the capacity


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
    cures = list(_looser_limits(task, nearest, failing))
    if limit is not None and more is not None:
        cures += _more_devices(problem, limit, more(run.within(min(_SECONDS, run.remaining))))
    elif len(problem.sites):
        cures += _more_capacity(dispatcher, found.sizes, failing, run.within(min(_SECONDS, run.remaining)))
    if cures:
        lines += ["What would cure it:", *(f"  {'or ' * (at > 0)}{words}" for at, (words, _) in enumerate(cures))]
    return InfeasibleError("\n".join(lines), cures=[advice for _, advice in cures if advice])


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
    """The limits that the nearest plan meets."""
    problem, about = task.problem, "" if nearest.complete else "as an estimate, "
    if any(point.voltage is None or point.q_excess for point in failing):
        return
    others = list(_looser_figures(task, failing))
    violation = max(point.violation for point in failing)
    if violation <= BAND_TOLERANCE or task.soft_band:
        yield f"{about}{' and '.join(map(str, others))}.", tuple(others) * nearest.complete
        return
    low, high = math.inf, -math.inf
    for point in nearest.points.values():
        state = problem.states[point.index]
        v_min, v_max = binding_band(problem, state, state.grid())
        magnitude, binds = np.abs(point.voltage), np.isfinite(v_min)  # type: ignore[arg-type]
        low = min(low, np.where(magnitude < v_min, magnitude - _ROOM, v_min)[binds].min(initial=math.inf))
        high = max(high, np.where(magnitude > v_max, magnitude + _ROOM, v_max)[binds].max(initial=-math.inf))
    band = math.floor(low * 1e4 + 1e-6) / 1e4, math.ceil(high * 1e4 - 1e-6) / 1e4
    wider = [Advice("band", band)] + [Advice("contingency_band", band)] * _has_own_band_after(problem) + others
    by = f"a band wider by {rounded_up(violation + _ROOM):g} p.u. at those buses"
    yield f"{about}{by}, or for all {' and '.join(map(str, wider))};", tuple(wider) * nearest.complete
    if task.max_stress is None:
        soft = (Advice("soft_band", True), *others)
        yield f"{about}{' and '.join(map(str, soft))}, which returns the least-violating plan.", soft * nearest.complete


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
        yield f"{' and '.join(map(str, advice))}, with which a plan was found.", tuple(advice)


def _more_capacity(dispatcher: Dispatcher, sizes: Array, failing: Sequence[Point], run: Run) -> Iterator[Cure]:
    """The continuous model gives the figure. It is named only once a plan with it has passed in every state."""
    problem, task = dispatcher.problem, dispatcher.task
    sites, base = problem.sites, problem.grid.base_mva
    extra = max(_least_extra(task, point, run) for point in failing[:3])
    if extra == math.inf:
        yield "candidates at or near those buses: no capacity at the present ones was found to be enough.", ()
    for padding in _PADDING if extra < math.inf else ():
        padded = extra + padding * (extra + sites.largest_capacity)
        padded = math.ceil(padded / sites.step.max()) * sites.step.max() if sites.step.any() else padded
        size = rounded_up((sites.largest_capacity + padded) * base)
        larger = Dispatcher(Task(_with_capacity(problem, size / base - sites.largest_capacity), task.max_stress))
        larger.given_up = dispatcher.given_up
        known = larger.solve_jointly(sizes, {point.index for point in failing}, {}, run, math.inf)
        if larger.serve(sizes, known, run, math.inf).succeeded:
            if _is_one_capacity(problem):
                advice = Advice("capacity_mvar", size)
                yield f"{advice} in place of {sites.largest_capacity * base:.4g}.", (advice,)
            else:
                yield (
                    f"{size - sites.largest_capacity * base:.4g} MVAr more at each candidate, "
                    "each way that its device works.",
                    (),
                )
            return


def _is_one_capacity(problem: Problem) -> bool:
    """Whether ``capacity_mvar`` gives every site its range. A table's own ranges do not follow it."""
    sites, (absorbs, supplies) = problem.sites, _ways(problem)
    size = sites.largest_capacity
    alike = np.allclose(sites.q_min, -size * absorbs) and np.allclose(sites.q_max, size * supplies)
    candidates = str(problem.settings["candidates"])
    return bool(alike) and (candidates.startswith("[") or candidates == "every load bus")


def _ways(problem: Problem) -> tuple[Array, Array]:
    return 1 * (problem.sites.kind != "capacitor"), 1 * (problem.sites.kind != "reactor")


def _with_capacity(problem: Problem, extra: float) -> Problem:
    larger, sites, (absorbs, supplies) = copy.copy(problem), problem.sites, _ways(problem)
    larger.sites = replace(sites, q_min=sites.q_min - absorbs * extra, q_max=sites.q_max + supplies * extra)
    return larger


def _least_extra(task: Task, point: Point, run: Run) -> float:
    """Newton's method on the violation as a function of the capacity, whose slope the duals give. NaN if undecided."""
    sites, (absorbs, supplies) = task.problem.sites, _ways(task.problem)
    most = _LARGEST_GROWTH * max(sites.largest_capacity, 0.01)
    if not run.remaining:
        return math.nan
    largest = Task(_with_capacity(task.problem, most), task.max_stress)
    program = Program(largest, [task.flows(point)], np.ones(len(sites), dtype=bool), run)
    program.start_from([point])
    box, site = program.box(np.full(len(sites), np.inf)), program.scope.injections.site
    extra, found = 0.0, None
    for _ in range(_NEWTON_STEPS):
        ranges = (sites.q_min - absorbs * extra)[site], (sites.q_max + supplies * extra)[site]
        last, found = found, program.solve({"violation": 1.0, "missed": 1.0}, replace(box, q=ranges), run, found)
        if not run.remaining:
            return math.nan
        if found is None:  # there is no flow yet
            extra = 2 * extra + max(sites.largest_capacity, 0.01)
        elif not found.short:
            return extra
        elif last is not None and found.short > 0.999 * last.short:
            return math.inf
        else:
            extra += 1.001 * found.short / max(np.abs(np.nan_to_num(found.by_bound[: len(site)])).sum(), 1e-12)
        if extra > most:
            return math.inf
    return extra
