"""A result as one self-contained HTML page."""

from __future__ import annotations

from base64 import b64encode
from importlib.resources import files
from io import BytesIO
from os import PathLike

import jinja2
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.results.plots import DPI, figure_of, plots_of
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.tables import summarise
from pyomo_stress.results.tables.table import lines_of

_MOST_ROWS = 2000
_FLAGS = ("q_limits", "soft_band", "with_plan", "per_bus")
_APART = ("notes", "study_text")  # these have sections of their own
_PRIVATE = ("output",)  # a path on the writer's machine means nothing to a reader


def write_report(result: xr.Dataset, path: str | PathLike[str]) -> None:
    result = as_plan(result)
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(template).render(
        summary=summarise(result, _MOST_ROWS),
        notes=lines_of(result.attrs.get("notes", "")),
        pictures=[_picture(result, kind) for kind in plots_of(result)],
        settings=_settings(result),
        study_text="\n".join(map(plain, str(result.attrs.get("study_text", "")).splitlines())),
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _picture(result: xr.Dataset, kind: str) -> dict[str, str]:
    figure, content = figure_of(result, kind), BytesIO()
    figure.savefig(content, format="png", dpi=DPI)
    title = figure.axes[0].get_title("left").replace(r"\$", "$")
    return {"title": title, "png": b64encode(content.getvalue()).decode()}


def _settings(result: xr.Dataset) -> list[tuple[str, str]]:
    """The attributes, and what a selection from a sweep has fixed."""
    given = result.attrs | {name: value.item() for name, value in result.coords.items() if not value.dims}
    return [
        (plain(name), ("yes" if value else "no") if name in _FLAGS else plain(value))
        for name, value in given.items()
        if name not in (*_APART, *_PRIVATE)
    ]
