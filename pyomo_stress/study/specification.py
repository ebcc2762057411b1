"""What a study file may say, and reading one."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pyomo_stress.errors import InputError, one_of, raise_together, suggestion, warn
from pyomo_stress.files.text import decode, plain, quoted, read_bytes
from pyomo_stress.options import DISPATCH_METHODS, GAP, NETWORKS, OBJECTIVES, PLACEMENT_METHODS
from pyomo_stress.problem.record import YEARS

STUDY_VERSION = 1
DEFAULT_SOLVER = "default"
MOST_RUNS = 100_000
_MOST_BYTES = 2**20
_DECOUPLED_PLACEMENTS = tuple(method for method in PLACEMENT_METHODS if method != "ac")
_TARGETS = ("devices", "budget", "max_stress")
AXES = ("cases", "networks", "methods", "solvers", "devices", "gamma", "load_factors")


def _choice(what: str, choices: Sequence[str]) -> AfterValidator:
    def check(value: str) -> str:
        try:
            return one_of(what, value, choices)
        except InputError as error:
            raise ValueError(str(error)) from None  # so that pydantic goes on to the file's other faults

    return AfterValidator(check)


def _axis(values: list[Any]) -> list[Any]:
    if not values:
        raise ValueError("the list is empty")
    seen = set()
    for value in values:
        if repr(value) in seen:
            raise ValueError(f"{getattr(value, 'case', value)!r} is listed twice")
        seen.add(repr(value))
    return values


def _rule(value: Any) -> Any:
    if not (isinstance(value, bool) or value == "matpower"):
        raise ValueError(f'should be true, false or "matpower", not {repr(value)[:60]}.')
    return value


_Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Axis = AfterValidator(_axis)
_Text = Annotated[str, Field(min_length=1)]
_Amount = Annotated[float, Field(ge=0)]


class Settings(BaseModel):
    """The Problem's arguments. Those of many forms are checked against each grid, by the Problem's own rules."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    band: Any = None
    capacity_mvar: Any = None
    candidates: Any = None
    q_limits: Annotated[Any, AfterValidator(_rule)] = False
    soft_band: bool = False
    objective: Annotated[str, _choice("objective", OBJECTIVES)] = OBJECTIVES[0]
    scenarios: Any = None
    contingencies: Any = None
    contingency_band: Any = None
    min_load_factor: float | None = None
    contingency_load_factor: float | None = None
    direction: Any = None
    devices_respond: bool = False
    controls: Any = None
    ratings: bool = False
    kind: _Text | None = None
    step_mvar: float | None = None
    fixed_cost: float | None = None
    cost_per_mvar: float | None = None
    hours: Any = None
    energy_price: float | None = None
    years: float = YEARS


class Case(Settings):
    case: _Text
    name: _Text | None = None


_Case = Annotated[Case, BeforeValidator(lambda value: value if isinstance(value, dict) else {"case": value})]
_Method = Annotated[str, _choice("method", DISPATCH_METHODS + _DECOUPLED_PLACEMENTS)]


class Study(Settings):
    format_version: int = STUDY_VERSION
    cases: Annotated[list[_Case], _Listed, _Axis]
    networks: Annotated[list[Annotated[str, _choice("network", NETWORKS)]], _Listed, _Axis] = [NETWORKS[0]]
    methods: Annotated[list[_Method], _Listed, _Axis] = []
    solvers: Annotated[list[_Text], _Listed, _Axis] = [DEFAULT_SOLVER]
    devices: Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], _Listed, _Axis] = []
    gamma: Annotated[list[_Amount], _Listed, _Axis] = []
    load_factors: Annotated[list[_Amount], _Listed, _Axis] = [1.0]
    ac_places: bool = False
    max_stress: _Amount | None = None
    budget: _Amount | None = None
    polish: Annotated[str, _choice("polish", DISPATCH_METHODS)] = DISPATCH_METHODS[0]
    time_limit: Annotated[float, Field(gt=0)] | None = None
    gap: Annotated[float, Field(ge=0, lt=1)] = GAP
    solver_options: dict[str, Any] = {}
    per_bus: bool = True
    output: _Text | None = None
    store: _Text | None = None

    def places(self, method: str) -> bool:
        """Whether the method's runs call ``place`` rather than ``solve``."""
        return self.ac_places if method == "ac" else method in PLACEMENT_METHODS

    def choose_methods(self, *, needs_ac: bool) -> None:
        """Fill in what the file leaves open. Beside a decoupled placement, "ac" calls ``solve``, as a yardstick."""
        target = any(key in self.model_fields_set for key in _TARGETS)
        if not self.methods:
            decoupled = "reweighted" if self.gamma else "exact" if self.devices else DISPATCH_METHODS[0]
            self.methods = ["ac" if needs_ac and not self.gamma else decoupled]
        if "ac_places" in self.model_fields_set or "ac" not in self.methods or not target:
            return
        if set(self.methods) & set(_DECOUPLED_PLACEMENTS):
            warn(
                'The method "ac" sets a device at every candidate here. For it to choose sites as the others do, '
                "add ac_places = true. To keep it as it is without this warning, add ac_places = false."
            )
        else:
            self.ac_places = True

    def settings_of(self, case: Case) -> dict[str, Any]:
        """The case's own, and the study's where it has none."""
        return {key: getattr(case if key in case.model_fields_set else self, key) for key in Settings.model_fields}


def read_study(path: Path) -> tuple[Study, str]:
    """The study and the file's text. All of the file's faults are raised together."""
    where = plain(path.name)
    text, guessed = decode(read_bytes(path, _MOST_BYTES), where)
    if guessed:
        warn(f"{where} is not UTF-8, so it was read as Windows-1252. Check the names that have accents.")
    content = _parsed(text, where)
    version = content.get("format_version", STUDY_VERSION)
    if isinstance(version, int) and version != STUDY_VERSION:
        raise InputError(f"{where} has format_version {version}, and this pyomo_stress reads {STUDY_VERSION}.")
    try:
        study = Study.model_validate(content)
    except ValidationError as error:
        raise_together(where, [plain(_fault(detail)) for detail in error.errors()])
    sizes = {key: len(getattr(study, key)) for key in AXES if len(getattr(study, key)) > 1}
    if (runs := math.prod(sizes.values())) > MOST_RUNS:
        product = " × ".join(f"{size:,} {key}" for key, size in sizes.items())
        raise InputError(f"{where} asks for {runs:,} runs ({product}). The limit is {MOST_RUNS:,}: split the study.")
    return study, text


def _parsed(text: str, where: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{where} has lists nested too deeply.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        shown = f" The line is {quoted(line)}." if line else ""
        advice = next((f" {hint}" for applies, hint in _HINTS if applies(line)), "")
        raise InputError(f"{where} is not valid TOML: {plain(error)}.{shown}{advice}") from None


_HINTS: list[tuple[Callable[[str], object], str]] = [
    (re.compile("[“”„‘’]").search, 'Use straight quotes (") in place of curly ones.'),
    (re.compile(r'"[^"]*\\').search, "Write a path with / in place of \\."),
    (re.compile("[\u00a0\u200b\u202f]").search, "It holds a space that is not the ordinary one."),
    (re.compile(r"=\s*(True|False|TRUE|FALSE)\b").search, "Write true and false in lower case."),
    (re.compile(r"=\s*\d+,\d").search, "Write decimals with a point, and lists in [brackets]."),
    (re.compile(r"=\s*\[?\s*[A-Za-z]").search, "Put text in quotes."),
]


def _fault(detail: Mapping[str, Any]) -> str:
    *outer, last = detail["loc"]
    if detail["type"] == "extra_forbidden":
        if outer and last in Study.model_fields:
            return f"{_place(outer)}: {last!r} holds for the whole study. Put it at the top, above any [[cases]]."
        known = list(Case.model_fields if outer else Study.model_fields)
        offer = suggestion(last.lower(), known) or f" The keys are {', '.join(known)}."
        return f"{_place(outer) + ': ' if outer else ''}unknown key {quoted(last)}.{offer}"
    if detail["type"] == "missing":
        return f"{_place(outer) + ': ' if outer else ''}the key {last!r} is missing."
    if detail["type"] == "value_error":
        return f"{_place(detail['loc'])}: {detail['ctx']['error']}"
    wanted = detail["msg"].removeprefix("Input ")
    return f"{_place(detail['loc'])}: {wanted[0].lower()}{wanted[1:]}, not {repr(detail['input'])[:60]}."


def _place(location: Sequence[str | int]) -> str:
    return ", ".join(f"entry {part + 1}" if isinstance(part, int) else part for part in location)


def conflicts(study: Study) -> list[str]:
    """A setting that no run would use is a mistake, and would leave its author believing that it held."""
    faults = []
    goals = [key for key in ("devices", "budget", "max_stress", "gamma") if key in study.model_fields_set]
    if len(goals) > 1 and goals != ["devices", "budget"]:
        faults.append(f"{' and '.join(goals)} cannot be combined: give one of them. Only devices and budget can.")
    if study.gamma and "reweighted" not in study.methods:
        faults.append('gamma needs "reweighted" among the methods.')
    if study.ac_places and "ac" not in study.methods:
        faults.append('ac_places needs "ac" among the methods.')
    if not any(map(study.places, study.methods)):
        unused = [key for key in (*_TARGETS, "polish") if key in study.model_fields_set]
        faults += [
            f"{key} needs one of {', '.join(_DECOUPLED_PLACEMENTS)} among the methods, or ac with ac_places."
            for key in unused
        ]
    for solver, options in study.solver_options.items():
        if not isinstance(options, dict) or not all(isinstance(v, str | int | float) for v in options.values()):
            faults.append(
                f"solver_options: {quoted(solver)} must be a solver's name, as in [solver_options.highs], "
                "with a number, a text, true or false for each option."
            )
        elif solver == DEFAULT_SOLVER or solver not in study.solvers:
            faults.append(f"solver_options: {quoted(solver)} must be a solver that `solvers` names.")
    return faults
