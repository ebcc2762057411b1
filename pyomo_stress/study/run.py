"""``run_study``: from a study file to one Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from pyomo_stress.errors import InputError, counted, raise_together, warn
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import check_writable
from pyomo_stress.methods.conclusion import warn_of_sweep
from pyomo_stress.problem import arguments
from pyomo_stress.progress import report
from pyomo_stress.results.storage import write_netcdf
from pyomo_stress.solvers.registry import find
from pyomo_stress.study.assembly import assemble, check_size
from pyomo_stress.study.inputs import beside, gather
from pyomo_stress.study.jobs import Job, axes_of, jobs_of
from pyomo_stress.study.record import Record, Store
from pyomo_stress.study.specification import AXES, DEFAULT_SOLVER, Study, read_study

if TYPE_CHECKING:
    from distributed import Client


def run_study(
    path: str | PathLike[str],
    *,
    scheduler: str | Client | None = None,
    workers: int | None = None,
    output: str | PathLike[str] | None = None,
    store: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """Run every combination that a study file lists, save the result as netCDF and return it.

    Each finished run is stored under a hash of its inputs, and is not run again. One that has no plan records its
    ``status`` and ``message``, and the rest go on.

    Args:
        path: The study, a TOML file. Paths inside it are relative to it.
        scheduler: The address of a Dask scheduler, or a Client. By default workers are started on this machine.
        workers: How many to start. By default one for each core.
        output: The .nc file to write. By default the study's ``output``, or else its own name with ``.nc``.
        store: The folder of finished runs. By default the study's ``store``, or else its own name with ``.runs``.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_stress as ps
        >>> _ = Path("growth.toml").write_text('cases = ["case9"]\\nload_factors = [1.0, 1.2]')
        >>> ps.run_study("growth.toml", workers=1).status.values.ravel().tolist()
        ['optimal', 'optimal']
    """
    path = _path("The study", path)
    workers = _checked_workers(scheduler, workers)
    study, text = read_study(path)
    if scheduler is None:  # a cluster may have solvers that this machine lacks
        _check_solvers(study, path)
    cases = gather(study, path)
    check_size(study, cases, plain(path.name))
    target = _target(path, study, output)
    kept = Store(
        _path("store", store) if store is not None else beside(path.parent, study.store or f"{path.stem}.runs")
    )
    cells = jobs_of(study, cases)
    jobs = {job.key: job for job in cells}
    records = {key: record for key, job in jobs.items() if (record := kept.get(key) or kept.get(job.first_key))}
    reused = len(records)
    report(f"{counted(len(jobs), 'run')}, of which {reused} stored")
    if missing := [job for key, job in jobs.items() if key not in records]:
        kept.prepare()
        records |= _run(missing, kept, scheduler, workers, reused)
    settings = {"study": plain(path.name), "study_text": text, "runs": len(jobs), "runs_reused": reused}
    settings |= {"output": str(target), **_recorded(study)}
    result = assemble(axes_of(study, cases), cases, [job.key for job in cells], records, settings)
    write_netcdf(result, target)
    if failed := [job for key, job in jobs.items() if records[key].status == "failed"]:
        reason = records[failed[0].key].variables["message"].values.item()
        warn(f"{len(failed)} of {counted(len(jobs), 'run')} failed: see `message`. The first, {failed[0]}: {reason}")
    warn_of_sweep(result[["secure_ac"]].assign(status=result.status.where(~result.repeated, "")))
    return result


def _run(jobs: Sequence[Job], kept: Store, scheduler: Any, workers: int | None, done: int) -> dict[str, Record]:
    # Dask's import waits until here, since a study that is all stored has no use for it.
    from dask.system import CPU_COUNT

    from pyomo_stress.study.cluster import completed, connected

    records, total = {}, done + len(jobs)
    workers = min(workers or CPU_COUNT, len(jobs))
    report("Connecting to the Dask scheduler" if scheduler else f"Starting {counted(workers, 'worker')}")
    by_problem = sorted(jobs, key=lambda job: job.problem_key)  # a worker keeps the last Problem that it built
    with connected(scheduler, workers) as client, closing(completed(client, by_problem)) as outcomes:
        for job, content in outcomes:
            records[job.key] = record = Record.from_bytes(content)
            if record.final:
                kept.put(job.key, content)
            report(f"Run {done + len(records)} of {total} is {record.status}: {job}")
    return records


def _path(what: str, given: object) -> Path:
    if not isinstance(given, str | PathLike) or not str(given):
        raise InputError(f"{what} must be a path, not {given!r}.")
    return beside(Path(), str(Path(given)))


def _checked_workers(scheduler: object, workers: object) -> int | None:
    if scheduler is not None and not (
        scheduler.strip() if isinstance(scheduler, str) else hasattr(scheduler, "submit")
    ):
        raise InputError(f"scheduler must be an address such as tcp://host:8786, or a Dask Client, not {scheduler!r}.")
    if workers is None:
        return None
    if scheduler is not None:
        raise InputError("Give scheduler or workers, not both: an existing cluster has its own workers.")
    arguments.number("workers", workers, positive=True)
    return arguments.count("workers", workers)


def _check_solvers(study: Study, path: Path) -> None:
    faults = []
    for solver in study.solvers:
        try:
            if solver != DEFAULT_SOLVER:
                find(solver)
        except InputError as error:
            faults.append(f"solvers: {error}")
    raise_together(plain(path.name), faults)


def _target(path: Path, study: Study, output: object) -> Path:
    """Where the result goes, known to be writable before anything runs."""
    target = _path("output", output) if output is not None else beside(path.parent, study.output or f"{path.stem}.nc")
    if target.suffix.lower() != ".nc":
        raise InputError(f"A study is saved as netCDF, so its output must end in .nc, unlike {target.name}.")
    if output is None and study.output:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot write {target}: {getattr(error, 'strerror', None) or error}.") from error
    check_writable(target)
    if output is None and not study.output and target.exists() and not _is_study_result(target):
        raise InputError(f"{target} exists and is not a study's result. Move it, or choose another `output`.")
    return target


def _is_study_result(path: Path) -> bool:
    try:
        with xr.open_dataset(path, engine="h5netcdf") as found:
            return found.attrs.get("result") == "study"
    except (OSError, ValueError):
        return False


def _recorded(study: Study) -> dict[str, Any]:
    """The settings that are not dimensions. Those that one case overrides are in the study's text."""
    return study.model_dump(exclude={*AXES, "format_version", "output", "store"})
