"""The argument ``contingencies``, in whatever form, as a list of outages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, raise_together
from pyomo_stress.files.tables import SUFFIXES
from pyomo_stress.grid.lookup import find_buses
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.outages import Equipment, Outage, members_of, named_outage, without, written
from pyomo_stress.problem.contingency_lists import outages_in_con_file, outages_in_table
from pyomo_stress.problem.scenarios import BASE

__all__ = ["Outage", "make_outages", "members_of", "without"]


def make_outages(grids: Sequence[Grid], contingencies: Any) -> list[str]:
    """Each outage is the label of one piece of equipment, or an ``Outage`` with a name of its own."""
    if contingencies is None:
        return []
    if isinstance(contingencies, str | PathLike | pd.DataFrame):
        contingencies = [contingencies]
    if not isinstance(contingencies, Iterable):
        raise InputError(
            f"{Advice('contingencies')} must be 'n-1', a list of branches and generators, a table or a .con file, "
            f"not {contingencies!r}."
        )
    equipment = Equipment(grids)
    outages: list[str]
    if isinstance(contingencies, Mapping):
        outages = [
            named_outage(str(name), _listed(equipment, items if isinstance(items, list | tuple) else [items]))
            for name, items in contingencies.items()
        ]
    else:
        items = list(contingencies)
        outages = _listed(equipment, [item for item in items if not _is_list(item)])
        for item in filter(_is_list, items):
            is_con = not isinstance(item, pd.DataFrame) and Path(item).suffix.lower() == ".con"
            outages += outages_in_con_file(grids, Path(item).expanduser()) if is_con else outages_in_table(grids, item)
    return _distinct(outages, equipment)


def _is_list(item: object) -> bool:
    is_file = isinstance(item, str) and Path(item).suffix.lower() in (*SUFFIXES, ".con")
    return is_file or isinstance(item, PathLike | pd.DataFrame)


def _listed(equipment: Equipment, items: Sequence[Any]) -> list[str]:
    _check_not_one_pair(equipment, items)
    found, faults = equipment.find(items)
    raise_together(str(Advice("contingencies")), list(faults.values()))
    return [outage for each in found for outage in each]


def _distinct(outages: list[str], equipment: Equipment) -> list[str]:
    """States are told apart by their names alone."""
    made: dict[str, str] = {}
    for outage in outages:
        first = made.setdefault(outage, outage)
        taken = outage in ("", BASE) or (outage in equipment.failing and members_of(outage) != (outage,))
        if taken or members_of(first) != members_of(outage):
            raise InputError(f"The name {str(outage)!r} stands for something else too. Give that outage another.")
    return list(made.values())


def _check_not_one_pair(equipment: Equipment, items: Sequence[Any]) -> None:
    """A pair that has lost the list around it would be reported as two unknown outages."""
    if len(items) != 2 or any(map(equipment.could_be, items)):
        return
    one, other = (item.item() if isinstance(item, np.generic) else item for item in items)
    if written(items) in equipment.labels:
        raise InputError(f"{Advice('contingencies')} is a list of outages. For this one, write {written(items)!r}.")
    if not any(find_buses(equipment.grid, [item])[1] for item in items):
        pair = [(int(one), int(other)) if f"{one}{other}".isdecimal() else (one, other)]
        raise InputError(
            f"{Advice('contingencies')} is a list of outages, and {one} and {other} are buses. For the branch between "
            f"them, write {Advice('contingencies', pair)}."
        )
