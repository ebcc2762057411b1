"""The commands that take no case."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pyomo_stress as ps
from pyomo_stress.advice import in_python, worded_by
from pyomo_stress.cli.analysis import opened
from pyomo_stress.cli.application import current_notices
from pyomo_stress.cli.declaring import flag
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.cli.flags import AsJson, OutputFlags
from pyomo_stress.errors import InputError
from pyomo_stress.results.formats import CASES, suffix_of

if TYPE_CHECKING:
    import xarray as xr


def study(
    file: Annotated[str, typer.Argument(metavar="STUDY.toml", help="The cases, methods and settings to combine.")],
    *,
    scheduler: Annotated[
        str | None, flag(says="A Dask scheduler, such as tcp://host:8786. By default none is needed.", takes="ADDRESS")
    ] = None,
    workers: Annotated[int | None, flag(says="Local workers. By default one for each core.", takes="N")] = None,
    store: Annotated[
        str | None, flag(says="Where finished runs are kept. By default beside the study.", takes="FOLDER")
    ] = None,
    output: OutputFlags,
) -> None:
    """Run every combination that a study file lists, and resume one that was stopped.

    The result is saved as netCDF: to the first `-o FILE.nc`, or else where the study file says.
    """
    delivery = Delivery(output, "study")
    own = next((path for path in delivery.files if suffix_of(path) == ".nc"), None)

    def work() -> "xr.Dataset":
        with worded_by(in_python):  # a study's settings are keys of its file, not flags
            result = ps.run_study(file, scheduler=scheduler, workers=workers, output=own, store=store)
        delivery.already_wrote(own or result.attrs["output"])
        return result

    delivery.run(work)


def report(
    files: Annotated[list[str], typer.Argument(metavar="RESULT.nc...", help="Results that were written with -o.")],
    *,
    grid: Annotated[
        str | None, flag(says="The case that the plan was made for, to write it with the plan in it.", takes="CASE")
    ] = None,
    scenario: Annotated[
        str | None, flag(says="The state whose settings go into that case. By default the first.", takes="NAME")
    ] = None,
    output: OutputFlags,
) -> None:
    """Show saved results, or make one self-contained page of them all with `-o report.html`."""
    from pyomo_stress.results.kinds import kind_of
    from pyomo_stress.results.selection import as_plan

    if scenario is not None and not any(suffix_of(path) in CASES for path in output.output or []):
        raise InputError("--scenario chooses the settings for -o planned.m or -o planned.raw, and neither is given.")
    results = [opened(file) for file in dict.fromkeys(files)]
    case = None if grid is None else ps.load_grid(grid)
    kind = kind_of(as_plan(results[0])) if len(results) == 1 else None
    Delivery(output, kind, has_grid=case is not None, state=scenario).show(results, case)


def solvers(as_json: AsJson = False) -> None:
    """List the solver plugins, and what each can solve."""
    from rich.console import Console

    from pyomo_stress.cli.terminal import show_table
    from pyomo_stress.results.tables.table import Table, texts

    found: list[dict[str, Any]] = [
        {
            "name": name,
            "solves": list(plugin.solves),
            "available": (available := plugin.available()),
            "version": plugin.version() if available else None,
            "description": plugin.description,
        }
        for name, plugin in ps.solvers.plugins().items()
    ]
    current_notices.get().pause()
    if as_json:
        print(json.dumps(found, indent=2))
        return
    columns = [
        texts("Name", (row["name"] for row in found)),
        texts("Solves", (", ".join(row["solves"]) for row in found)),
        texts("Version", (row["version"] or "not installed" for row in found)),
        texts("About", (row["description"] for row in found)),
    ]
    show_table(Table("Solvers", columns, "--solver also takes any other name that Pyomo knows."), Console())
