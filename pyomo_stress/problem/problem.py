"""The Problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, counted, one_of, warn
from pyomo_stress.files import limits
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import NETWORKS, OBJECTIVES, QLimits
from pyomo_stress.problem import arguments
from pyomo_stress.problem.band import Band, make_band
from pyomo_stress.problem.equipment import make_controls
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.outages import Outage, make_outages
from pyomo_stress.problem.record import YEARS, recorded, with_grid_of
from pyomo_stress.problem.scenarios import make_scenarios
from pyomo_stress.problem.sites import make_device, make_sites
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
            ``[]`` or ``"none"`` allows no new device.
        q_limits: Whether generators hold their reactive limits, in the flow and in the plan. With ``True`` one leaves
            a limit again when its regulator would; with ``"matpower"`` it never does. A pandapower net whose options
            have ``enforce_q_lims`` holds them without being asked.
        soft_band: If no plan holds the band, return the one that violates it least.
        objective: ``"stress"``; ``"excess"``, the worst deviation beyond what its band forces on each bus;
            ``"margin"``, the load factor at the nose of the worst state; or ``"losses"``.
        scenarios: Load factors or grids, in a list or a mapping of names, or a table of loads.
        contingencies: ``"n-1"``, ``"branches"``, ``"generators"``, a list such as ``["branch:7", "gen:2"]``, a table, a
            PSS/E ``.con`` file, or a mapping from names to the equipment that fails together.
        contingency_band: The band after an outage, in any form that ``band`` takes. By default the same.
        min_load_factor: The load factor that the nose of every state must reach, such as 1.05.
        contingency_load_factor: The same after an outage. By default ``min_load_factor``.
        direction: Where the load grows towards the nose, as in ``margin``. By default everywhere, in proportion.
        devices_respond: Whether a STATCOM holds its bus's voltage as the load grows, up to its installed size.
        controls: The existing equipment that a plan may move: any of ``"set_points"``, ``"taps"``, ``"shunts"`` and
            labels such as ``"gen:2"``, or a table of equipment and ranges.
        ratings: Whether a plan must hold the branches' ratings.
        kind: What a new device is: ``"statcom"`` (the default), ``"capacitor"`` or ``"reactor"``. This and the next
            three fill whatever a table of candidates leaves blank.
        step_mvar: The size of one step of a bank. By default the output is continuous.
        fixed_cost: The cost of one device, whatever its size.
        cost_per_mvar: The cost of each MVAr installed.
        hours: Each scenario's hours per year, in a list or by name. By default they share 8760 equally.
        energy_price: The price of one MWh of losses, in the currency of the costs.
        years: The years over which saved losses count against the devices' costs, which are paid once.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.Problem("case14", band=0.1, kind="capacitor", capacity_mvar=15, step_mvar=5, controls=["taps"])
        <Problem on case14: effective network, 9 candidates, 3 controls, 1 state>
    """

    def __init__(
        self,
        grid: Any,
        network: str = NETWORKS[0],
        band: Any = None,
        capacity_mvar: Any = None,
        candidates: Any = None,
        *,
        q_limits: QLimits = False,
        soft_band: bool = False,
        objective: str = OBJECTIVES[0],
        scenarios: Any = None,
        contingencies: Any = None,
        contingency_band: Any = None,
        min_load_factor: float | None = None,
        contingency_load_factor: float | None = None,
        direction: Any = None,
        devices_respond: bool = False,
        controls: Any = None,
        ratings: bool = False,
        kind: str | None = None,
        step_mvar: float | None = None,
        fixed_cost: float | None = None,
        cost_per_mvar: float | None = None,
        hours: Any = None,
        energy_price: float | None = None,
        years: float = YEARS,
    ) -> None:
        # An iterator can be read only once, and `changed` reads every argument again.
        given = {name: list(value) if isinstance(value, Iterator) else value for name, value in locals().items()}
        del given["self"]
        self.network = one_of("network", network, NETWORKS)
        self.objective = one_of("objective", objective, OBJECTIVES)
        q_limits = arguments.generator_rule(q_limits)
        self.soft_band = arguments.flag("soft_band", soft_band)
        self.devices_respond = arguments.flag("devices_respond", devices_respond)
        self.ratings = arguments.flag("ratings", ratings)
        self.min_load_factor = arguments.load_factor("min_load_factor", min_load_factor)
        after_outage = arguments.load_factor("contingency_load_factor", contingency_load_factor)
        self.contingency_load_factor = after_outage or self.min_load_factor
        self.energy_price = None if energy_price is None else arguments.number("energy_price", energy_price)
        self.years = arguments.number("years", years, positive=True)
        device = make_device(kind, step_mvar=step_mvar, fixed_cost=fixed_cost, cost_per_mvar=cost_per_mvar)
        for name, value in (("contingency_band", contingency_band), ("contingency_load_factor", after_outage)):
            if value is not None and contingencies is None:
                raise InputError(f"{Advice(name)} holds after an outage, so it needs {Advice('contingencies')}.")
        candidates, scenarios, contingencies, controls, self.direction, hours = (
            given[name] for name in ("candidates", "scenarios", "contingencies", "controls", "direction", "hours")
        )
        self.grid = load_grid(grid)
        self.q_limits = q_limits or self.grid.q_limits
        if self.direction is not None:
            make_growth(self.grid, self.direction)
        self.band = make_band(self.grid, band)
        band_after = make_band(self.grid, contingency_band, "contingency_band", self.band)
        grids, scenario_hours = make_scenarios(self.grid, scenarios, hours)
        outages = make_outages(list(grids.values()), contingencies)
        self._most_states = len(grids) * (1 + len(outages))
        if self._most_states > limits.STATES:
            raise InputError(
                f"{counted(len(grids), 'scenario')} with {counted(len(outages), 'outage')} make {self._most_states:,} "
                f"states, and the limit is {limits.STATES:,}."
            )
        self.sites = make_sites(self.grid, grids.values(), candidates, capacity_mvar, device)
        self.controls, notes = make_controls(self.grid, controls, self.band)
        if self.ratings and np.isinf([self.grid.branches.rating_from, self.grid.branches.rating_to]).all():
            notes.append(f"{self.grid.name} has no branch ratings, so {Advice('ratings', True)} holds nothing.")
        for note in notes:
            warn(note)
        self.notes = (*self.grid.notes, *notes)
        self._solve_states(grids, outages, band_after, scenario_hours)
        self.has_scenarios = scenarios is not None or contingencies is not None
        self._arguments: dict[str, Any] = given | {"grid": self.grid}
        understood = {"q_limits": self.q_limits, "kind": kind and device.kind}
        self.settings = recorded(given | understood | ({} if hours is None else {"hours": scenario_hours}), list(grids))

    def _solve_states(self, grids: dict[str, Grid], outages: list[str], band_after: Band, hours: Array) -> None:
        states = States(self.grid, self.network, self.q_limits, self.sites, self.soft_band)
        beyond = {
            str(each): each.beyond_the_model for each in outages if isinstance(each, Outage) and each.beyond_the_model
        }
        states.skipped |= beyond
        states.build(grids, [outage for outage in outages if outage not in beyond], self.band, band_after)
        self.states, self.skipped, self.notes = tuple(states.made), states.skipped, (*self.notes, *states.notes)
        self.hours = np.zeros(len(self.states))
        self.hours[[not state.outage for state in self.states]] = hours

    def __repr__(self) -> str:
        controls = [counted(len(self.controls), "control")] if len(self.controls) else []
        sizes = counted(len(self.sites), "candidate"), *controls, counted(len(self.states), "state")
        return f"<Problem on {self.grid.name}: {self.network} network, {', '.join(sizes)}>"

    @property
    def wants_margin(self) -> bool:
        """Whether the load factor is maximised or required."""
        return self.objective == "margin" or self.contingency_load_factor is not None

    @property
    def needs_ac(self) -> list[Advice]:
        """The arguments that the decoupled models cannot express."""
        asked = {
            Advice("objective", self.objective): self.objective in ("margin", "losses"),
            Advice("min_load_factor"): self.min_load_factor is not None,
            Advice("contingency_load_factor"): self.contingency_load_factor != self.min_load_factor,
            Advice("controls"): len(self.controls) > 0,
            Advice("ratings", True): self.ratings,
        }
        return [advice for advice, given in asked.items() if given]

    def changed(self, **arguments: Any) -> Problem:
        """The same Problem with these arguments replaced.

        Examples:
            >>> import pyomo_stress as ps
            >>> ps.Problem("case9", candidates=[5, 7]).changed(scenarios=[0.8, 1.2])
            <Problem on case9: effective network, 2 candidates, 2 states>
        """
        made = Problem(**self._arguments | arguments)
        if "grid" not in arguments:
            made.settings = with_grid_of(self.settings, made.settings)
        return made

    def required_factor(self, state: State) -> float | None:
        """The load factor that the nose of this state must reach."""
        return self.contingency_load_factor if state.outage else self.min_load_factor

    def systems(self) -> list[System]:
        """One for each state."""
        return [system_of(state, index, self.sites, self.objective) for index, state in enumerate(self.states)]


class _Unsolved(Problem):
    def _solve_states(self, *_: Any) -> None:
        """No flow is run."""


def check_arguments(grid: Any, network: str = NETWORKS[0], **given: Any) -> list[Advice]:
    """Raise what ``Problem`` would raise of its arguments, without any power flow. Returns its ``needs_ac``."""
    return _Unsolved(grid, network, **given).needs_ac


def count_states(grid: Any, **given: Any) -> int:
    """How many states the Problem would have at most, without any power flow."""
    return _Unsolved(grid, **given)._most_states


def as_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {type(problem).__name__}. Make one with Problem(grid).")
    return problem
