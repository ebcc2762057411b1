"""A first operating point for an outage that has no flow without support."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import mismatch, regulated_flow
from pyomo_stress.physics.regulators import Responders, regulators_of
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.band import node_limits
from pyomo_stress.problem.sites import Sites
from pyomo_stress.problem.state import State

_INSIDE = 0.1  # of the band's width: how far within its edges the devices aim
_HELD = 1e-6  # p.u.


def supported(state: State, sites: Sites, intact: Array, q_limits: QLimits, *, soft: bool) -> State:
    """The state at a stable flow with a device at every candidate, if one is found.

    It is ``savable`` if that flow holds the band, or with a ``soft`` band in any case. ``intact`` holds the voltages
    before the outage. The search is no proof: a setting that it does not try may do better.
    """
    grid, best, least = state.grid(), replace(state, savable=False), np.inf
    for q, start in _settings(state, grid, sites, intact, q_limits):
        flow, stable = stable_flow(state.with_devices(grid, sites, q), [start], q_limits=q_limits)
        if flow is None or not stable or (outside := np.abs(state.violation(flow.voltage)).max()) >= least:
            continue
        best = replace(state, start=flow.voltage, side=flow.side, support=q, savable=soft or bool(outside <= _HELD))
        least = outside
        if outside <= _HELD:
            break
    return best


def _settings(
    state: State, grid: Grid, sites: Sites, intact: Array, q_limits: QLimits
) -> Iterator[tuple[Array, Array]]:
    """Outputs with a guess at their flow: the devices hold the voltages of before, or higher ones, or give all."""
    node, size = state.bus_node[sites.bus], len(grid.nodes)
    acts = (node >= 0) & ~state.regulated[node]
    if not acts.any():
        return
    low, high = (np.bincount(node[acts], limit[acts], size) for limit in (sites.q_min, sites.q_max))
    v_min, v_max = node_limits(state.band, state.bus_node, size)
    room = _INSIDE * np.where(np.isfinite(v_min), v_max - v_min, 0)
    for rise in (0, 0.02, 0.06):
        target, free = np.clip(np.abs(intact) + rise, v_min + room, v_max - room), np.zeros(size, dtype=int)
        regulators = regulators_of(grid, q_limits).joined_by(Responders(0 * low, low, high), target, free)
        for start in (intact, state.start):
            if (solved := regulated_flow(grid, regulators, start, free)) is not None:
                voltage = solved[0]
                share = (mismatch(grid, voltage).imag - low) / np.where(high > low, high - low, 1)
                q = (sites.q_min + share[node] * (sites.q_max - sites.q_min)) / np.where(
                    sites.shunt, np.abs(voltage[node]) ** 2, 1
                )
                yield np.clip(q, sites.q_min, sites.q_max) * acts, voltage
                break
    yield sites.q_max * acts, intact
