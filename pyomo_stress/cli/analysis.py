"""The commands that examine a grid, with a plan or without."""

from typing import TYPE_CHECKING, Annotated, Any

import pyomo_stress as ps
from pyomo_stress.cli import values
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.cli.flags import STATES, Case, Contingencies, OutputFlags, ProblemFlags, QLimits, Scenarios, flag
from pyomo_stress.errors import InputError
from pyomo_stress.files.writing import protect_input

if TYPE_CHECKING:
    import xarray as xr

Plan = Annotated[str | None, flag(says="A plan that solve or place wrote with -o plan.nc.", takes="FILE")]


def opened(path: str) -> "xr.Dataset":
    result = ps.open_result(path)
    protect_input(path)
    return result


def _plan_in(path: str | None) -> "xr.Dataset | None":
    from pyomo_stress.results.kinds import swept

    result = None if path is None else opened(path)
    if result is not None and (dims := swept(result)):
        raise InputError(f"{path} holds a plan for each {' and '.join(dims)}. --plan takes one, from solve or place.")
    return result


def margin(
    case: Case,
    *,
    plan: Plan = None,
    direction: Annotated[
        str | None,
        flag(says="Whose load grows: buses such as 7,8, or a table file. By default all of it.", takes="BUSES"),
    ] = None,
    q_limits: QLimits = False,
    scenarios: Scenarios = None,
    contingencies: Contingencies = None,
    scenario: Annotated[
        str | None, flag(says="Which of the states, by name. By default the worst.", takes="NAME", panel=STATES)
    ] = None,
    output: OutputFlags,
) -> None:
    """Find how far the load can grow before the voltage collapses, without a plan and with it."""
    delivery, growing = Delivery(output, "margin"), values.buses("--direction", direction)
    states = {"scenarios": values.scenarios(scenarios), "contingencies": values.contingencies(contingencies)}
    devices = _plan_in(plan)
    if isinstance(growing, str):
        protect_input(growing)
    grid: Any = ps.Problem(case, q_limits=q_limits, **states) if scenarios or contingencies else ps.load_grid(case)
    delivery.run(lambda: ps.margin(grid, devices, q_limits, direction=growing, scenario=scenario))


def assess(
    given: ProblemFlags,
    *,
    plan: Plan = None,
    qv_bus: Annotated[str | None, flag(says="The bus of the QV curve. By default the worst.", takes="BUS")] = None,
    scenario: Annotated[
        str | None, flag(says="Which of the states, by name. By default the worst.", takes="NAME", panel=STATES)
    ] = None,
    output: OutputFlags,
) -> None:
    """Rank the weak buses, find where to relieve them, and say which guarantees hold."""
    delivery, devices, problem = Delivery(output, "assessment"), _plan_in(plan), given.problem()
    delivery.run(lambda: ps.assess(problem, plan=devices, qv_bus=qv_bus, scenario=scenario))
