"""From verified points to a Plan."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.ac.states import Dispatched, Dispatcher
from pyomo_stress.results.plan import Plan
from pyomo_stress.results.schema import BAND_TOLERANCE


def plan_of(dispatcher: Dispatcher, found: Dispatched) -> Plan:
    problem, points = dispatcher.problem, found.points
    q, settings = (
        np.zeros((len(problem.states), len(problem.sites))),
        np.full((len(problem.states), len(problem.controls)), np.nan),
    )
    voltages, factors = [state.start * np.nan for state in problem.states], np.full(len(problem.states), np.nan)
    for index, point in points.items():
        q[index], settings[index], factors[index] = point.claim.q, point.claim.settings, point.load_factor
        voltages[index] = voltages[index] if point.predicted is None else point.predicted
    for index in dispatcher.given_up:
        q[index], settings[index] = dispatcher.last_resort(index, found)
    violation = max(point.violation for point in points.values())
    binding = max(
        points, key=lambda index: points[index].value * (dispatcher.task.is_worst_case or problem.hours[index])
    )
    # A responding device may have grown for a later state, and with it the margin of an earlier one.
    known = not (problem.devices_respond and len(points) > 1)
    return Plan(
        q,
        voltages,
        math.nan,
        binding,
        on_ac=True,
        violation=violation if violation > BAND_TOLERANCE else 0.0,
        settings=settings if len(problem.controls) else None,
        sizes=found.installed,
        load_factors=factors if known else None,
        prices=_prices(dispatcher, found, binding),
        given_up=sorted(dispatcher.given_up),
    )


def _prices(dispatcher: Dispatcher, found: Dispatched, binding: int) -> dict[str, Array] | None:
    """What the objective gains by one more MVAr at a bus, or by 1 p.u. more room at either edge of its band.

    The states that were solved with the binding one count too. For the losses all with hours do.
    """
    problem = dispatcher.problem
    counted = [
        point
        for index, point in found.points.items()
        if point.claim.prices
        and (not dispatcher.task.is_worst_case or point.claim.sizes is found.points[binding].claim.sizes)
    ]
    if not counted:
        return None
    by_q, by_voltage = (
        np.nan_to_num([problem.states[point.index].by_bus((point.claim.prices or {})[name]) for point in counted])
        for name in ("q", "v")
    )
    base = problem.grid.base_mva
    unit = base if problem.objective == "losses" else 1
    return {
        "mvar_price": -by_q.sum(axis=0) * unit / base + 0.0,
        "v_min_price": by_voltage.clip(0).sum(axis=0) * unit,
        "v_max_price": (-by_voltage).clip(0).sum(axis=0) * unit,
    }
