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
_OF_A_SOLVE = ("solver", "devices", "gamma", "max_stress", "budget", "polish", "time_limit", "gap", "solver_options")
_OF_THE_CALL = {
    "assess": ("scenario",),
    "margin": ("scenario", "q_limits", "devices_respond"),
    "simulate": (
        *("algorithm", "plant", "measure", "agents", "steps", "jump", "jump_at", "profile", "noise_mvar", "loss"),
        *("delay", "seed", "sharpness", "epsilon"),
    ),
}
_WIDTH = 86
_UNSET = ("none", "{}", "")


def how_to_run(results: list[xr.Dataset]) -> list[tuple[str, str]]:
    """Each language that is needed, with its lines. A result that the command line made has its very command."""
    shell, python = [], []
    for result in results:
        if "command" in result.attrs:
            shell += _wrapped(str(result.attrs["command"]))
        elif "study" in result.attrs:
            python.append(f"study = ps.run_study({result.attrs['study']!r})")
        else:
            python += _calls(result, python)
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


def _calls(result: xr.Dataset, earlier: list[str]) -> list[str]:
    kind = kind_of(result)
    call = ("place" if "polish" in result.attrs else "solve") if kind == "plan" else _CALLS.get(kind, kind)
    if kind == "study" or (call == "solve" and setting(result, "method") not in DISPATCH_METHODS):
        return [
            f"# The {kind} was made by a program's own models or joined from others. Its settings are listed below."
        ]
    own = {name: setting(result, name, "none") for name in _OF_THE_CALL.get(call, ("method", *_OF_A_SOLVE))}
    if "gap" in own:  # the variable of that name is the gap reached
        own["gap"] = "none" if result.attrs.get("gap", GAP) == GAP else result.attrs["gap"]
    own |= {"methods" if dim == "method" else dim: result[dim].values.tolist() for dim in swept(result)}
    words = ["problem", *["plan"] * bool(result.attrs.get("with_plan"))]
    words += [_argument(name, value) for name, value in own.items() if value not in _UNSET]
    arguments = _parsed(result.attrs.get("problem_arguments"))
    arguments = arguments if isinstance(arguments, dict) else {"grid": result.attrs.get("case")}
    problem = ", ".join(f"{name}={value!r}" for name, value in arguments.items()).removeprefix("grid=")
    lines = [f"problem = ps.Problem({problem})", f"{kind} = ps.{call}({', '.join(words)})"]
    known = [line for line in earlier if line.startswith("problem = ")][-1:] == lines[:1]
    return lines[known:]


def _argument(name: str, value: Any) -> str:
    if name in ("q_limits", "devices_respond") and not isinstance(value, str):
        value = bool(value)
    return f"{name}={_parsed(value) if name == 'solver_options' else value!r}"


def _parsed(text: Any) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError):
        return text
