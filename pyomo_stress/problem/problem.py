"""The Problem."""

from __future__ import annotations

import json
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, counted, one_of
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Array
from pyomo_stress.options import NETWORKS, OBJECTIVES
from pyomo_stress.problem import arguments
from pyomo_stress.problem.band import make_band
from pyomo_stress.problem.controls import Controls
from pyomo_stress.problem.outages import make_outages
from pyomo_stress.problem.scenarios import make_scenarios
from pyomo_stress.problem.sites import make_sites
from pyomo_stress.problem.state import State
from pyomo_stress.problem.states import States
from pyomo_stress.problem.system import System, system_of


class Problem:
    """A grid with its voltage band, its candidate sites and the operating states that a plan must serve.

    Args:
        grid: A Grid, or anything that ``load_grid`` reads.
        network: ``"effective"`` takes the susceptances at the solved AC angles; ``"lossless"`` takes Im(Ybus).
        band: A width such as 0.05, a (min, max) pair in per unit, or a table with ``bus``, ``v_min_pu`` and
            ``v_max_pu``. By default the case's own limits, and ±5% where it has none.
        capacity_mvar: ± this at each candidate, or a (min, max) pair. By default half the largest reactive load.
        candidates: Bus labels or names, or a table of devices. By default every load bus.
        q_limits: Whether generators hold their reactive limits, in the flow and in the plan.
        soft_band: If no plan holds the band, return the one that violates it least.
        objective: ``"stress"``, or ``"excess"`` for the worst deviation beyond what its band forces on each bus.
        scenarios: Load factors or grids, in a list or a mapping of names, or a table of loads.
        contingencies: ``"n-1"``, ``"branches"``, ``"generators"``, or a list such as ``["branch:7", "gen:2"]``.
        contingency_band: The band after an outage, in any form that ``band`` takes. By default the same.
    """

    def __init__(
        self,
        grid: Any,
        network: str = NETWORKS[0],
        band: Any = None,
        capacity_mvar: Any = None,
        candidates: Any = None,
        *,
        q_limits: bool = False,
        soft_band: bool = False,
        objective: str = OBJECTIVES[0],
        scenarios: Any = None,
        contingencies: Any = None,
        contingency_band: Any = None,
        min_load_factor: float | None = None,
        contingency_load_factor: float | None = None,
        direction: Any = None,
        devices_respond: bool = False,
        ratings: bool = False,
    ) -> None:
        self.network = one_of("network", network, NETWORKS)
        self.objective = one_of("objective", objective, OBJECTIVES)
        self.q_limits = arguments.flag("q_limits", q_limits)
        self.soft_band = arguments.flag("soft_band", soft_band)
        if contingency_band is not None and contingencies is None:
            raise InputError("contingency_band is the band after an outage, so it needs contingencies.")
        candidates, scenarios, contingencies = (
            list(given) if isinstance(given, Iterator) else given for given in (candidates, scenarios, contingencies)
        )
        self.grid = load_grid(grid)
        self.min_load_factor = min_load_factor
        self.contingency_load_factor = min_load_factor if contingency_load_factor is None else contingency_load_factor
        self.direction, self.controls = direction, Controls.none()
        self.devices_respond = arguments.flag("devices_respond", devices_respond)
        self.ratings = arguments.flag("ratings", ratings)
        self.band = make_band(self.grid, band)
        band_after = make_band(self.grid, contingency_band, "contingency_band", self.band)
        grids = make_scenarios(self.grid, scenarios)
        outages = make_outages(list(grids.values()), contingencies)
        self.sites = make_sites(self.grid, candidates, capacity_mvar, self._load_buses(list(grids.values())))
        states = States(self.grid, self.network, self.q_limits)
        states.build(grids, outages, self.band, band_after)
        self.states, self.skipped, self.notes = tuple(states.made), states.skipped, (*self.grid.notes, *states.notes)
        self.has_scenarios = scenarios is not None or contingencies is not None
        self.settings: dict[str, str | int | float] = {
            "network": self.network,
            "objective": self.objective,
            "band": _recorded(band, "case"),
            "capacity_mvar": _recorded(capacity_mvar, "half the largest reactive load"),
            "candidates": _recorded(candidates, "every load bus"),
            "q_limits": int(self.q_limits),
            "soft_band": int(self.soft_band),
            "scenarios": "none" if scenarios is None else json.dumps(list(grids), ensure_ascii=False),
            "contingencies": _recorded(contingencies, "none"),
            "contingency_band": _recorded(contingency_band, "as band"),
        }

    def __repr__(self) -> str:
        sizes = counted(len(self.sites), "candidate"), counted(len(self.states), "state")
        return f"<Problem on {self.grid.name}: {self.network} network, {', '.join(sizes)}>"

    def required_factor(self, state: State) -> float | None:
        """The load factor that the nose of this state must reach."""
        return self.contingency_load_factor if state.outage else self.min_load_factor

    def systems(self) -> list[System]:
        """One for each state."""
        return [system_of(state, index, self.sites, self.objective) for index, state in enumerate(self.states)]

    def _load_buses(self, grids: list[Any]) -> Array:
        """The buses that no source regulates, in one scenario at least."""
        labels = [grid.buses.label[~grid.regulated[grid.buses.node]] for grid in grids]
        return np.isin(self.grid.buses.label, np.concatenate(labels))


def as_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {type(problem).__name__}. Make one with Problem(grid).")
    return problem


def _recorded(given: Any, default: str) -> str | float:
    """A setting as a result's attribute. A table's content is in the result's variables."""
    if given is None:
        return default
    if arguments.is_number(given):
        return float(given)
    if isinstance(given, str | PathLike):
        return Path(given).name
    if isinstance(given, pd.DataFrame):
        return f"a table of {counted(len(given), 'row')}"
    return json.dumps(list(given), ensure_ascii=False, default=lambda item: np.asarray(item).tolist())
