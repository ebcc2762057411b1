"""The commands that examine a grid, with a plan or without."""

from typing import TYPE_CHECKING, Annotated, Any

import pyomo_stress as ps
from pyomo_stress.cli import flags as f
from pyomo_stress.cli.declaring import flag
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.errors import InputError
from pyomo_stress.files.writing import protect_input

if TYPE_CHECKING:
    import xarray as xr

Plan = Annotated[str | None, flag(says="A plan that solve or place wrote with -o plan.nc.", takes="FILE")]
State = Annotated[
    str | None, flag(says="One state to examine alone, by name. By default all.", takes="NAME", panel=f.STATES)
]


def opened(path: str) -> "xr.Dataset":
    result = ps.open_result(path)
    protect_input(path)
    return result


def plan_in(path: str | None) -> "xr.Dataset | None":
    from pyomo_stress.results.kinds import swept

    result = None if path is None else opened(path)
    if result is not None and (dims := swept(result)):
        raise InputError(f"{path} holds a plan for each {' and '.join(dims)}. --plan takes one, from solve or place.")
    return result


def margin(
    case: f.Case,
    *,
    plan: Plan = None,
    band: f.Band = None,
    q_limits: f.QLimits = False,
    matpower_rule: f.MatpowerRule = False,
    direction: f.Direction = None,
    devices_respond: f.DevicesRespond = False,
    min_load_factor: f.MinLoadFactor = None,
    contingency_load_factor: f.ContingencyLoadFactor = None,
    scenarios: f.Scenarios = None,
    contingencies: f.Contingencies = None,
    contingency_band: f.ContingencyBand = None,
    scenario: State = None,
    output: f.OutputFlags,
) -> None:
    """Find how far the load can grow before the voltage collapses, without a plan and with it.

    The band and the required load factor are shown beside the curve, and do not end it.
    """
    delivery, devices = Delivery(output, "margin"), plan_in(plan)
    own = f.ProblemFlags(
        case, q_limits=q_limits, matpower_rule=matpower_rule, direction=direction, devices_respond=devices_respond
    ).arguments()
    of_a_problem = f.ProblemFlags(
        case,
        band=band,
        min_load_factor=min_load_factor,
        contingency_load_factor=contingency_load_factor,
        scenarios=scenarios,
        contingencies=contingencies,
        contingency_band=contingency_band,
    ).arguments()
    if isinstance(own.get("direction"), str):
        protect_input(own["direction"])
    # A grid alone may be beyond its nose, which a Problem refuses.
    grid: Any = ps.Problem(case, **own, **of_a_problem) if of_a_problem else ps.load_grid(case)
    delivery.run(lambda: ps.margin(grid, devices, scenario=scenario, **own))


def assess(
    given: f.ProblemFlags,
    *,
    plan: Plan = None,
    qv_bus: Annotated[str | None, flag(says="The bus of the QV curve. By default the worst.", takes="BUS")] = None,
    scenario: State = None,
    output: f.OutputFlags,
) -> None:
    """Rank the weak buses, find where to relieve them, and say which guarantees hold."""
    delivery, devices, problem = Delivery(output, "assessment"), plan_in(plan), given.problem()
    delivery.run(lambda: ps.assess(problem, plan=devices, qv_bus=qv_bus, scenario=scenario))
