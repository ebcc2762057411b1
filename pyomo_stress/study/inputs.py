"""A study's grids and tables, read and checked once, in a form that travels to a worker with no disk in common."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, raise_together
from pyomo_stress.files import limits
from pyomo_stress.files.text import plain, read_bytes
from pyomo_stress.grid import library
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Grid
from pyomo_stress.problem.band import make_band
from pyomo_stress.problem.outages import make_outages
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.scenarios import make_scenarios
from pyomo_stress.problem.sites import make_sites
from pyomo_stress.progress import report
from pyomo_stress.study.specification import Case, Study

_TABLES = ("band", "candidates", "contingency_band")
_LIBRARY_PREFIX = re.compile(r"[A-Za-z]{2,}:")  # one letter would be a Windows drive


@dataclass(frozen=True)
class TableFile:
    name: str
    content: bytes


@dataclass(frozen=True, eq=False)
class Inputs:
    """One case of a study, with the Problem's arguments."""

    name: str
    grid: Grid
    settings: dict[str, Any]

    @cached_property
    def digest(self) -> str:
        return digest_of([self.grid, self.settings])

    def problem(self, network: str, load_factor: float) -> Problem:
        with self._arguments() as arguments:
            return Problem(self.grid.scaled(load_factor), network, **arguments)

    def check(self) -> None:
        """Raise what every one of its Problems would raise, without the power flows."""
        grid = self.grid
        with self._arguments() as given:
            band = make_band(grid, given["band"])
            make_band(grid, given["contingency_band"], "contingency_band", band)
            grids = list(make_scenarios(grid, given["scenarios"]).values())
            make_outages(grids, given["contingencies"])
            loads = np.concatenate([each.buses.label[~each.regulated[each.buses.node]] for each in grids])
            make_sites(grid, given["candidates"], given["capacity_mvar"], np.isin(grid.buses.label, loads))
        if given["contingency_band"] is not None and given["contingencies"] is None:
            raise InputError("contingency_band needs contingencies.")

    @contextmanager
    def _arguments(self) -> Iterator[dict[str, Any]]:
        """The tables are read from copies of their bytes, so that what is solved is what was hashed."""
        arguments = dict(self.settings)
        with TemporaryDirectory(prefix="pyomo-stress-") as folder:
            for key, value in self.settings.items():
                if isinstance(value, TableFile):
                    arguments[key] = Path(folder, key, value.name)
                    arguments[key].parent.mkdir()
                    arguments[key].write_bytes(value.content)
            yield arguments


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_content).encode()).hexdigest()


def _content(value: Any) -> Any:
    if isinstance(value, Grid):  # a result also carries the map and the reader's notes, which the fingerprint omits
        return [value.fingerprint, hashlib.sha256(value.buses.position.tobytes()).hexdigest(), value.notes]
    if isinstance(value, TableFile):
        return [Path(value.name).suffix, hashlib.sha256(value.content).hexdigest()]
    return repr(value)


def gather(study: Study, path: Path) -> list[Inputs]:
    """Every case of the study at ``path``. The faults of all of them are raised together."""
    gathered, faults = [], []
    for case in study.cases:
        report(f"Reading {plain(case.case)}")
        try:
            gathered.append(_inputs(case, study.settings_of(case), path.parent))
        except InputError as error:
            faults.append(f"{plain(case.name or case.case)}: {error}")
    names = [inputs.name for inputs in gathered]
    faults += [
        f'two cases are called {name!r}. Tell them apart: {{case = "...", name = "..."}}.'
        for name in dict.fromkeys(names)
        if names.count(name) > 1
    ]
    raise_together(plain(path.name), faults)
    return gathered


def beside(folder: Path, name: str) -> Path:
    try:
        return folder / Path(name).expanduser()
    except RuntimeError as error:
        raise InputError(f"Cannot find {plain(name)}: {error}") from error


def _inputs(case: Case, settings: dict[str, Any], folder: Path) -> Inputs:
    grid = _grid(case.case, folder)
    for key in _TABLES:
        if isinstance(settings[key], str):
            settings[key] = _table(settings[key], folder)
    settings["scenarios"] = _scenarios(settings["scenarios"], folder)
    inputs = Inputs(plain(case.name or grid.name), grid, settings)
    inputs.check()
    return inputs


def _grid(name: str, folder: Path) -> Grid:
    """As ``load_grid`` would read the name from the study's folder. A library's case keeps the name it was given."""
    path, bare = beside(folder, name), Path(name).name == name and not Path(name).suffix
    if _LIBRARY_PREFIX.match(name):
        return replace(load_grid(name), name=name, source=None)
    if bare and not path.is_file() and (library.find_case(name, library.matpower_cases()) or not path.exists()):
        return replace(load_grid(f"matpower:{name}"), name=name, source=None)
    return replace(load_grid(path), source=None)


def _table(name: str, folder: Path) -> TableFile:
    path = beside(folder, name)
    return TableFile(path.name, read_bytes(path, limits.TABLE_BYTES))


def _scenarios(given: Any, folder: Path) -> Any:
    """One name is a table of loads. Names in a list or a mapping are grids."""

    def loaded(item: Any) -> Any:
        return _grid(item, folder) if isinstance(item, str) else item

    if isinstance(given, dict):
        return {name: loaded(item) for name, item in given.items()}
    if isinstance(given, list):
        return [loaded(item) for item in given]
    return _table(given, folder) if isinstance(given, str) else given
