"""``margin``: how far the load can grow before the AC flow has no solution, without a plan and with it."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.analysis.installed import (
    check_covers_the_case,
    check_plan,
    chosen_scenario,
    how_to_give_states,
    installed,
    plan_scenarios,
    scenario_among,
    state_meant,
)
from pyomo_stress.errors import InputError, warn
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.physics.continuation import FACTOR_CAP, Climb, Curve, Growth, trace
from pyomo_stress.problem import arguments
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.results.schema import Meanings, make_result
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.writeback import is_the_case, missing_load_factor

# Each of these comes twice: as named, with the plan if there is one, and as _BEFORE names it, without.
_OF_A_CURVE: Meanings = {
    "max_load_factor": ("1", "greatest load factor with a solution"),
    "margin_mw": ("MW", "active load that can be added"),
    "margin_mvar": ("MVAr", "reactive load that can be added"),
    "ending": ("1", "how the curve ends: nose, limit, cap, stalled or unsolvable"),
    "critical_bus": ("1", "bus whose voltage moves fastest at the end of the curve"),
    "limiting_bus": ("1", "bus whose generators lose the grid its stability at a limit, empty if none do"),
    "limit_load_factor": ("1", "load factor at which they do, NaN if none do"),
    "participation": ("1", "speed of the voltage at the end of the curve, 1 at the critical bus"),
    "at_q_limit": ("1", "the generators at the bus sit at a reactive limit at the end of the curve"),
    "curve_load_factor": ("1", "load factor along the curve"),
    "curve_v_pu": ("p.u.", "voltage along the curve"),
}
_BEFORE = {name: f"{name}_before" for name in _OF_A_CURVE} | {
    "margin_mw": "margin_before_mw",
    "margin_mvar": "margin_before_mvar",
    "curve_v_pu": "curve_v_before_pu",
}
_MEANINGS: Meanings = {
    **_OF_A_CURVE,
    **{_BEFORE[name]: (units, f"{meaning}, without the plan") for name, (units, meaning) in _OF_A_CURVE.items()},
    "point": ("1", "point on the curve"),
    "growth_mw": ("MW", "active load that one unit of the load factor adds"),
    "growth_mvar": ("MVAr", "reactive load that one unit of the load factor adds"),
}
_COLLAPSES = ("nose", "limit")


@dataclass(frozen=True, eq=False)
class _Subject:
    """The grid whose load grows."""

    labelled: Grid  # the one that the result's buses and the plan belong to
    grid: Grid  # the same in the scenario chosen
    bus_node: Array
    scenario: str | None
    load_factor: float | None = None  # by which the grid that was given has been scaled

    def by_bus(self, per_node: Array) -> Array:
        return np.where(self.bus_node >= 0, per_node[..., self.bus_node], np.nan)

    def label(self, marked: Array) -> str:
        return str(self.labelled.buses.label[marked.argmax()]) if marked.any() else ""


def margin(
    grid: Any, plan: xr.Dataset | None = None, q_limits: bool = False, *, direction: Any = None, scenario: Any = None
) -> xr.Dataset:
    """Follow the AC flow as the load grows, to the greatest load factor with a solution. 1 is the grid as it is.

    Args:
        grid: Anything that ``load_grid`` reads, or a Problem, whose scenarios and ``q_limits`` then count.
        plan: A result of ``solve`` or ``place``. Its devices keep their settings as the load grows.
        q_limits: Whether generators hold their reactive limits.
        direction: By default all load grows in proportion. A list of buses grows only theirs. A mapping from buses to
            (MW, MVAr), or a table with ``bus``, ``p_mw`` and ``q_mvar``, adds that much for each unit of the factor.
        scenario: One of the Problem's states, by default the one with the greatest collapse index.
    """
    started = time.perf_counter()
    plan = as_plan(plan)
    subject = _subject(grid, plan, scenario)
    q_limits = (
        q_limits if isinstance(q_limits, str) and q_limits == "matpower" else arguments.flag("q_limits", q_limits)
    )
    q_limits = q_limits or (grid if isinstance(grid, Problem) else subject.grid).q_limits
    growth = make_growth(subject.grid, direction)
    devices = None if plan is None else installed(subject.labelled, plan, subject.scenario)
    before = after = trace(Climb(subject.grid, growth, (), q_limits))
    if devices is not None:
        supported = devices.into(subject.grid, subject.bus_node)
        after = trace(Climb(supported, growth, devices.starts(supported, subject.bus_node), q_limits))

    points = max(len(before.factors), len(after.factors), 1)
    figures, figures_before = (_figures(subject, growth, curve, points) for curve in (after, before))
    message = _message(subject, figures, None if plan is None else figures_before, q_limits)
    complete = before.ending in _COLLAPSES and after.ending in _COLLAPSES
    if not complete:
        warn(message)
    added = _added(subject, growth)
    variables = {
        **figures,
        **{_BEFORE[name]: value for name, value in figures_before.items()},
        "growth_mw": ("bus", added.real),
        "growth_mvar": ("bus", added.imag),
        "status": "complete" if complete else "incomplete",
        "message": message,
        "solve_seconds": time.perf_counter() - started,
    }
    settings = {
        "with_plan": plan is not None,
        "q_limits": q_limits,
        "direction": "all load" if direction is None else "as growth_mw and growth_mvar",
        "scenario": subject.scenario,
    }
    return make_result("margin", subject.labelled, variables, _MEANINGS, settings, {"point": np.arange(points)})


def _subject(source: Any, plan: xr.Dataset | None, scenario: Any) -> _Subject:
    grid = source.grid if isinstance(source, Problem) else load_grid(source)
    factor = None
    if plan is not None:
        # A study's run is for its case at a load factor. A Problem cannot be scaled, and gets a warning.
        if not isinstance(source, Problem) and isinstance(plan, xr.Dataset):
            factor = missing_load_factor(grid, plan)
        grid = grid.scaled(factor) if factor else grid
        check_plan(grid, plan)
    if isinstance(source, Problem) and source.has_scenarios:
        state = state_meant(source, plan, scenario)
        return _Subject(grid, state.grid(), state.bus_node, state.name)
    return _Subject(grid, grid, grid.buses.node, _settings_for(grid, plan, scenario), factor)


def _settings_for(grid: Grid, plan: xr.Dataset | None, scenario: Any) -> str | None:
    """Which of the plan's states sets the devices in a grid that has no scenarios."""
    names, scenario = plan_scenarios(plan), chosen_scenario(plan, scenario)
    if scenario is None:
        check_covers_the_case(plan)
        return BASE if names else None
    if plan is None:
        raise InputError(
            f"Unknown scenario {scenario!r}: a grid alone has none. Give --scenarios or --contingencies, or in Python "
            "a Problem that has them."
        )
    name = scenario_among(scenario, names, "the plan")
    if not is_the_case(plan, name):
        warn(
            f"The devices are set as for scenario {name}, but the loads and branches are those of {grid.name} as "
            f"given. {how_to_give_states(plan)}"
        )
    return name


def _added(subject: _Subject, growth: Growth) -> Array:
    """Buses that share a node share its load: it is shown at the first of them."""
    nodes, rows = np.unique(subject.bus_node, return_index=True)
    added = np.zeros(len(subject.bus_node), dtype=complex)
    added[rows[nodes >= 0]] = growth.load[nodes[nodes >= 0]] * subject.grid.base_mva
    return added


def _figures(subject: _Subject, growth: Growth, curve: Curve, points: int) -> dict[str, Any]:
    """The shorter of two curves is filled up with NaN."""
    missing, total = points - len(curve.factors), growth.load.sum() * subject.grid.base_mva
    speed = subject.by_bus(curve.participation)
    fastest = np.nan_to_num(speed).max()
    collapses = curve.ending in _COLLAPSES
    return {
        "max_load_factor": curve.max_factor,
        "margin_mw": (curve.max_factor - 1) * total.real,
        "margin_mvar": (curve.max_factor - 1) * total.imag,
        "ending": curve.ending,
        "critical_bus": subject.label(speed == fastest) if collapses else "",
        "limiting_bus": subject.label(subject.bus_node == curve.limiting) if curve.limiting >= 0 else "",
        "limit_load_factor": curve.limit_factor,
        "participation": ("bus", speed / (fastest or 1)),
        "at_q_limit": ("bus", subject.by_bus(curve.held) == 1),
        "curve_load_factor": ("point", np.pad(curve.factors, (0, missing), constant_values=np.nan)),
        "curve_v_pu": (
            ("point", "bus"),
            np.pad(subject.by_bus(curve.magnitudes), ((0, missing), (0, 0)), constant_values=np.nan),
        ),
    }


def _message(subject: _Subject, figures: dict[str, Any], before: dict[str, Any] | None, q_limits: bool) -> str:
    text = _verdict(figures)
    sentences = [
        f"Factors count from the plan's own load, {subject.load_factor:g} times the case's."
        if subject.load_factor
        else "",
        f"Scenario {subject.scenario}." if subject.scenario else "",
        text[0].upper() + text[1:] if before is None else f"With the plan, {text} Without it, {_verdict(before)}",
        "" if q_limits else "Generators' reactive limits are not held.",
    ]
    return " ".join(filter(None, sentences))


def _verdict(figures: dict[str, Any]) -> str:
    factor, ending = figures["max_load_factor"], figures["ending"]
    if ending == "unsolvable":
        return "the AC flow has no stable solution at any load factor tried from 1 down to 0, so there is no margin."
    if ending == "cap":
        return f"there is no nose up to a load factor of {FACTOR_CAP:,.0f}, where the search stops."
    if ending == "stalled":
        return f"the curve could not be followed beyond a load factor of {factor:#.5g}. The true maximum may be higher."
    amount = (
        f"{abs(figures['margin_mw']):.5g} MW" if figures["margin_mw"] else f"{abs(figures['margin_mvar']):.5g} MVAr"
    )
    reach = (
        f"the load factor can rise to {factor:#.5g} (a change of {amount})"
        if factor >= 1
        else f"the grid has no solution as it is: the load factor must fall to {factor:#.5g} (a change of {amount})"
    )
    if ending == "limit":
        return (
            f"{reach}, where the generators at bus {figures['limiting_bus']} reach a limit and the voltage collapses."
        )
    nose = f"{reach}, where the curve has its nose. Bus {figures['critical_bus']} is the critical one."
    if not figures["limiting_bus"]:
        return nose
    return (
        f"{nose} Rely on no more than {figures['limit_load_factor']:#.5g}: there the generators at bus "
        f"{figures['limiting_bus']} reach a limit that leaves the grid on the unstable branch."
    )
