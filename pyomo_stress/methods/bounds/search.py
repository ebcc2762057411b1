"""Branch and bound on the cone relaxation, and the narrowing of its voltages beforehand."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.bounds.nodes import Limits, Node, NodeSolver
from pyomo_stress.models.full_ac.relaxation_data import Relaxed
from pyomo_stress.solvers.run import Run

_DIVE_EVERY = 25  # nodes
_SHORT_SEARCH = 20_000  # solves times the nodes of all flows, which is a few seconds
_MOST_SHORT, _FEWEST_SHORT = 200, 20  # solves
_WITHIN_GAP = 0.9  # the plan's own figure is computed afresh, and may differ in the last digits
_ROOM = 1e-6  # around a narrowed voltage


@dataclass(frozen=True, eq=False)
class Found:
    """The objective is minimised. ``best`` is a leaf that beats the incumbent, if there is one."""

    bound: float
    best: Node | None
    closed: bool  # more nodes would not raise the bound


def branch_and_bound(
    solver: NodeSolver, run: Run, incumbent: float, most_solves: float, show: Callable[[float, float], None]
) -> Found:
    """The open node with the least bound comes next, with a dive now and then to find a leaf."""
    order, solves, best = count(), 0, None
    open_nodes: list[tuple[float, int, Node]] = []
    pruned = math.inf  # the least bound of the nodes that were not split

    def cutoff() -> float:
        return incumbent - _WITHIN_GAP * run.gap * abs(incumbent) if math.isfinite(incumbent) else math.inf

    def solved(limits: Limits, at_least: float) -> Node:
        nonlocal solves, best, incumbent
        node, solves = solver.solve(limits, run), solves + 1
        if node.plan is not None and not node.splits and node.bound < incumbent:
            best, incumbent = node, node.bound
        return replace(node, bound=float(np.fmax(node.bound, at_least)))

    node, diving = solved((), -math.inf), True
    while True:
        if not node.splits or node.bound >= cutoff():
            pruned, children = min(pruned, node.bound), []
        elif (solves >= most_solves and not (diving and most_solves > 1)) or not run.remaining:
            heapq.heappush(open_nodes, (node.bound, next(order), node))
            break
        else:
            if diving and node.plan is not None:  # the sites are settled, and rounding is quicker than diving on
                solved(node.pinned(), node.bound)
                diving = False
            children = sorted((solved(node.limits + more, node.bound) for more in node.splits), key=lambda n: n.bound)
        diving = diving and bool(children)
        for child in children[diving:]:
            heapq.heappush(open_nodes, (child.bound, next(order), child))
        if diving:
            node = children[0]
        elif open_nodes and open_nodes[0][0] < min(cutoff(), pruned):
            node, diving = heapq.heappop(open_nodes)[2], next(order) % _DIVE_EVERY == 0
            show(incumbent, node.bound)
        else:
            break
    lowest = open_nodes[0][0] if open_nodes else math.inf
    return Found(min(pruned, lowest), best, lowest >= min(cutoff(), pruned))


def short_search(relaxed: Relaxed) -> int:
    """The solves that are worth their time on a meshed grid, where no search closes the relaxation's own gap."""
    solves = min(_SHORT_SEARCH // relaxed.first_node[-1], _MOST_SHORT)
    return solves if solves >= _FEWEST_SHORT else 1


def narrowed(solver: NodeSolver, run: Run, incumbent: float, wanted: Array) -> Array:
    """The range of each node's w among the relaxed plans that match the incumbent, as far as time allows.

    ``wanted`` has two rows, and marks the ends that are worth a solve.
    """
    m, session, w_range = solver.m, solver.session, solver.root["w"][:, : wanted.shape[1]].copy()
    solver.solve((), run)
    m.cutoff = incumbent + _ROOM * abs(incumbent)
    for side, node in np.argwhere(wanted & (w_range[0] < w_range[1])).tolist():
        if not run.remaining:
            break
        sign = 1 - 2 * side
        session.minimise((m.w, sign * (np.arange(len(m.w)) == node)))
        least = solver.optimise(run).bound
        w_range[side, node] = sign * np.fmax(sign * w_range[side, node], least - _ROOM)
    session.minimise()
    m.cutoff = math.inf
    return w_range
