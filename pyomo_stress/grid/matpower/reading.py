"""Find the case among the variables of a .m or .mat file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyomo_stress.errors import InputError, listing
from pyomo_stress.files import limits
from pyomo_stress.files.matlab.binary import read_variables
from pyomo_stress.files.matlab.script import interpret
from pyomo_stress.files.matlab.tokens import rows_written
from pyomo_stress.files.text import decode
from pyomo_stress.grid.assembly import check_bus_count
from pyomo_stress.grid.matpower.case import BRANCH_EXTRAS, CONSTANTS, Case, make_case

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_SHORTEST_BUS_ROW = 26  # characters: 13 digits, each with a separator


def read_m(content: bytes, where: str) -> Case:
    text, guessed = decode(content, where)
    if len(text) > _SHORTEST_BUS_ROW * limits.BUSES:  # parsing so much takes seconds
        check_bus_count(where, rows_written(text, "bus"))
    return replace(_interpreted(text, where), guessed_code_page=guessed)


def _interpreted(text: str, where: str) -> Case:
    workspace, outputs = interpret(text, where, CONSTANTS)
    variables, lines = workspace.variables, workspace.row_lines
    if len(outputs) >= 4:  # version 1 returns its tables in a fixed order, under any names
        names = dict(zip(_VERSION_1_OUTPUTS, outputs, strict=False))
        tables = {field: variables[name] for field, name in names.items() if name in variables}
        return make_case({**tables, "version": "1"}, where, {f: lines.get((n,), []) for f, n in names.items()})
    if outputs and not isinstance(variables.get(outputs[0]), dict):
        raise InputError(f"{where} is not a MATPOWER case: its function does not return a struct in {outputs[0]!r}.")
    path, fields = _find_case(variables, outputs[:1], where)
    return make_case(fields, where, {field: lines.get((*path, field), []) for field in fields})


def read_mat(content: bytes, where: str) -> Case:
    return make_case(_find_case(read_variables(content, where), [], where)[1], where)


def _find_case(variables: Mapping[str, Any], returned: Sequence[str], where: str) -> tuple[Sequence[str], Mapping]:
    structs = returned or [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{where} holds several cases ({listing(structs)}). Save one alone, or name it mpc.")
    if structs:
        name = "mpc" if "mpc" in structs else structs[0]
        return [name], variables[name]
    kept = (*_VERSION_1_OUTPUTS, "version", "dcline", "bus_name", *BRANCH_EXTRAS)
    return [], {name: value for name, value in variables.items() if name in kept}
