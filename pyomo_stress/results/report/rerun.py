"""How to make a report's results again."""

from __future__ import annotations

import json
import re
from typing import Any

import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.options import DISPATCH_METHODS, GAP
from pyomo_stress.results.kinds import kind_of, setting, swept

_CALLS = {"comparison": "compare", "gamma_sweep": "place", "assessment": "assess", "control": "simulate"}
_OF_A_SOLVE = ("method", "solver", "devices", "gamma", "max_stress", "budget", "polish", "time_limit", "solver_options")
_OF_THE_CALL = {
    "assess": ("scenario",),
    "margin": ("scenario", "q_limits", "devices_respond"),
    "simulate": ("algorithm", "plant", "steps"),
}
_SWITCHES = ("q_limits", "devices_respond")
_UNSET = ("none", "{}", "")
_WIDTH = 86


def how_to_run(results: list[xr.Dataset]) -> list[tuple[str, str]]:
    """Each language that is needed, with its lines. A result that the command line made has its very command."""
    shell, python, problem = list[str](), list[str](), ""
    for result in sorted(results, key=lambda result: bool(result.attrs.get("with_plan"))):
        if "command" in result.attrs:
            shell += _wrapped(str(result.attrs["command"]))
        elif "study" in result.attrs:
            python.append(f"study = ps.run_study({result.attrs['study']!r})")
        else:
            own = _problem(result, problem)
            python += [*[own] * (own != problem), _call(result)]
            problem = own
    blocks = {"On the command line": shell, "In Python": python and ["import pyomo_stress as ps", "", *python]}
    return [(where, "\n".join(map(plain, lines))) for where, lines in blocks.items() if lines]


def _wrapped(command: str) -> list[str]:
    """Broken before a flag, since a browser would break it at any hyphen."""
    lines = [""]
    for part in re.split(r"(?= --?[a-z])", command):
        if lines[-1] and len(lines[-1] + part) > _WIDTH and "'" not in command:
            lines[-1] += " \\"
            lines.append("   ")
        lines[-1] += part
    return lines


def _problem(result: xr.Dataset, earlier: str) -> str:
    """A margin does not record its Problem, which is then taken to be its plan's."""
    arguments = _parsed(result.attrs.get("problem_arguments"))
    if isinstance(arguments, dict):
        typed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"problem = ps.Problem({typed.removeprefix('grid=')})"
    if earlier and result.attrs.get("with_plan"):
        return earlier
    return f"problem = ps.Problem({result.attrs.get('case')!r})  # and any further arguments, which are not recorded"


def _call(result: xr.Dataset) -> str:
    kind = kind_of(result)
    call = ("place" if "polish" in result.attrs else "solve") if kind == "plan" else _CALLS.get(kind, kind)
    if kind == "study" or (call == "solve" and setting(result, "method") not in DISPATCH_METHODS):
        return f"# The {kind} was made by a program's own model, or joined from others."
    own: dict[str, Any] = {name: setting(result, name, "none") for name in _OF_THE_CALL.get(call, _OF_A_SOLVE)}
    own |= {"methods" if dim == "method" else dim: result[dim].values.tolist() for dim in swept(result)}
    if result.attrs.get("gap", GAP) != GAP:  # the variable of that name is the gap reached
        own["gap"] = result.attrs["gap"]
    if call == "compare":
        own["solver"] = {method: name for method, name in result["solver"].to_series().items() if name}
    if call in ("compare", "frontier") and "max_load_factor" in result:
        own["load_factor"] = True
    if "scenario" in result.dims:  # every state was examined
        own.pop("scenario", None)
    words = ["problem", *["plan=plan"] * bool(result.attrs.get("with_plan"))]
    words += [f"{name}={_value(name, value)!r}" for name, value in own.items() if value not in _UNSET]
    partial = call == "simulate" or (call == "margin" and result.attrs["direction"] != "all load")
    return f"{kind} = ps.{call}({', '.join(words)})" + "  # and the other arguments under Settings" * partial


def _value(name: str, stored: Any) -> Any:
    if name in _SWITCHES and not isinstance(stored, str):
        return bool(stored)
    return _parsed(stored) if name == "solver_options" else stored


def _parsed(text: Any) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError):
        return text
