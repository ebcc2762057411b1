"""Which operating states ``margin`` and ``assess`` look at, and which of a plan's settings each gets."""

from __future__ import annotations

import json
import shlex
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, counted, listing, suggestion, warn
from pyomo_stress.files.text import plain
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.scenarios import BASE
from pyomo_stress.problem.state import State
from pyomo_stress.results.writeback import is_the_case


def states_meant(problem: Problem, plan: xr.Dataset | None, scenario: Any) -> dict[int, int]:
    """For each state to look at, by its place in the problem, the place of its settings in the plan.

    That is the state that is chosen, and else every one for which the plan has settings.
    """
    if not problem.has_scenarios:
        _check_covers_the_case(plan)
    planned = {name: row for row, name in enumerate(_plan_states(plan))}
    rows = {at: row for at, state in enumerate(problem.states) if (row := _row_for(state, planned)) is not None}
    if (scenario := _chosen(plan, scenario)) is not None:
        if isinstance(scenario, str) and scenario in problem.skipped:
            raise InputError(f"The problem leaves out the outage {scenario}: {problem.skipped[scenario]}.")
        names = [state.name for state in problem.states]
        at = names.index(_among(scenario, names, "the problem"))
        return {at: rows[at] if at in rows else planned[_among(scenario, list(planned), "the plan")]}
    others = [plain(state.name) for at, state in enumerate(problem.states) if at not in rows]
    if plan is not None and not rows:
        raise InputError(f"The plan has no settings for {listing(others, 4)}. {_how_to_give_states(plan)}")
    if others:
        warn(f"Left out {counted(len(others), 'state')} for which the plan has no settings: {listing(others, 4)}.")
    return rows


def one_is_chosen(plan: xr.Dataset | None, scenario: Any) -> bool:
    return _chosen(plan, scenario) is not None


def settings_for_a_grid(grid_name: str, plan: xr.Dataset | None, scenario: Any) -> tuple[str | None, int]:
    """The name and the place of the plan's state that sets the devices in a grid without scenarios."""
    names, scenario = _plan_states(plan), _chosen(plan, scenario)
    if scenario is None:
        _check_covers_the_case(plan)
        return (BASE, names.index(BASE)) if names else (None, 0)
    if plan is None:
        raise InputError(
            f"Unknown scenario {scenario!r}: a grid alone has none. "
            f"Give {Advice('scenarios')} or {Advice('contingencies')}, which in Python are arguments of a Problem."
        )
    name = _among(scenario, names, "the plan")
    if not is_the_case(plan, name):
        warn(
            f"The devices are set as for scenario {name}, but the loads and branches are those of {grid_name} as "
            f"given. {_how_to_give_states(plan)}"
        )
    return name, names.index(name)


def _row_for(state: State, planned: dict[str, int]) -> int | None:
    """A plan without states serves them all. Through an outage that it was not made for, it keeps its settings."""
    if not planned:
        return 0
    intact = state.name.removesuffix(state.outage).removesuffix(" ") or BASE
    return planned.get(state.name, planned.get(intact))


def _plan_states(plan: xr.Dataset | None) -> list[str]:
    if plan is None or "scenario" not in plan.coords:
        return []
    return np.atleast_1d(plan["scenario"].values).tolist()


def _among(scenario: Any, names: list[str], owner: str) -> str:
    """The name meant. A load factor stands for the scenario that is named after it."""
    if getattr(scenario, "shape", None) == ():  # taken from a result
        scenario = np.asarray(scenario).item()
    name = f"{scenario:.12g}" if arguments.is_number(scenario) else scenario
    if not isinstance(name, str) or name not in names:
        known = f"{owner} has {listing(map(plain, names))}" if names else f"{owner} has no scenarios"
        raise InputError(f"Unknown scenario {scenario!r}: {known}.{suggestion(name, names)}")
    return name


def _chosen(plan: xr.Dataset | None, scenario: Any) -> Any:
    """The one that is named, or to which the plan was cut down."""
    if scenario is None and plan is not None and "scenario" in plan.coords and "scenario" not in plan.dims:
        return plan["scenario"]
    return scenario


def _check_covers_the_case(plan: xr.Dataset | None) -> None:
    """For a grid without scenarios, which must not get the settings that were made for other loads."""
    planned = _plan_states(plan)
    if plan is not None and planned and not any(is_the_case(plan, name) for name in planned):
        raise InputError(
            f"The plan's settings are for the states {listing(map(plain, planned), 4)}, and no scenarios are given. "
            + _how_to_give_states(plan)
        )


def _how_to_give_states(plan: xr.Dataset) -> str:
    """The flags have their values where the plan's attributes can tell them."""
    factors, outages = _recorded(plan, "scenarios"), _recorded(plan, "contingencies")
    flags = []
    if factors:
        # Scenarios from a table may be called 1 and 2 as well, hence "such as" below.
        flags.append(f"--scenarios {','.join(factors) if all(map(_is_factor, factors)) else 'FILE'}")
    if outages:
        flags.append(f"--contingencies {shlex.quote(','.join(outages)) if len(outages) <= 8 else 'LIST'}")
    given = f"flags such as {plain(' '.join(flags))}" if flags else "--scenarios and --contingencies"
    return f"Give the states that the plan was made for: with {given}, or in Python with its Problem."


def _recorded(plan: xr.Dataset, name: str) -> list[str]:
    text = str(plan.attrs.get(name, "none"))
    if text == "none" or "study" in plan.attrs:  # each case of a study may have had its own
        return []
    try:
        items = json.loads(text) if text.startswith("[") else [text]
    except ValueError:
        return []
    return [
        ("-" if str(item[0]).isdecimal() else ":").join(map(str, item))
        if item and isinstance(item, list)
        else str(item)
        for item in items
    ]


def _is_factor(name: str) -> bool:
    return name.replace(".", "", 1).isdecimal()
