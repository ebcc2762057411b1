"""The flags that several commands share, in groups."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pyomo_stress as ps
from pyomo_stress.cli import values
from pyomo_stress.options import GAP, NETWORKS, OBJECTIVES

if TYPE_CHECKING:
    from pyomo_stress.problem.problem import Problem

PROBLEM, STATES, SOLVER, OUTPUT = "The problem", "Scenarios and outages", "The solver", "Output"


def flag(*names: str, says: str, takes: str = " ", panel: str | None = None) -> Any:
    """A switch takes a blank, lest the help show it as taking a bool."""
    return typer.Option(*names, help=says, metavar=takes, rich_help_panel=panel)


def either(choices: tuple[str, ...]) -> str:
    return f"{', '.join(choices[:-1])} or {choices[-1]}"


Case = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A MATPOWER, pandapower, PSS/E or CGMES file, or a name such as case30, pglib:case30_ieee or "
        "pandapower:case30.",
    ),
]
AsJson = Annotated[bool, flag("--json", says="Print JSON in place of the tables.", panel=OUTPUT)]
QLimits = Annotated[bool, flag("--q-limits", says="Generators hold their reactive limits.", panel=PROBLEM)]
Scenarios = Annotated[
    list[str] | None,
    flag(says="Load factors such as 0.6,1,1.2, a table of loads, or grid files.", takes="LIST", panel=STATES),
]
Contingencies = Annotated[
    list[str] | None,
    flag(says="n-1, branches, generators, or outages such as branch:7,gen:2,6-8.", takes="LIST", panel=STATES),
]


@dataclass(frozen=True)
class ProblemFlags:
    case: Case
    network: Annotated[str, flag(says=f"The model: {either(NETWORKS)}.", takes="NAME", panel=PROBLEM)] = NETWORKS[0]
    band: Annotated[
        str | None,
        flag(
            "--band",
            says="A width such as 0.05, limits in p.u. such as 0.95,1.05, or a table file. By default the case's own.",
            takes="BAND",
            panel=PROBLEM,
        ),
    ] = None
    capacity_mvar: Annotated[
        str | None,
        flag(
            says="Each device's range: 15 for either sign, or a pair such as -5,20. By default half the largest "
            "reactive load.",
            takes="MVAR",
            panel=PROBLEM,
        ),
    ] = None
    candidates: Annotated[
        str | None,
        flag(says="Buses such as 7,8,19, or a table file. By default every load bus.", takes="BUSES", panel=PROBLEM),
    ] = None
    q_limits: QLimits = False
    soft_band: Annotated[
        bool, flag("--soft-band", says="If no plan holds the band, give the least-violating one.", panel=PROBLEM)
    ] = False
    objective: Annotated[str, flag(says=f"Minimise {either(OBJECTIVES)}.", takes="NAME", panel=PROBLEM)] = OBJECTIVES[0]
    scenarios: Scenarios = None
    contingencies: Contingencies = None
    contingency_band: Annotated[
        str | None, flag(says="The band after an outage. By default the same.", takes="BAND", panel=STATES)
    ] = None

    def problem(self) -> "Problem":
        settings: dict[str, Any] = {
            "band": values.band("--band", self.band),
            "capacity_mvar": values.one_or_pair("--capacity-mvar", self.capacity_mvar, "15, or a pair such as -5,20"),
            "candidates": values.buses("--candidates", self.candidates),
            "scenarios": values.scenarios(self.scenarios),
            "contingencies": values.contingencies(self.contingencies),
            "contingency_band": values.band("--contingency-band", self.contingency_band),
            **{name: getattr(self, name) for name in ("network", "q_limits", "soft_band", "objective")},
        }
        return ps.Problem(self.case, **settings)


@dataclass(frozen=True)
class SolverFlags:
    solver: Annotated[
        str | None,
        flag(says="One that `pyomo-stress solvers` lists, or any that Pyomo knows.", takes="NAME", panel=SOLVER),
    ] = None
    solver_option: Annotated[
        list[str] | None, flag(says="An option in the solver's own words. Repeatable.", takes="K=V", panel=SOLVER)
    ] = None
    time_limit: Annotated[float | None, flag(says="Stop with the best plan so far.", takes="SECONDS", panel=SOLVER)] = (
        None
    )
    gap: Annotated[float, flag(says="The relative gap that counts as optimal.", takes="NUMBER", panel=SOLVER)] = GAP
    verbose: Annotated[bool, flag("--verbose", "-v", says="Show the solver's log, on stderr.", panel=SOLVER)] = False

    def arguments(self) -> dict[str, Any]:
        options = values.solver_options(self.solver_option)
        same = {name: getattr(self, name) for name in ("solver", "time_limit", "gap", "verbose")}
        return {**same, "solver_options": options}


@dataclass(frozen=True)
class OutputFlags:
    output: Annotated[
        list[str] | None,
        flag(
            "--output",
            "-o",
            says="Write .nc, .json, .csv, .xlsx, .html, or for one plan .m. Repeatable.",
            takes="FILE",
            panel=OUTPUT,
        ),
    ] = None
    plot: Annotated[
        list[str] | None,
        flag(says="Draw to .png, .svg or .pdf. KIND=FILE picks the plot. Repeatable.", takes="FILE", panel=OUTPUT),
    ] = None
    as_json: AsJson = False
    rows: Annotated[int, flag(says="The most rows in a table; 0 for all.", takes="N", panel=OUTPUT)] = 25


def flattened(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as Typer wants it, with each field of each group of flags as a parameter of its own."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    members = {
        name: inspect.signature(groups[name]).parameters if name in groups else {name: own[name]} for name in own
    }

    def regrouped(**given: Any) -> Any:
        built = {name: group(**{field: given.pop(field) for field in members[name]}) for name, group in groups.items()}
        return function(**built, **given)

    flat = [p.replace(kind=p.KEYWORD_ONLY) for parameters in members.values() for p in parameters.values()]
    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {p.name: p.annotation for p in flat}
    regrouped.__name__, regrouped.__doc__ = function.__name__, function.__doc__
    return regrouped
