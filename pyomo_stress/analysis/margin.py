"""``margin``: how far the load can grow before the AC flow has no solution, without a plan and with it."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.analysis.installed import check_plan, supports
from pyomo_stress.analysis.margin_text import BEFORE, MEANINGS, verdict
from pyomo_stress.analysis.states_meant import one_is_chosen, settings_for_a_grid, states_meant
from pyomo_stress.analysis.survey import state_names
from pyomo_stress.errors import InputError, warn
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import NETWORKS, QLimits
from pyomo_stress.physics.continuation import COLLAPSES, Curve, End, Growth, trace
from pyomo_stress.problem import arguments
from pyomo_stress.problem.band import Band, make_band
from pyomo_stress.problem.growth import read_direction
from pyomo_stress.problem.loadability import Loading
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.state import State
from pyomo_stress.problem.support import Support
from pyomo_stress.results.kinds import setting
from pyomo_stress.results.schema import FACTOR_TOLERANCE, described, make_result
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.writeback import missing_load_factor


@dataclass(frozen=True, eq=False)
class _Subject:
    """The states whose load grows."""

    grid: Grid  # the one that the result's buses and the plan belong to
    states: list[State]
    rows: list[int]  # the place of each state's settings in the plan
    solved_with: QLimits = False  # the generator rule of the states' own flows
    load_factor: float | None = None  # by which the grid that was given has been scaled


@dataclass(frozen=True, eq=False)
class _Worst:
    """The whole curve of the state that collapses first, and the end of every state's."""

    state: State
    growth: Growth
    curve: Curve
    ends: list[End]

    @property
    def factors(self) -> Array:
        return np.nan_to_num([end.factor for end in self.ends])

    @property
    def complete(self) -> bool:
        return self.curve.ending in COLLAPSES and all(end.ending != "stalled" for end in self.ends)


def margin(
    grid: Any,
    plan: xr.Dataset | None = None,
    q_limits: QLimits = False,
    *,
    direction: Any = None,
    scenario: Any = None,
    devices_respond: bool = False,
) -> xr.Dataset:
    """Follow the AC flow as the load grows, to the greatest load factor with a solution. 1 is the grid as it is.

    Args:
        grid: Anything that ``load_grid`` reads, or a Problem. A Problem brings its ``q_limits``, ``direction`` and
            ``devices_respond``. Each of its states is followed, and the worst one gives the margin.
        plan: A result of ``solve`` or ``place``: its devices, set points, taps and shunt steps go into the grid.
        q_limits: Whether generators hold their reactive limits. With ``True`` one leaves a limit again when its
            regulator would; with ``"matpower"`` it never does.
        direction: By default all load grows in proportion. A list of buses grows only theirs. A mapping from buses to
            (MW, MVAr), or a table with ``bus``, ``p_mw`` and ``q_mvar``, adds that much for each unit of the factor.
        scenario: The name of one of the Problem's states, to follow that one alone.
        devices_respond: Whether a STATCOM holds its bus's voltage as the load grows, up to its installed size.
            By default every device keeps its setting.

    Examples:
        >>> import pyomo_stress as ps
        >>> result = ps.margin(ps.Problem("case14", contingencies="branches"))
        >>> result.limiting_scenario.item(), round(result.max_load_factor.item(), 3)
        ('branch:1', 1.344)
    """
    started, plan = time.perf_counter(), as_plan(plan)
    q_limits, devices_respond = arguments.generator_rule(q_limits), arguments.flag("devices_respond", devices_respond)
    problem = grid if isinstance(grid, Problem) else None
    places: list[int] = []
    if problem is not None and plan is not None:
        check_plan(problem.grid, plan)
    if problem is not None and problem.has_scenarios:
        meant = states_meant(problem, plan, scenario)
        subject = _Subject(problem.grid, [problem.states[at] for at in meant], list(meant.values()), problem.q_limits)
        places = [] if one_is_chosen(plan, scenario) else list(meant)
    else:
        subject = _one_grid(grid, plan, scenario)
    direction = problem.direction if direction is None and problem is not None else direction
    loading = Loading(
        read_direction(subject.grid, direction),
        q_limits or (problem or subject.grid).q_limits,
        devices_respond or (problem is not None and problem.devices_respond),
    )
    before = after = _worst(loading, subject, [Support.none()] * len(subject.states))
    if plan is not None:
        after = _worst(loading, subject, supports(subject.grid, plan, subject.states, subject.rows))

    points, band = max(len(before.curve.factors), len(after.curve.factors), 1), after.state.band
    variables = {
        **_figures(subject.grid, after, points),
        **{BEFORE[name]: value for name, value in _figures(subject.grid, before, points).items()},
        **_added(subject.grid, after),
        "v_min_pu": ("bus", band.v_min),
        "v_max_pu": ("bus", band.v_max),
        "status": "complete" if before.complete and after.complete else "incomplete",
    }
    required = _required(problem, plan, after.state)
    if problem is not None and problem.contingency_load_factor is not None:
        needed = np.array([problem.required_factor(state) or np.nan for state in subject.states])
        variables["required_load_factor"] = ("scenario", needed) if places else needed[0]
        variables["margin_met"] = not (after.factors < needed - FACTOR_TOLERANCE).any()
    if problem is not None and places:
        variables |= state_names(problem, places) | _by_state(subject, after)
        variables |= {BEFORE[name]: value for name, value in _by_state(subject, before).items()}
    settings = {
        "with_plan": plan is not None,
        "q_limits": loading.q_limits,
        "devices_respond": loading.devices_respond,
        "direction": "all load" if direction is None else "as growth_mw and growth_mvar",
        "scenario": after.state.name or None,
        "min_load_factor": required,
        "notes": "\n".join((problem or subject.grid).notes),
    }
    result = make_result("margin", subject.grid, variables, MEANINGS, settings, {"point": np.arange(points)})
    result["message"] = verdict(result, subject.load_factor, subject.grid.doubts)
    if result["status"] != "complete":
        warn(result["message"].item())
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _one_grid(source: Any, plan: xr.Dataset | None, scenario: Any) -> _Subject:
    if isinstance(source, Problem):  # it cannot be scaled to a study's load, and has been warned of that
        grid, factor, band = source.grid, None, source.band
    else:
        grid = load_grid(source)
        factor = missing_load_factor(grid, plan) if isinstance(plan, xr.Dataset) else None
        grid = grid.scaled(factor) if factor else grid
        if plan is not None:
            check_plan(grid, plan)
        band = _band_of(grid)
    name, row = settings_for_a_grid(grid.name, plan, scenario)
    if plan is not None and "v_min_pu" in plan and not isinstance(source, Problem):
        limits = plan[["v_min_pu", "v_max_pu"]].isel(scenario=row, missing_dims="ignore").reindex(bus=grid.buses.label)
        band = Band(limits["v_min_pu"].values, limits["v_max_pu"].values)
    state = State(name or "", grid, "", grid.buses.node, grid.regulated, band, None, grid.nodes.v_start, NETWORKS[0])
    return _Subject(grid, [state], [row], load_factor=factor)


def _band_of(grid: Grid) -> Band:
    """It is only drawn, so limits that contradict each other must not stop the call."""
    try:
        return make_band(grid, None)
    except InputError:
        return Band(grid.buses.v_min, grid.buses.v_max)


def _required(problem: Problem | None, plan: xr.Dataset | None, state: State) -> float | None:
    """By the problem, and else by the one that the plan was made for."""
    asked: list[Any] = [None if problem is None else problem.required_factor(state)]
    if plan is not None:
        asked += [setting(plan, "contingency_load_factor") if state.outage else None, setting(plan, "min_load_factor")]
    return next(filter(arguments.is_number, asked), None)


def _worst(loading: Loading, subject: _Subject, support: list[Support]) -> _Worst:
    states = subject.states
    ends = loading.ends(states, support, subject.solved_with) if len(states) > 1 else [End("", 0.0)]
    at = int(np.nan_to_num([end.factor for end in ends]).round(9).argmin())
    curve = trace(climb := loading.climb(states[at], support[at]))
    ends[at] = curve.end
    return _Worst(states[at], climb.growth, curve, ends)


def _bus_of(grid: Grid, state: State, node: int) -> str:
    """Empty for no node, and for one inside a transformer."""
    rows = np.flatnonzero(state.bus_node == node)
    return str(grid.buses.label[rows[0]]) if node >= 0 and len(rows) else ""


def _by_state(subject: _Subject, worst: _Worst) -> dict[str, Any]:
    critical = [
        _bus_of(subject.grid, state, end.critical) for state, end in zip(subject.states, worst.ends, strict=True)
    ]
    return {
        "limiting_scenario": worst.state.name,
        "state_load_factor": ("scenario", worst.factors),
        "state_ending": ("scenario", np.array([end.ending for end in worst.ends], dtype=object)),
        "state_critical_bus": ("scenario", np.array(critical, dtype=object)),
    }


def _added(grid: Grid, worst: _Worst) -> dict[str, Any]:
    """Buses that share a node share its load: it is shown at the first of them."""
    nodes, rows = np.unique(worst.state.bus_node, return_index=True)
    added = np.zeros(len(grid.buses), dtype=complex)
    added[rows[nodes >= 0]] = worst.growth.load[nodes[nodes >= 0]] * grid.base_mva
    return {"growth_mw": ("bus", added.real), "growth_mvar": ("bus", added.imag)}


def _figures(grid: Grid, worst: _Worst, points: int) -> dict[str, Any]:
    """The shorter of two curves is filled up with NaN."""
    state, curve = worst.state, worst.curve
    missing, total = points - len(curve.factors), worst.growth.load.sum() * grid.base_mva
    speed, collapses = state.by_bus(curve.participation), curve.ending in COLLAPSES
    fastest = np.nan_to_num(speed).max()
    voltages = np.where(state.bus_node >= 0, curve.magnitudes[:, state.bus_node], np.nan)
    return {
        "max_load_factor": curve.max_factor,
        "margin_mw": (curve.max_factor - 1) * total.real,
        "margin_mvar": (curve.max_factor - 1) * total.imag,
        "ending": curve.ending,
        "critical_bus": str(grid.buses.label[np.nanargmax(speed)]) if collapses else "",
        "limiting_bus": _bus_of(grid, state, curve.limiting),
        "limit_load_factor": curve.limit_factor,
        "participation": ("bus", speed / (fastest or 1)),
        "margin_sensitivity": (
            "bus",
            state.by_bus(curve.sensitivity if collapses else curve.sensitivity * np.nan) / grid.base_mva,
        ),
        "at_q_limit": ("bus", state.by_bus(curve.side != 0) == 1),
        "curve_load_factor": ("point", np.pad(curve.factors, (0, missing), constant_values=np.nan)),
        "curve_v_pu": (("point", "bus"), np.pad(voltages, ((0, missing), (0, 0)), constant_values=np.nan)),
    }
