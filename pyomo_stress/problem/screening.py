"""The AC flows of many states at once: the outages of a scenario share one factorisation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.parallel import spread
from pyomo_stress.physics.removal import Removal, removals
from pyomo_stress.physics.screening import Case, Share, Solution, solve_share
from pyomo_stress.problem.outages import members_of
from pyomo_stress.problem.state import State
from pyomo_stress.problem.support import Support

# The outages in one job, which has a factorisation of its own: at least so many, or so many nodes × outages.
_FEWEST, _ENTRIES = 200, 1_000_000
_NOTHING = Removal(*np.empty((3, 0), dtype=int))


def removals_of(scenario: Grid, outages: Sequence[str]) -> list[Removal]:
    """What each outage takes out of the scenario."""
    tables = _rows_by_label(scenario.branches.label), _rows_by_label(scenario.generators.label)

    def rows(outage: str) -> list[Array]:
        members = dict.fromkeys(members_of(outage))
        return [np.array([row for label in members for row in table.get(label, ())], dtype=int) for table in tables]

    return list(removals(scenario, map(rows, outages)))


def outage_flows(scenario: Grid, start: Array, outages: Sequence[Removal], q_limits: QLimits) -> list[Solution]:
    """Without a plan. ``start`` is near the intact scenario's flow."""
    shares = _in_shares(list(range(len(outages))), scenario)
    solved = spread(
        solve_share,
        lambda at: Share(replace(scenario, source=None), start, [Case(outages[i]) for i in shares[at]], q_limits),
        len(shares),
        "Solving the flow after each outage",
    )
    return [solution for share in solved for solution in share or ()]


def state_flows(
    states: Sequence[State],
    supports: Sequence[Support],
    q_limits: QLimits,
    solved_with: QLimits,
    deadline: float = math.inf,
) -> list[Solution | None]:
    """Each state with its support in it. None where the ``deadline``, a ``time.perf_counter()``, came first.

    The states' own flows were ``solved_with`` that generator rule, and serve where nothing has changed.
    """
    found: dict[int, Solution] = {}
    alike: dict[tuple[int, bytes], list[int]] = {}
    for at, (state, support) in enumerate(zip(states, supports, strict=True)):
        if q_limits == solved_with and support.settings is None and not support.q.any():
            side = np.zeros(len(state.regulated), dtype=np.int8) if state.side is None else state.side
            found[at] = Solution(state.before, side, state.before is not None)
            continue
        alike.setdefault(
            (id(state.scenario), b"" if support.settings is None else support.settings.tobytes()), []
        ).append(at)
    shares: list[list[int]] = []
    jobs: list[Callable[[], Share]] = []
    for members in alike.values():
        for share in _in_shares(members, states[members[0]].scenario):
            shares.append(share)
            jobs.append(partial(_share, [(states[at], supports[at]) for at in (members[0], *share)], q_limits))
    solved = spread(solve_share, lambda at: jobs[at](), len(jobs), "Solving the AC flow of each state", deadline)
    found |= {
        at: flow
        for share, flows in zip(shares, solved, strict=True)
        for at, flow in zip(share, flows or (), strict=False)
    }
    return [found.get(at) for at in range(len(states))]


def _share(members: list[tuple[State, Support]], q_limits: QLimits) -> Share:
    """The first member lends its devices and voltages to the intact grid, from which the others are reached."""
    scenario, nodes = members[0][0].scenario, len(members[0][0].scenario.nodes)
    first, *rest = (state.removal or _NOTHING for state, _ in members)
    (state, support), live = members[0], first.live(scenario)
    bus_node = _intact_nodes(state, first)
    grid, (q, susceptance) = support.into(scenario, bus_node), support.by_node(bus_node, nodes)
    start = scenario.nodes.v_start.astype(complex)
    start[live] = support.starts(state)[0]
    cases = []
    for removal, (state, support) in zip(rest, members[1:], strict=True):
        own_q, own_susceptance = support.by_node(_intact_nodes(state, removal), nodes)
        cases.append(Case(removal, own_q - q, own_susceptance - susceptance, support.starts(state)))
    return Share(replace(grid, source=None), start, cases, q_limits)


def _intact_nodes(state: State, removal: Removal) -> Array:
    """Each bus's node in the intact scenario, or −1 if it is cut off."""
    if not len(removal.dead):
        return state.bus_node
    return np.append(np.flatnonzero(removal.live(state.scenario)), -1)[state.bus_node]


def _in_shares(members: list[int], scenario: Grid) -> list[list[int]]:
    count = math.ceil(len(members) / max(_ENTRIES // len(scenario.nodes), _FEWEST))
    return [share.tolist() for share in np.array_split(members, count)] if members else []


def _rows_by_label(labels: Array) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels.tolist()):
        if label:
            rows.setdefault(label, []).append(row)
    return rows
