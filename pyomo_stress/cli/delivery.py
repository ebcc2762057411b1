"""Where a command's result goes: files, plots, stdout and the exit code."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import typer

import pyomo_stress as ps
from pyomo_stress.cli.application import as_typed, current_notices
from pyomo_stress.cli.flags import OutputFlags
from pyomo_stress.cli.notices import stdout_aside
from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressError, one_of
from pyomo_stress.files.writing import check_writable
from pyomo_stress.results.formats import CASES, DATA, PAGES, PICTURES, suffix_of

if TYPE_CHECKING:
    import xarray as xr

    from pyomo_stress.grid.model import Grid

_INSECURE = "NOT SECURE"
_FOLDERS = re.compile(r"[^=,]*[/\\](?=[^=,/\\]*\.\w+(?:,|$))")


class Delivery:
    """Checks its files when it is made, before any long work, and again once the inputs have been read."""

    def __init__(
        self, flags: OutputFlags, kind: str | None, *, has_grid: bool = True, state: str | None = None
    ) -> None:
        """``kind`` is that of the result to come, and None for several. ``state`` is the one that a case is set for."""
        self.flags, self.notices, self.state = flags, current_notices.get(), state
        self.files = list(dict.fromkeys(flags.output or []))
        self.plots = [_kind_and_file(text) for text in dict.fromkeys(flags.plot or [])]
        self._written: list[str] = []
        if flags.rows < 0:
            raise InputError(f"--rows must be zero or more, not {flags.rows}.")
        for path in self.files:
            _check_file(path, kind, has_grid=has_grid)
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
        for path in self.files:
            _check_format(path, grid)
        self.notices.flush_warnings()
        self.notices.doing("Working")
        with stdout_aside(verbose=self.notices.verbose):
            result = work()
        self.show([result], grid, command=_command())
        if code := _exit_code(result):
            raise typer.Exit(code)

    def show(self, results: Sequence[xr.Dataset], grid: Grid | None = None, command: str = "") -> None:
        # Files first: they must not depend on whoever reads stdout.
        written, faults = self._write(results, grid, command)
        self.notices.pause()
        if self.flags.as_json:
            self._print_json(results)
        else:
            self._print_tables(results)
        for path in written:
            self.notices.say(f"Wrote {path}")
        for fault in faults:
            self.notices.say(f"Error: {fault}")
        if faults:
            raise typer.Exit(_exit_code(results[0]) or faults[0].exit_code)

    def _print_json(self, results: Sequence[xr.Dataset]) -> None:
        from pyomo_stress.results.flat import as_json

        self.notices.flush_warnings()
        text = ",\n".join(map(as_json, results))
        print(text if len(results) == 1 else f"[{text}]", flush=True)

    def _print_tables(self, results: Sequence[xr.Dataset]) -> None:
        """Of several results that went into a page, the verdicts will do."""
        from pyomo_stress.cli.terminal import show_summary
        from pyomo_stress.results.tables import summarise

        summaries = [summarise(result, self.flags.rows or sys.maxsize) for result in results]
        verdict = " ".join(line for summary in summaries for line in summary.verdict)
        self.notices.flush_warnings(said=lambda text: text in verdict or (_INSECURE in text and _INSECURE in verdict))
        brief = len(results) > 1 and bool(self.files)
        for number, summary in enumerate(summaries):
            print(end="\n" * bool(number))
            show_summary(replace(summary, tables=[]) if brief else summary, "--rows 0 shows all.")

    def _write(
        self, results: Sequence[xr.Dataset], grid: Grid | None, command: str
    ) -> tuple[list[str], list[StressError]]:
        """One file that fails does not lose the others."""
        left = [path for path in self.files if path not in self._written]
        jobs = {path: partial(_write_file, results, path, grid, self.state, command) for path in left}
        jobs |= {path: partial(_write_plot, results[0], path, plot) for plot, path in self.plots}
        written, faults = [*self._written], []
        for path, job in jobs.items():
            self.notices.doing(f"Writing {path}")
            try:
                job()
                written.append(path)
            except StressError as error:
                faults.append(error)
        return written, faults


def _command() -> str:
    """The command as typed, for a report to repeat. Folders are left out: they mean nothing on another machine."""
    return shlex.join(["pyomo-stress", *(_FOLDERS.sub("", word) for word in as_typed.get())])


def _kind_and_file(text: str) -> tuple[str | None, str]:
    kind, equals, path = text.partition("=")
    return (kind, path) if equals and kind.isalpha() else (None, text)


def _check_file(path: str, kind: str | None, *, has_grid: bool) -> None:
    suffix = suffix_of(path)
    if suffix not in (*DATA, *PAGES, *CASES):
        hint = " A picture is drawn by --plot." * (suffix in PICTURES)
        raise InputError(
            f"Cannot write {path}: -o takes a name that ends in .nc, .json, .csv, .xlsx, .html, .m or .raw.{hint}"
        )
    if kind is None and suffix not in PAGES:
        raise InputError(f"Cannot write {path}: several results go into one file only as a report, ending in .html.")
    if suffix in CASES and kind != "plan":
        raise InputError(f"Cannot write {path}: a case holds a grid with one plan, from solve or place.")
    if suffix in CASES and not has_grid:
        raise InputError(
            f"Cannot write {path}: a case needs the grid's data, which a saved plan does not hold. Add --grid CASE."
        )


def _check_format(path: str, grid: Grid | None) -> None:
    if grid is not None and suffix_of(path) in (".raw", ".rawx"):
        from pyomo_stress.grid.psse.writing import is_psse

        if not is_psse(grid):
            raise InputError(f"Cannot write {path}: that takes a grid that was read from a PSS/E file. Write it as .m.")


def _check_plot(plot: str | None, path: str, kind: str | None) -> None:
    if kind is None:
        raise InputError(f"Cannot write {path}: --plot draws one result, and there are several.")
    if plot == "map" and suffix_of(path) not in PAGES:
        raise InputError(f"Cannot write {path}: the map is interactive, and ends in .html. For a picture, use grid=.")
    if plot != "map" and suffix_of(path) not in PICTURES:
        raise InputError(f"Cannot write {path}: --plot takes a name that ends in .png, .svg or .pdf, or map=FILE.html.")
    if plot is not None:
        from pyomo_stress.results.plots import kinds_for

        one_of("kind of plot", plot, kinds_for(kind))


def _write_file(results: Sequence[xr.Dataset], path: str, grid: Grid | None, state: str | None, command: str) -> None:
    if command and suffix_of(path) in (".nc", *PAGES):
        results = [result.assign_attrs(command=command) for result in results]
    if suffix_of(path) in PAGES:
        ps.report(results, path)
    else:
        ps.save(results[0], path, grid=grid, scenario=state if suffix_of(path) in CASES else None)


def _write_plot(result: xr.Dataset, path: str, plot: str | None) -> None:
    from pyomo_stress.results.plots import write_plot

    write_plot(result, path, plot)


def _exit_code(result: xr.Dataset) -> int:
    """A sweep fails only if none of its runs has a plan, and the controller if it breaks down."""
    statuses = set(result["status"].values.ravel().tolist()) - {""} if "status" in result else set()
    if not statuses or statuses - {"infeasible", "failed", "diverged", "collapsed"}:
        return 0
    return InfeasibleError.exit_code if statuses == {"infeasible"} else SolverError.exit_code
