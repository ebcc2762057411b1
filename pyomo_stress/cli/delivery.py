"""Where a command's result goes: files, plots, stdout and the exit code."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

import pyomo_stress as ps
from pyomo_stress.cli.application import current_notices
from pyomo_stress.cli.flags import OutputFlags
from pyomo_stress.cli.notices import stdout_aside
from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressError, one_of, warn
from pyomo_stress.files.writing import check_writable

if TYPE_CHECKING:
    import xarray as xr

    from pyomo_stress.grid.model import Grid

_FILES = (".nc", ".json", ".csv", ".xlsx", ".html", ".htm", ".m")
_PICTURES = (".png", ".svg", ".pdf")
_INSECURE = "NOT SECURE"


class Delivery:
    """Checks its files when it is made, before any long work, and again once the inputs have been read."""

    def __init__(self, flags: OutputFlags, kind: str, *, has_grid: bool = True) -> None:
        self.flags, self.notices = flags, current_notices.get()
        self.files = list(dict.fromkeys(flags.output or []))
        self.plots = [_kind_and_file(text) for text in dict.fromkeys(flags.plot or [])]
        self._written: list[str] = []
        if flags.rows < 0:
            raise InputError(f"--rows must be zero or more, not {flags.rows}.")
        for path in self.files:
            _check_file(path, one_plan=kind == "plan", has_grid=has_grid)
        for plot, path in self.plots:
            _check_plot(plot, path, kind)
        self._check_paths()

    def _check_paths(self) -> None:
        paths = [*self.files, *(path for _, path in self.plots)]
        targets = [check_writable(path) for path in paths]
        for path, target in zip(paths, targets, strict=True):
            if targets.count(target) > 1:
                raise InputError(f"Cannot write {path} twice: give each output a name of its own.")

    def already_wrote(self, path: str) -> None:
        self._written.append(path)

    def run(self, work: Callable[[], xr.Dataset], grid: Grid | None = None) -> None:
        self._check_paths()
        self.notices.flush_warnings()
        self.notices.doing("Working")
        with stdout_aside(verbose=self.notices.verbose):
            result = work()
        self.show(result, grid)
        if code := _exit_code(result):
            raise typer.Exit(code)

    def show(self, result: xr.Dataset, grid: Grid | None = None) -> None:
        from pyomo_stress.cli.terminal import show_summary
        from pyomo_stress.results.flat import as_json
        from pyomo_stress.results.tables import summarise

        # Files first: they must not depend on whoever reads stdout.
        written, faults = self._write(result, grid)
        self.notices.pause()
        if self.flags.as_json:
            self.notices.flush_warnings()
            print(as_json(result), flush=True)
        else:
            summary = summarise(result, self.flags.rows or sys.maxsize)
            verdict = " ".join(summary.verdict)
            self.notices.flush_warnings(
                said=lambda text: text in verdict or (_INSECURE in text and _INSECURE in verdict)
            )
            show_summary(replace(summary, verdict=[*map(self.notices.worded, summary.verdict)]), "--rows 0 shows all.")
        for path in written:
            self.notices.say(f"Wrote {path}")
        for fault in faults:
            self.notices.say(f"Error: {self.notices.worded(str(fault))}")
        if faults:
            raise typer.Exit(_exit_code(result) or faults[0].exit_code)

    def _write(self, result: xr.Dataset, grid: Grid | None) -> tuple[list[str], list[StressError]]:
        """One file that fails does not lose the others."""
        jobs = {path: partial(_write_file, result, path, grid) for path in self.files if path not in self._written}
        jobs |= {path: partial(_write_plot, result, path, plot) for plot, path in self.plots}
        written, faults = [*self._written], []
        for path, job in jobs.items():
            self.notices.doing(f"Writing {path}")
            try:
                job()
                written.append(path)
            except StressError as error:
                faults.append(error)
        return written, faults


def _kind_and_file(text: str) -> tuple[str | None, str]:
    kind, equals, path = text.partition("=")
    return (kind, path) if equals and kind.isalpha() else (None, text)


def _check_file(path: str, *, one_plan: bool, has_grid: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in _FILES:
        hint = " A picture is drawn by --plot." * (suffix in _PICTURES)
        raise InputError(
            f"Cannot write {path}: -o takes a name that ends in .nc, .json, .csv, .xlsx, .html or .m.{hint}"
        )
    if suffix == ".m" and one_plan and not has_grid:
        raise InputError(
            f"Cannot write {path}: a MATPOWER case needs the grid's data, which a saved plan does not hold. "
            f"Add -o {path} to the solve or place command that made the plan."
        )
    if suffix == ".m" and not one_plan:
        raise InputError(f"Cannot write {path}: a MATPOWER case holds a grid with one plan, from solve or place.")


def _check_plot(plot: str | None, path: str, kind: str) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot write {path}: --plot takes a name that ends in .png, .svg or .pdf.")
    if plot is not None:
        from pyomo_stress.results.plots import PLOTS

        one_of("kind of plot", plot, list(PLOTS[kind]))


def _write_file(result: xr.Dataset, path: str, grid: Grid | None) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in (".html", ".htm"):
        from pyomo_stress.results.report import write_report

        write_report(result, path)
    elif suffix == ".m":
        from pyomo_stress.results.writeback import write_case

        write_case(result, grid, path)
        if "scenario" in result.dims:
            first = result["scenario"].values[0]
            warn(f"{Path(path).name} has the grid's own loads, with the devices set as for the first state, {first}.")
    else:
        ps.save(result, path)


def _write_plot(result: xr.Dataset, path: str, plot: str | None) -> None:
    from pyomo_stress.results.plots import write_plot

    write_plot(result, path, plot)


def _exit_code(result: xr.Dataset) -> int:
    """A sweep fails only if none of its runs has a plan, and the controller if it breaks down."""
    statuses = set(result["status"].values.ravel().tolist()) - {""} if "status" in result else set()
    if not statuses or statuses - {"infeasible", "failed", "diverged", "collapsed"}:
        return 0
    return InfeasibleError.exit_code if statuses == {"infeasible"} else SolverError.exit_code
