"""What the decoupled equations say of one state: each bus's stress, the sites that relieve it, and the guarantees."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics import indices
from pyomo_stress.physics.acflow import Flow
from pyomo_stress.physics.decoupled import Decoupled
from pyomo_stress.physics.inverse import is_m_matrix, scaled_inverse_norm
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.sites import whole_steps
from pyomo_stress.problem.state import State

_ROUNDING = 12  # decimals beyond which figures count as tied, so that ranks do not depend on the machine


@dataclass(frozen=True, eq=False)
class Operating:
    """One state with the plan in it, if there is a plan."""

    state: State | None  # with the model that the plan was made on; None if there is no such model
    grid: Grid
    flow: Flow | None  # a stable one
    setting: Array  # per bus
    output: Array  # per bus, as the model counts it


def collapse_index(state: State, output: Array) -> float:
    """``output`` is per bus."""
    return state.largest(state.model.linear(_by_row(state, output))) if state.has_model else math.nan


def weakness(problem: Problem, at: Operating) -> tuple[dict[str, Any], int | None]:
    """The variables, and the row of the bus with the most stress."""
    if (state := at.state) is None:
        return _without_a_model(len(at.setting)), None
    q = _by_row(state, at.output)
    x_linear, x_decoupled = state.model.linear(q), state.model.nonlinear(q)
    x = x_linear if x_decoupled is None else x_decoupled
    stress = np.append(np.where(state.watched, np.abs(x) / 4, np.nan), np.nan)[state.bus_row]
    rank = _places(np.isfinite(stress), -stress)
    worst = int(np.nanargmin(rank)) if np.isfinite(rank).any() else None
    return {
        "bus_stress": ("bus", stress),
        "rank": ("bus", rank),
        "worst_bus": "" if worst is None else str(problem.grid.buses.label[worst]),
        "stress": state.largest(x) / 4,
        "stress_model": "linear" if x_decoupled is None else "decoupled",
        "collapse_index": state.largest(x_linear),
        "v_open_pu": ("bus", state.by_bus(state.magnitudes(np.zeros(len(x))))),
        **_relief(problem, state, at.setting, q, worst, x, solved=x_decoupled is not None),
        **_guarantees(state.model, q),
    }, worst


def _without_a_model(buses: int) -> dict[str, Any]:
    by_bus = "bus_stress", "rank", "v_open_pu", "relief", "relief_mvar", "relief_rank"
    return {
        **{name: ("bus", np.full(buses, np.nan)) for name in by_bus},
        **dict.fromkeys(("stress", "collapse_index", "matrix_norm", "stress_bound"), math.nan),
        **dict.fromkeys(("m_matrix", "one_sign", "bound_holds"), False),
        "worst_bus": "",
        "stress_model": "none",
    }


def _by_row(state: State, per_bus: Array) -> Array:
    row = state.bus_row
    return np.bincount(row[row >= 0], weights=per_bus[row >= 0], minlength=len(state.model.nodes))


def _places(counts: Array, first: Array, second: Array | None = None) -> Array:
    """1 for the least by the first key and then the second, and NaN for what does not count."""
    rows, places = np.flatnonzero(counts), np.full(len(counts), np.nan)
    keys = [key[rows].round(_ROUNDING) for key in (second, first) if key is not None]
    places[rows[np.lexsort(keys)]] = np.arange(1, len(rows) + 1)
    return places


def _relief(
    problem: Problem, state: State, setting: Array, q: Array, worst: int | None, x: Array, *, solved: bool
) -> dict[str, Any]:
    """Each candidate alone moves the worst bus towards V*, until it is there or the device's range ends."""
    sites = problem.sites
    relief, injection = np.full((2, len(state.bus_row)), np.nan)
    if worst is not None:
        row = state.bus_row[worst]
        response = np.append(indices.response_of(state.model, row, q, x if solved else None), 0)
        response = response[state.bus_row[sites.bus]]
        needed = np.divide(-x[row] / 4, response, out=np.zeros(len(sites)), where=response != 0)
        step = np.where(sites.step > 0, sites.step, 1)
        ends = np.array(whole_steps(sites.q_min, sites.q_max, step)) * step
        low, high = np.where(sites.step > 0, ends, [sites.q_min, sites.q_max]) - setting[sites.bus]
        injection[sites.bus] = np.clip(needed, np.minimum(low, 0), np.maximum(high, 0))
        relief[sites.bus] = np.abs(injection[sites.bus] * response)
    return {
        "relief": ("bus", relief),
        "relief_mvar": ("bus", injection * problem.grid.base_mva),
        "relief_rank": ("bus", _places(relief.round(_ROUNDING) > 0, -relief, np.abs(injection))),
    }


def _guarantees(model: Decoupled, q: Array) -> dict[str, Any]:
    net = model.q_load + q
    norm = scaled_inverse_norm(-model.q_crit, net)
    return {
        "m_matrix": is_m_matrix(-model.q_crit),
        "one_sign": bool((net <= 0).all() or (net >= 0).all()),
        "matrix_norm": norm,
        "bound_holds": norm < 1,
        "stress_bound": indices.stress_bound(norm),
    }
