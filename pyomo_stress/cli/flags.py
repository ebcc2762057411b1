"""The flags that several commands share, in groups."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pyomo_stress as ps
from pyomo_stress.cli import values
from pyomo_stress.cli.declaring import MATPOWER_RULE, either, flag
from pyomo_stress.options import CONTROLS, GAP, NETWORKS, OBJECTIVES

if TYPE_CHECKING:
    from pyomo_stress.problem.problem import Problem

PROBLEM, DEVICES, STATES = "The problem", "New devices", "Scenarios and outages"
MARGIN, EQUIPMENT, LOSSES = "The load margin", "Existing equipment", "The worth of losses"
SOLVER, OUTPUT = "The solver", "Output"

Case = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A MATPOWER, pandapower, PSS/E, CGMES, XIIDM, UCTE or IEEE CDF file, or a name such as case30, "
        "pglib:case30_ieee or pandapower:case30.",
    ),
]
AsJson = Annotated[bool, flag("--json", says="Print JSON in place of the tables.", panel=OUTPUT)]
Band = Annotated[
    str | None,
    flag(
        "--band",
        says="A width such as 0.05, limits in p.u. such as 0.95,1.05, or a table file. By default the case's own.",
        takes="BAND",
        panel=PROBLEM,
    ),
]
QLimits = Annotated[
    bool,
    flag(
        "--q-limits",
        says="Generators hold their reactive limits. With `--q-limits matpower`, none ever leaves a limit again.",
        panel=PROBLEM,
    ),
]
MatpowerRule = Annotated[bool, typer.Option(MATPOWER_RULE, hidden=True)]
Scenarios = Annotated[
    list[str] | None,
    flag(says="Load factors such as 0.6,1,1.2, a table of loads, or grid files.", takes="LIST", panel=STATES),
]
Contingencies = Annotated[
    list[str] | None,
    flag(
        says="n-1, branches, generators, outages such as branch:7,gen:2,6-8, a table or a PSS/E .con file.",
        takes="LIST",
        panel=STATES,
    ),
]
ContingencyBand = Annotated[
    str | None, flag(says="The band after an outage. By default the same.", takes="BAND", panel=STATES)
]
MinLoadFactor = Annotated[
    float | None,
    flag(says="The load must be able to grow by this factor, such as 1.05.", takes="FACTOR", panel=MARGIN),
]
ContingencyLoadFactor = Annotated[
    float | None, flag(says="That factor after an outage. By default the same.", takes="FACTOR", panel=MARGIN)
]
Direction = Annotated[
    str | None,
    flag(says="Whose load grows: buses such as 7,8, or a table. By default all of it.", takes="BUSES", panel=MARGIN),
]
DevicesRespond = Annotated[
    bool,
    flag("--devices-respond", says="Devices hold their voltage as the load grows, up to their size.", panel=MARGIN),
]


@dataclass(frozen=True)
class ProblemFlags:
    """One that is not given is not passed on, so ``Problem`` alone has the defaults."""

    case: Case
    network: Annotated[
        str | None,
        flag(says=f"The decoupled model: {either(NETWORKS)}. By default the first.", takes="NAME", panel=PROBLEM),
    ] = None
    band: Band = None
    objective: Annotated[
        str | None,
        flag(says=f"What to optimise: {either(OBJECTIVES)}. By default the first.", takes="NAME", panel=PROBLEM),
    ] = None
    q_limits: QLimits = False
    matpower_rule: MatpowerRule = False
    soft_band: Annotated[
        bool, flag("--soft-band", says="If no plan holds the band, give the least-violating one.", panel=PROBLEM)
    ] = False
    candidates: Annotated[
        str | None,
        flag(
            says="Buses such as 7,8,19, a table file, or none. By default every load bus.", takes="BUSES", panel=DEVICES
        ),
    ] = None
    kind: Annotated[
        str | None, flag(says="statcom, capacitor or reactor. By default the first.", takes="NAME", panel=DEVICES)
    ] = None
    capacity_mvar: Annotated[
        str | None,
        flag(
            says="Each device's greatest size, such as 15, or its range, such as -5,20. By default half the largest "
            "reactive load.",
            takes="MVAR",
            panel=DEVICES,
        ),
    ] = None
    step_mvar: Annotated[
        float | None, flag(says="Devices are banks, switched in steps of this size.", takes="MVAR", panel=DEVICES)
    ] = None
    fixed_cost: Annotated[
        float | None, flag(says="The cost of each new device, whatever its size.", takes="MONEY", panel=DEVICES)
    ] = None
    cost_per_mvar: Annotated[
        float | None, flag(says="The cost of each MVAr installed.", takes="MONEY", panel=DEVICES)
    ] = None
    scenarios: Scenarios = None
    contingencies: Contingencies = None
    contingency_band: ContingencyBand = None
    min_load_factor: MinLoadFactor = None
    contingency_load_factor: ContingencyLoadFactor = None
    direction: Direction = None
    devices_respond: DevicesRespond = False
    controls: Annotated[
        list[str] | None,
        flag(says=f"What the plan may reset: any of {','.join(CONTROLS)}, or a table.", takes="LIST", panel=EQUIPMENT),
    ] = None
    ratings: Annotated[bool, flag("--ratings", says="Keep branches within their ratings.", panel=EQUIPMENT)] = False
    hours: Annotated[
        list[str] | None,
        flag(says="Hours a year in each scenario. By default 8760, shared equally.", takes="LIST", panel=LOSSES),
    ] = None
    energy_price: Annotated[float | None, flag(says="The price of one MWh lost.", takes="MONEY", panel=LOSSES)] = None
    years: Annotated[
        float | None, flag(says="For how long savings count against costs. By default 10.", takes="N", panel=LOSSES)
    ] = None

    def arguments(self) -> dict[str, Any]:
        given = asdict(self) | {
            "band": values.band("--band", self.band),
            "q_limits": "matpower" if self.matpower_rule else self.q_limits,
            "candidates": values.candidates(self.candidates),
            "capacity_mvar": values.one_or_pair("--capacity-mvar", self.capacity_mvar, "15, or a pair such as -5,20"),
            "scenarios": values.scenarios(self.scenarios),
            "contingencies": values.contingencies(self.contingencies),
            "contingency_band": values.band("--contingency-band", self.contingency_band),
            "direction": values.buses("--direction", self.direction),
            "controls": values.controls(self.controls),
            "hours": self.hours
            and values.numbers("--hours", self.hours, "a number for each scenario, as in 6000,2760"),
        }
        del given["case"], given["matpower_rule"]
        return {name: value for name, value in given.items() if value is not None and value is not False}

    def problem(self) -> "Problem":
        return ps.Problem(self.case, **self.arguments())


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
            says="Write .nc, .json, .csv, .xlsx, .html, or the case with one plan in it, .m or .raw. Repeatable.",
            takes="FILE",
            panel=OUTPUT,
        ),
    ] = None
    plot: Annotated[
        list[str] | None,
        flag(
            says="Draw to .png, .svg or .pdf. KIND=FILE picks the plot; map=FILE.html is interactive. Repeatable.",
            takes="FILE",
            panel=OUTPUT,
        ),
    ] = None
    as_json: AsJson = False
    rows: Annotated[int, flag(says="The most rows in a table; 0 for all.", takes="N", panel=OUTPUT)] = 25
