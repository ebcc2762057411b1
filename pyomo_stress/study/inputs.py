"""A study's grids and tables, read and checked once, in a form that travels to a worker with no disk in common."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, StressWarning, raise_together
from pyomo_stress.files import limits
from pyomo_stress.files.tables import SUFFIXES
from pyomo_stress.files.text import plain, read_bytes
from pyomo_stress.grid import library
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.saved import SOLVED_AT_LIMITS
from pyomo_stress.problem.problem import Problem, check_arguments, count_states
from pyomo_stress.progress import report
from pyomo_stress.study.specification import Case, Settings, Study, conflicts

_TABLES = ("band", "candidates", "contingency_band", "direction")
_TABLES_OR_WORDS = ("contingencies", "controls")
_FILE_SUFFIXES = (*SUFFIXES, ".con")
_FIRST_KEYS = (
    *("band", "capacity_mvar", "candidates", "q_limits", "soft_band", "objective", "scenarios", "contingencies"),
    "contingency_band",
)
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
        return digest_of([self.grid, self.settings], _whole)

    @cached_property
    def first_digest(self) -> str | None:
        """The digest under which the first release stored these runs, if its runs still stand.

        It knew fewer keys, and held generators at their limits by another rule.
        """
        later = (key for key in self.settings if key not in _FIRST_KEYS)
        changed = any(self.settings[key] != Settings.model_fields[key].default for key in later)
        if changed or self.settings["q_limits"] or self.grid.q_limits:
            return None
        return digest_of([self.grid, {key: self.settings[key] for key in _FIRST_KEYS}])

    def problem(self, network: str, load_factor: float) -> Problem:
        with self._arguments() as arguments:
            return Problem(self.grid.scaled(load_factor), network, **arguments)

    def check(self) -> bool:
        """Raise what each of its Problems would raise, without the power flows. Returns whether they need AC."""
        return bool(self._asked(check_arguments))

    def states(self) -> int:
        return self._asked(count_states)

    def _asked(self, question: Callable[..., Any]) -> Any:
        with self._arguments() as given, warnings.catch_warnings():
            warnings.simplefilter("ignore", StressWarning)  # each run's notes say the same
            return question(self.grid, **given)

    @contextmanager
    def _arguments(self) -> Iterator[dict[str, Any]]:
        """The tables are read from copies of their bytes, so that what is solved is what was hashed."""
        with TemporaryDirectory(prefix="pyomo-stress-") as folder:
            yield {key: _as_files(value, Path(folder, key)) for key, value in self.settings.items()}


def _as_files(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_as_files(item, folder / str(place)) for place, item in enumerate(value)]
    if not isinstance(value, TableFile):
        return value
    folder.mkdir(parents=True)
    (folder / value.name).write_bytes(value.content)
    return folder / value.name


def _content(value: Any) -> Any:
    if isinstance(value, Grid):  # a result also carries the map and the reader's notes, which the fingerprint omits
        notes = [note for note in value.notes if not note.startswith(SOLVED_AT_LIMITS)]  # the first release had none
        return [value.fingerprint, hashlib.sha256(value.buses.position.tobytes()).hexdigest(), notes]
    if isinstance(value, TableFile):
        return [Path(value.name).suffix, hashlib.sha256(value.content).hexdigest()]
    return repr(value)


def _whole(value: Any) -> Any:
    """With the grid's ratings, taps, switched shunts and options too."""
    if not isinstance(value, Grid):
        return _content(value)
    columns = [getattr(table, one.name) for table in (value.branches, value.shunts) for one in fields(table)]
    listed = [[np.asarray(item).tolist() for item in one] if one.dtype == object else one.tolist() for one in columns]
    return [_content(value), value.q_limits, hashlib.sha256(repr(listed).encode()).hexdigest()]


def digest_of(value: Any, content: Callable[[Any], Any] = _content) -> str:
    return hashlib.sha256(json.dumps(value, default=content).encode()).hexdigest()


def gather(study: Study, path: Path) -> list[Inputs]:
    """Every case of the study at ``path``, which settle its default method. All their faults are raised together."""
    gathered, faults, needs_ac = [], [], False
    for case in study.cases:
        report(f"Reading {plain(case.case)}")
        try:
            inputs = _inputs(case, study.settings_of(case), path.parent)
            needs_ac |= inputs.check()
            gathered.append(inputs)
        except InputError as error:
            faults.append(f"{plain(case.name or case.case)}: {error}")
    names = Counter(inputs.name for inputs in gathered)
    faults += [
        f'two cases are called {name!r}. Tell them apart: {{case = "...", name = "..."}}.'
        for name, count in names.items()
        if count > 1
    ]
    raise_together(plain(path.name), faults)
    study.choose_methods(needs_ac=needs_ac)
    raise_together(plain(path.name), conflicts(study))
    return gathered


def beside(folder: Path, name: str) -> Path:
    try:
        return folder / Path(name).expanduser()
    except RuntimeError as error:
        raise InputError(f"Cannot find {plain(name)}: {error}") from error


def _inputs(case: Case, settings: dict[str, Any], folder: Path) -> Inputs:
    grid = _grid(case.case, folder)
    for key, value in settings.items():
        if key == "contingencies" and isinstance(value, list):
            settings[key] = [_table(item, folder) if _is_file(key, item) else item for item in value]
        elif _is_file(key, value):
            settings[key] = _table(value, folder)
    settings["scenarios"] = _scenarios(settings["scenarios"], folder)
    return Inputs(plain(case.name or grid.name), grid, settings)


def _is_file(key: str, text: Any) -> bool:
    if not isinstance(text, str):
        return False
    if key in _TABLES_OR_WORDS:
        return text.lower().endswith(_FILE_SUFFIXES)
    return key in _TABLES and (key, text.lower()) != ("candidates", "none")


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
