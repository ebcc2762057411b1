"""The best settings for some states together: solved on the model, and verified on the Newton flow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point
from pyomo_stress.methods.dispatch.ac.program import Program
from pyomo_stress.methods.dispatch.ac.stages import THRIFT, Stages, is_thrifty, with_room
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.models.full_ac.scope import Flows
from pyomo_stress.problem.system import system_of
from pyomo_stress.solvers.run import Run

_ATTEMPTS = 4
_TRACES = (1e-3, 1e-4, 1e-5)  # of the largest output
_LARGEST_OFFSET = 0.02  # p.u.; beyond this, model and flow are on different branches


def optimise(
    task: Task, starts: Sequence[Point], sizes: Array, run: Run, level: float = -math.inf, intact: Array | None = None
) -> list[Point]:
    """Verified points for the states of ``starts``, which come back themselves if nothing better is found.

    No effort goes into a value below ``level``, so an infinite one asks for the limits alone.
    ``intact`` are the settings before these states' outages.
    """
    held = None if intact is None else np.where(task.problem.controls.corrective, np.nan, intact)
    if not sizes.any() and (not len(task.problem.controls) or (held is not None and not np.isnan(held).any())):
        return list(starts)  # there is nothing to move
    best, points, guessed = list(starts), list(starts), False
    if is_thrifty(task, sizes) and level < math.inf:
        guesses = [_linear_guess(task, point, sizes, run, level) for point in starts]
        points, guessed = [guess or point for guess, point in zip(guesses, starts, strict=True)], all(guesses)
        if not task.problem.sites.step.any() and not _given_up(points):  # it is a plan too, should the solver find none
            best = min(best, points, key=_worst)
    flows, in_doubt = [task.flows(point, intact, aimed=level < math.inf) for point in points], False
    for _ in range(_ATTEMPTS):
        if not run.remaining:
            break
        program = Program(task, flows, sizes > 0, run, aimed=level < math.inf)
        program.start_from(points)
        stages = Stages(program, program.box(sizes, held), run, level, points, guessed)
        stages.find_limits(in_doubt=in_doubt)
        if stages.blocked:
            flows, in_doubt = [replace(one, soft=np.ones_like(one.soft)) for one in flows], True
            continue
        if (claims := stages.finish()) is None:
            break
        points = [task.verify(one.index, claim) for one, claim in zip(flows, claims, strict=True)]
        if not stages.short and any(point.q_excess for point in points):
            # Behind a short branch, the hair by which a set point was tidied is worth a generator's tolerance.
            solved = zip(flows, claims, stages.untidied_settings(), strict=True)
            points = [task.verify(one.index, replace(claim, settings=settings)) for one, claim, settings in solved]
        points = [_without_traces(task, point, level) for point in points]
        if _is_as_good(task, points, best, level, THRIFT * stages.thrifty):
            best = points
        if all(point.meets_limits for point in points) or not run.remaining:
            break
        corrected = [_corrected(task, one, point, stages.short) for one, point in zip(flows, points, strict=True)]
        if all(new is old for new, old in zip(corrected, flows, strict=True)):
            break
        flows = corrected
    return best


def _linear_guess(task: Task, start: Point, sizes: Array, run: Run, level: float) -> Point | None:
    """The linear model's plan on the AC flow. It saves most of the iterations, and tells what MVAr are worth."""
    problem, state = task.problem, task.problem.states[start.index]
    if state.left_out or not state.has_model:
        return None
    system = system_of(state, start.index, problem.sites, problem.objective).on_sites(sizes).relaxed()
    try:
        found = dispatch_linear(system, run.auditing(), 4 * max(level, 0))
    except (NoDispatch, SolverError):
        return None
    q = np.bincount(system.injections.site, found.q, len(sizes))
    point = task.verify(start.index, Claim(q, start.claim.settings, np.abs(q)))
    return None if point.voltage is None else point


def _without_traces(task: Task, point: Point, level: float) -> Point:
    """Without the devices that give next to nothing, if the plan is as good without them."""
    claim = point.claim
    needed = (task.ranges[0] > 0) | (task.ranges[1] < 0) | (claim.sizes > np.abs(claim.q))
    for share in _TRACES if point.meets_limits else ():
        if not (trace := (claim.q != 0) & (np.abs(claim.q) < share * np.abs(claim.q).max(initial=0)) & ~needed).any():
            break
        other = task.verify(point.index, replace(claim, q=claim.q * ~trace + 0.0, sizes=claim.sizes * ~trace))
        if other.meets_limits and other.value <= with_room(task, max(point.value, level)):
            return replace(other, claim=replace(other.claim, voltage=other.voltage))
    return point


def _is_as_good(task: Task, points: Sequence[Point], others: Sequence[Point], level: float, spared: float) -> bool:
    """Allowing for the share of the value that was ``spared`` to save MVAr, and for margin that is kept."""
    *limits, value = _worst(others)
    if _worst(points) <= (*limits, with_room(task, with_room(task, max(value, level))) * (1 + spared)):
        return True
    return all(point.meets_limits for point in points) and _given_up(points) < _given_up(others)


def _given_up(points: Sequence[Point]) -> float:
    return max(point.factor_given_up for point in points)


def _worst(points: Sequence[Point]) -> tuple[float, ...]:
    return max(point.rank for point in points)


def _corrected(task: Task, one: Flows, point: Point, short: bool) -> Flows:
    """The model has only the ratings that were near, and its generators or its nose may differ from the flow's."""
    if point.meets_limits or point.voltage is None or point.claim.voltage is None:
        return one
    if point.overload and (more := task.loaded(point) & ~one.rated).any():
        return replace(one, rated=one.rated | more)
    if point.factor_missed and one.nose is None:
        return replace(one, nose=point.curve)
    offset = np.abs(point.voltage) - np.abs(point.claim.voltage)
    if short or np.abs(offset).max() > _LARGEST_OFFSET:
        return one
    required = one.required + 1.5 * point.factor_missed
    return replace(one, voltage=point.voltage, nose=point.curve or one.nose, offset=offset, required=required)
