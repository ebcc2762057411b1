"""The runs of a study: which there are, and what a worker does with one."""

from __future__ import annotations

import itertools
import pickle
import threading
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressError, StressWarning
from pyomo_stress.methods.place import place
from pyomo_stress.methods.solve import solve
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.schema import FORMAT_VERSION, installed
from pyomo_stress.solvers.registry import find
from pyomo_stress.study.inputs import Inputs, digest_of
from pyomo_stress.study.record import Record
from pyomo_stress.study.specification import DEFAULT_SOLVER, Study

# Pyomo redirects the whole process's output while it solves, so a worker with several threads takes turns.
_ONE_AT_A_TIME = threading.Lock()
_FIRST_RELEASE = ("0.1.0", 1)  # its version and its format of results
_last_problem: dict[tuple[str, str, float], Problem] = {}


@dataclass(frozen=True, eq=False)
class Job:
    inputs: Inputs
    network: str
    load_factor: float
    arguments: dict[str, Any]  # of ``solve`` or ``place``
    per_bus: bool

    @property
    def problem_key(self) -> tuple[str, str, float]:
        return self.inputs.digest, self.network, self.load_factor

    @cached_property
    def key(self) -> str:
        """A hash of all that the result depends on."""
        versions = installed("pyomo-stress"), FORMAT_VERSION
        return digest_of([versions, self.problem_key, self.arguments, self.per_bus])[:32]

    @property
    def first_key(self) -> str | None:
        """The key under which the first release stored this run, if it could have."""
        if self.inputs.first_digest is None:
            return None
        problem = self.inputs.first_digest, self.network, self.load_factor
        return digest_of([_FIRST_RELEASE, problem, self.arguments, self.per_bus])[:32]

    def __str__(self) -> str:
        given = {name: self.arguments.get(name) for name in ("solver", "devices", "gamma")}
        more = [f"{name} {value}" for name, value in given.items() if value is not None]
        load = [f"load factor {self.load_factor:g}"] * (self.load_factor != 1)
        return ", ".join([self.inputs.name, self.network, self.arguments["method"], *more, *load])


def axes_of(study: Study, cases: list[Inputs]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {
        "case": [inputs.name for inputs in cases],
        "network": study.networks,
        "method": study.methods,
        "solver": study.solvers,
        "devices": study.devices,
        "gamma": study.gamma,
        "load_factor": study.load_factors,
    }
    return {name: values for name, values in axes.items() if values}


def jobs_of(study: Study, cases: list[Inputs]) -> list[Job]:
    """One for each cell, the last axis fastest. Cells that differ only in what a method ignores share a key."""
    axes, by_name = axes_of(study, cases), {inputs.name: inputs for inputs in cases}
    cells = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    return [
        Job(by_name[cell["case"]], cell["network"], cell["load_factor"], _arguments(study, cell), study.per_bus)
        for cell in cells
    ]


def _arguments(study: Study, cell: dict[str, Any]) -> dict[str, Any]:
    arguments = {
        "method": cell["method"],
        "solver": None if cell["solver"] == DEFAULT_SOLVER else cell["solver"],
        "time_limit": study.time_limit,
        "gap": study.gap,
        "solver_options": dict(sorted(study.solver_options.get(cell["solver"], {}).items())),
    }
    if not study.places(cell["method"]):
        return arguments
    return arguments | {
        "devices": cell.get("devices"),
        "gamma": cell.get("gamma"),
        "max_stress": study.max_stress,
        "budget": study.budget,
        "polish": study.polish,
    }


def execute(version: str, pickled_job: bytes) -> bytes:
    """On a worker: a Job in, a Record out. Both are bytes, which Dask passes on without looking inside."""
    if version != installed("pyomo-stress"):
        raise SolverError(f"The worker has pyomo_stress {installed('pyomo-stress')}, and the study needs {version}.")
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore", StressWarning)  # the plan's message and notes say the same
        return _attempt(pickle.loads(pickled_job)).to_bytes()


def _attempt(job: Job) -> Record:
    """An error of the inputs or a proof that there is no plan is final. Any other failure may pass."""
    started = time.perf_counter()
    try:
        if job.arguments["solver"] is not None:
            _check_installed(job.arguments["solver"])
        return Record.of_plan(_planned(job), per_bus=job.per_bus)
    except StressError as error:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        final = isinstance(error, InfeasibleError | InputError)
        return Record.without_plan(status, str(error), time.perf_counter() - started, final=final)


def _check_installed(solver: str) -> None:
    try:
        find(solver)
    except InputError as error:
        raise SolverError(str(error)) from error


def _planned(job: Job) -> xr.Dataset:
    if job.problem_key not in _last_problem:
        _last_problem.clear()
        _last_problem[job.problem_key] = job.inputs.problem(job.network, job.load_factor)
    problem = _last_problem[job.problem_key]
    return (place if "devices" in job.arguments else solve)(problem, **job.arguments)
