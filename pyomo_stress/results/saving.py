"""``save``: a result in the format that a file's extension names."""

from __future__ import annotations

import warnings
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from pyomo_stress.errors import InputError, warn
from pyomo_stress.files.export import write_table
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.model import Grid
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.flat import as_frames, as_json
from pyomo_stress.results.formats import CASES, PAGES, PICTURES, suffix_of
from pyomo_stress.results.kinds import check_result
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.storage import write_netcdf
from pyomo_stress.results.writeback import write_case


def save(result: xr.Dataset, path: str | PathLike[str], *, grid: Any = None, scenario: Any = None) -> None:
    """Write a result, all at once, in the format that the extension names.

    Args:
        result: Any result, or a selection from one.
        path: ``.nc`` holds the whole result, and is what ``open_result`` reads. ``.json``, ``.csv`` and ``.xlsx`` are
            for other programs. ``.html`` is the report, and ``.png``, ``.svg`` and ``.pdf`` the default plot. ``.m``
            and ``.raw`` are the grid with one plan in it, for MATPOWER and PSS/E.
        grid: For ``.m`` and ``.raw``, the plan's grid: a Problem, or anything that ``load_grid`` reads. It may be left
            out for one of MATPOWER's named cases.
        scenario: For ``.m`` and ``.raw``, the state whose settings are written. By default the first.

    Examples:
        >>> import pyomo_stress as ps
        >>> plan = ps.place(ps.Problem("case9"), devices=1)
        >>> ps.save(plan, "plan.xlsx")
        >>> ps.save(plan, "planned.m", grid="case9")
        >>> ps.load_grid("planned.m")
        <Grid planned: 9 buses, 9 branches>
    """
    check_result(result)
    if not isinstance(path, str | PathLike):
        raise InputError(f"A result is saved to a path, not to {type(path).__name__}.")
    suffix = suffix_of(path)
    if scenario is not None and suffix not in CASES:
        raise InputError(f"scenario is for a .m or .raw file. Select one state for {path} with .sel(scenario=...).")
    if suffix == ".nc":
        write_netcdf(result, path)
    elif suffix == ".json":
        with atomic_write(path) as temporary:
            temporary.write_text(as_json(result) + "\n", encoding="utf-8")
    elif suffix in (".csv", ".xlsx"):
        write_table(as_frames(as_plan(result), first_only=suffix == ".csv"), path)
    elif suffix in CASES:
        _write_case(as_plan(result), path, grid, scenario)
    elif suffix in PAGES:
        from pyomo_stress.results.report import report  # matplotlib is slow to import

        report(result, path)
    elif suffix in PICTURES:
        from pyomo_stress.results.plots import write_plot

        write_plot(result, path)
    else:
        raise InputError(
            f"Cannot write {path}: a name ends in .nc, .json, .csv, .xlsx, .html, .m, .raw, .png, .svg or .pdf."
        )


def _write_case(plan: xr.Dataset, path: str | PathLike[str], grid: Any, scenario: Any) -> None:
    grid = grid.grid if isinstance(grid, Problem) else _named_case(plan, path) if grid is None else grid
    write_case(plan, grid, path, scenario)
    if scenario is None and "scenario" in plan.dims:
        first = plain(plan["scenario"].values[0])
        warn(f"{Path(path).name} has the grid's own loads, with the devices set as for the first state, {first}.")


def _named_case(plan: xr.Dataset, path: str | PathLike[str]) -> Grid:
    """Only a case with the very data that the plan was made for will do."""
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its notes were given when the plan was made
        grid = load_grid(f"matpower:{plan.attrs.get('case')}")
        if grid.fingerprint == plan.attrs.get("case_hash"):
            return grid
    raise InputError(
        f"Cannot write {path}: a case needs the grid's data, which a plan does not hold. "
        "Give its file, its Grid or its Problem: save(plan, path, grid=...)."
    )
