"""A first plan for the margin, one device at a time, by continuation alone.

The end of a curve tells what one more MVAr at each bus adds to the load factor. A large grid has many weak areas that
collapse one after the other. The relaxation props each up with a sliver of a device, which rounding then takes away.
This search follows the collapse from area to area, and a step costs about as much as one iteration of Ipopt.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import counted
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.point import Claim, Point, installed_for
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.goal import Goal
from pyomo_stress.physics.jacobian import Jacobian, elimination_order, unknowns_in
from pyomo_stress.problem.band import node_limits
from pyomo_stress.progress import report
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.solvers.run import Run

_RANKED = 200  # sites whose room in the band is worked out
_TRIED = 3  # sites that are followed to the nose, of which the best is taken
_ROOM_USED = 0.9  # of the distance to the band's edge, since the estimate is linear and later devices need some too
_GAIN = 1e-5  # of the load factor, below which a step is none


def grow(task: Task, goal: Goal, starts: Sequence[Point], run: Run) -> list[Point]:
    """The ``starts``, with the devices that raise the worst of their margins. No band is broken by more than before."""
    points = [_with_curve(task, point) for point in starts]
    while run.remaining:
        at = max(range(len(points)), key=lambda at: _shortfall(task, goal, points[at]))
        worst, installed = points[at], installed_for(points)
        if _shortfall(task, goal, worst) == (0, -np.inf):
            break
        count = counted(int(np.count_nonzero(installed[~task.problem.sites.existing])), "device")
        report(f"Placing for the margin: load factor {_factor(worst):.4f} with {count}")
        claims = (claim for claim in _additions(task, goal, worst, installed) if run.remaining)
        tried = (_with_curve(task, task.verify(worst.index, claim)) for claim in claims)
        best = max((point for point in tried if _is_no_worse(point, worst)), key=_factor, default=worst)
        if _factor(best) < _factor(worst) + _GAIN:
            break
        points[at] = best
    return points


def _with_curve(task: Task, point: Point) -> Point:
    """A state with no flow at its own load has a curve all the same, which ends below 1."""
    if point.voltage is None and task.has_nose(point.index):
        return replace(point, curve=task.curve(point.index, point.claim, None))
    return point


def _factor(point: Point) -> float:
    return np.inf if point.curve is None else float(np.nan_to_num(point.curve.max_factor))


def _shortfall(task: Task, goal: Goal, point: Point) -> tuple[float, float]:
    """Of the factor that is required, and then of the objective if that is the margin."""
    aimed = task.problem.objective == "margin" and not goal.cheapest
    return float(np.fmax(task.required(point.index) - _factor(point), 0)), -_factor(point) if aimed else -np.inf


def _is_no_worse(point: Point, before: Point) -> bool:
    others = point.overload + point.q_excess <= before.overload + before.q_excess
    return others and point.violation <= max(before.violation, BAND_TOLERANCE)


def _additions(task: Task, goal: Goal, point: Point, installed: Array) -> Iterator[Claim]:
    """The most promising few. A device that another state has bought costs nothing more."""
    assert point.curve is not None
    problem, claim, (low, high) = task.problem, point.claim, task.ranges
    sites, node = problem.sites, problem.states[point.index].bus_node[problem.sites.bus]
    slope = np.append(point.curve.sensitivity, 0)[node] * (claim.sizes == 0)
    full = np.where(slope > 0, high, low)
    full = np.where((installed > 0) | _affordable(task, goal, installed), full, 0)
    ranked = np.argsort(-slope * full, kind="stable")[: min(_RANKED, np.count_nonzero(slope * full > 0))]
    q, step = full[ranked] * _room(task, point, node[ranked], full[ranked]), sites.step[ranked]
    q = np.where(step > 0, np.trunc(q / np.where(step > 0, step, 1) + 1e-9) * step, q).clip(low[ranked], high[ranked])
    sizes = np.abs(np.where(problem.devices_respond & ~sites.shunt[ranked], full[ranked], q))
    price = goal.prices(sites)[ranked] + goal.by_cost(sites) * sites.unit_cost[ranked] * sizes
    price = np.where(installed[ranked] > 0, 0, price)
    worth = np.abs(slope[ranked]) * sizes / (price + 0.05 * price.max(initial=0) + 1e-12)
    for entry in np.argsort(-worth, kind="stable")[: min(_TRIED, np.count_nonzero(worth))].tolist():
        here = np.arange(len(sites)) == ranked[entry]
        more = np.where(here, q[entry], claim.q), claim.settings, np.where(here, sizes[entry], claim.sizes)
        if goal.allows(sites, np.maximum(installed, more[2])):
            yield Claim(*more, point.voltage)


def _affordable(task: Task, goal: Goal, installed: Array) -> Array:
    """Whether the goal has room for a whole device at each site."""
    sites = task.problem.sites
    if goal.devices is not None and np.count_nonzero(installed[~sites.existing]) >= goal.devices:
        return sites.existing
    if goal.budget is None:
        return np.ones(len(sites), dtype=bool)
    return sites.fixed_cost + sites.unit_cost * task.capacity <= goal.budget - goal.spent(sites, installed)


def _room(task: Task, point: Point, nodes: Array, q: Array) -> Array:
    """The share of each injection, taken alone, that keeps the state's own flow inside the band, to first order."""
    state = task.problem.states[point.index]
    if point.voltage is None or not len(q):
        return np.ones(len(q))
    grid = task.problem.controls.applied(state.grid(), point.claim.settings)
    unknowns = unknowns_in(elimination_order(grid.ybus), grid.reference, grid.regulated)
    if (factors := Jacobian(grid.ybus, unknowns).factorised(point.voltage)) is None:
        return np.ones(len(q))
    injections = np.zeros((2 * len(point.voltage), len(q)))
    injections[2 * nodes + 1, np.arange(len(q))] = q
    change, magnitude = factors.solve(injections)[1::2], np.abs(point.voltage)
    v_min, v_max = node_limits(state.band, state.bus_node, len(magnitude))
    distance = np.where(change > 0, (v_max - magnitude)[:, None], (magnitude - v_min)[:, None]).clip(0)
    return (_ROOM_USED * (distance + BAND_TOLERANCE) / np.abs(change).clip(1e-12)).min(axis=0).clip(max=1)
