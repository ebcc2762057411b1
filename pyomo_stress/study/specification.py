"""What a study file may say, and reading one."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pyomo_stress.errors import InputError, one_of, raise_together, suggestion, warn
from pyomo_stress.files.text import decode, plain, quoted, read_bytes
from pyomo_stress.options import DISPATCH_METHODS, GAP, NETWORKS, OBJECTIVES, PLACEMENT_METHODS

STUDY_VERSION = 1
DEFAULT_SOLVER = "default"
_MOST_BYTES = 2**20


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
    q_limits: bool = False
    soft_band: bool = False
    objective: Annotated[str, _choice("objective", OBJECTIVES)] = OBJECTIVES[0]
    scenarios: Any = None
    contingencies: Any = None
    contingency_band: Any = None


class Case(Settings):
    case: _Text
    name: _Text | None = None


_Case = Annotated[Case, BeforeValidator(lambda value: value if isinstance(value, dict) else {"case": value})]
_Method = Annotated[str, _choice("method", DISPATCH_METHODS + PLACEMENT_METHODS)]


class Study(Settings):
    format_version: int = STUDY_VERSION
    cases: Annotated[list[_Case], _Listed, _Axis]
    networks: Annotated[list[Annotated[str, _choice("network", NETWORKS)]], _Listed, _Axis] = [NETWORKS[0]]
    methods: Annotated[list[_Method], _Listed, _Axis] = []
    solvers: Annotated[list[_Text], _Listed, _Axis] = [DEFAULT_SOLVER]
    devices: Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], _Listed, _Axis] = []
    gamma: Annotated[list[_Amount], _Listed, _Axis] = []
    load_factors: Annotated[list[_Amount], _Listed, _Axis] = [1.0]
    max_stress: _Amount | None = None
    budget: _Amount | None = None
    polish: Annotated[str, _choice("polish", DISPATCH_METHODS)] = DISPATCH_METHODS[0]
    time_limit: Annotated[float, Field(gt=0)] | None = None
    gap: Annotated[float, Field(ge=0, lt=1)] = GAP
    solver_options: dict[str, Any] = {}
    per_bus: bool = True
    output: _Text | None = None
    store: _Text | None = None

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
    if not study.methods:
        study.methods = ["reweighted" if study.gamma else "exact" if study.devices else DISPATCH_METHODS[0]]
    raise_together(where, _conflicts(study))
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


def _conflicts(study: Study) -> list[str]:
    """A setting that no run would use is a mistake, and would leave its author believing that it held."""
    faults = []
    goals = [key for key in ("devices", "budget", "max_stress", "gamma") if key in study.model_fields_set]
    if len(goals) > 1 and goals != ["devices", "budget"]:
        faults.append(f"{' and '.join(goals)} cannot be combined: give one of them. Only devices and budget can.")
    if study.gamma and "reweighted" not in study.methods:
        faults.append('gamma needs "reweighted" among the methods.')
    if not set(study.methods) & set(PLACEMENT_METHODS):
        unused = [key for key in ("devices", "max_stress", "budget", "polish") if key in study.model_fields_set]
        faults += [f"{key} needs one of {', '.join(PLACEMENT_METHODS)} among the methods." for key in unused]
    for solver, options in study.solver_options.items():
        if not isinstance(options, dict) or not all(isinstance(v, str | int | float) for v in options.values()):
            faults.append(
                f"solver_options: {quoted(solver)} must be a solver's name, as in [solver_options.highs], "
                "with a number, a text, true or false for each option."
            )
        elif solver == DEFAULT_SOLVER or solver not in study.solvers:
            faults.append(f"solver_options: {quoted(solver)} must be a solver that `solvers` names.")
    return faults
