"""A problem's arguments as the attributes of its results."""

import json
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import counted
from pyomo_stress.options import NETWORKS, OBJECTIVES
from pyomo_stress.problem import arguments

YEARS = 10.0
_DEFAULTS = {"network": NETWORKS[0], "objective": OBJECTIVES[0], "years": YEARS}
_LEFT_OUT = {
    "band": "case",
    "capacity_mvar": "half the largest reactive load",
    "candidates": "every load bus",
    "contingency_band": "as band",
    "contingency_load_factor": "as min_load_factor",
    "direction": "all load",
    "kind": "statcom",
    "hours": "equal",
}


def recorded(given: Mapping[str, Any], scenario_names: list[str]) -> dict[str, str | int | float]:
    """One attribute for each argument, and ``problem_arguments``: as JSON, those that it takes to run it again.

    There a file stands by its name, and an object that cannot be typed by a description in angle brackets.
    """
    plain = {name: _plain(value) for name, value in given.items()}
    settings = {name: _attribute(value, _LEFT_OUT.get(name, "none")) for name, value in plain.items() if name != "grid"}
    if given["scenarios"] is not None:
        settings["scenarios"] = json.dumps(scenario_names, ensure_ascii=False)
    typed = {
        name: value
        for name, value in plain.items()
        if value is not None and value is not False and value != _DEFAULTS.get(name)
    }
    return settings | {"problem_arguments": json.dumps(typed, ensure_ascii=False)}


def with_grid_of(first: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a problem that was made from the first one's Grid, under the name that the user gave for it."""
    typed = json.loads(settings["problem_arguments"]) | {"grid": json.loads(first["problem_arguments"])["grid"]}
    return {**settings, "problem_arguments": json.dumps(typed, ensure_ascii=False)}


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return f"<a table of {counted(len(value), 'row')}>"
    if isinstance(value, PathLike) or (isinstance(value, str) and Path(value).suffix[1:].isalpha()):
        return Path(value).name
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping) and "bus" not in value:  # a case and a pandapowerNet are mappings too
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        return [_plain(item) for item in value]
    return float(value) if arguments.is_number(value) else "<a grid in memory>"


def _attribute(value: Any, left_out: str) -> str | int | float:
    if value is None:
        return left_out
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str):
        return value.strip("<>")
    return float(value) if arguments.is_number(value) else json.dumps(value, ensure_ascii=False)
