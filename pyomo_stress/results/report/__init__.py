"""``report``: one or several results as one self-contained HTML page."""

from __future__ import annotations

import hashlib
import json
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.resources import files
from io import BytesIO
from os import PathLike
from typing import Any

import jinja2
import xarray as xr

from pyomo_stress.errors import InputError, listing
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import atomic_write, check_writable, protect_input
from pyomo_stress.results.formats import PAGES, suffix_of
from pyomo_stress.results.kinds import HAS_PLAN, kind_of, needing_whole
from pyomo_stress.results.plots import DPI, figure_of, plots_of
from pyomo_stress.results.plots.map import MAP_CONFIG, map_of
from pyomo_stress.results.report.effect import before_and_after, worst_states
from pyomo_stress.results.report.proof import Claim, claims
from pyomo_stress.results.report.rerun import how_to_run
from pyomo_stress.results.report.shopping import shopping_list
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.storage import open_result
from pyomo_stress.results.tables import summarise
from pyomo_stress.results.tables.equipment import moves
from pyomo_stress.results.tables.table import Summary, Table, lines_of
from pyomo_stress.results.verdict import thin_margin

Source = xr.Dataset | str | PathLike[str]

_MOST_ROWS, _FIRST_MOVES = 2000, 25
_FLAGS = ("q_limits", "soft_band", "with_plan", "per_bus", "devices_respond", "ratings", "ac_places")
_APART = ("notes", "doubts", "study_text", "command", "problem_arguments")  # these have sections of their own
_PRIVATE = ("output",)  # a path on the writer's machine means nothing to a reader
_DRAW_MAPS = """
for (const source of document.querySelectorAll("script.figure")) {
  const place = source.previousElementSibling;
  place.parentElement.classList.add("drawn");
  const figure = JSON.parse(source.textContent);
  if (figure.data[0].type === "scattergl" && !document.createElement("canvas").getContext("webgl")) {
    for (const trace of figure.data) trace.type = "scatter";  // slower, but a remote desktop may have no WebGL
  }
  Plotly.newPlot(place, figure);
}
"""


@dataclass(frozen=True)
class _Picture:
    title: str
    png: str


@dataclass(frozen=True)
class _Brief:
    """What a planner reads first of one plan."""

    shopping: list[Table]
    moves: list[Table]
    effect: Table
    worst: list[Table]
    claims: list[Claim]
    caution: str


@dataclass(frozen=True)
class _Part:
    summary: Summary
    pictures: dict[str, _Picture]
    map: str  # a plotly figure as JSON, or nothing
    brief: _Brief | None
    settings: list[tuple[str, str]]
    study_text: str


def report(results: Source | Iterable[Source], path: str | PathLike[str]) -> None:
    """Write one page that needs no other file and no network, and prints well.

    It opens with each plan's verdict, what to buy, and the grid before and after. Then come the notes on the input,
    how to run it all again, and every result in full.

    Args:
        results: A result or the path of a saved one, or several of them in any order.
        path: The .html file.

    Examples:
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case9", band=0.05)
        >>> plan = ps.place(problem, devices=1)
        >>> ps.report([plan, ps.margin(problem, plan)], "study.html")
    """
    if not isinstance(path, str | PathLike) or suffix_of(path) not in PAGES:
        raise InputError(f"A report is written to a path that ends in .html, not to {plain(path)[:100]}.")
    given = _gathered(results)
    check_writable(path)
    ordered = sorted(given, key=lambda result: not _is_plan(result))
    # Where there is a plan, its map shows the grid as it is too.
    mapped = [result for result in ordered if _is_plan(result)] or [r for r in ordered if kind_of(r) == "assessment"]
    parts = [_part(result, given, with_map=any(result is one for one in mapped)) for result in ordered]
    scripts = _scripts() if any(part.map for part in parts) else []
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(template).render(
        parts=parts,
        mixed=_mixed(given),
        notes=list(dict.fromkeys(line for result in given for line in lines_of(result.attrs.get("notes", "")))),
        again=how_to_run(given),
        scripts=scripts,
        allowed=" ".join(f"'sha256-{b64encode(hashlib.sha256(code.encode()).digest()).decode()}'" for code in scripts),
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", newline="\n")


def _gathered(results: Any) -> list[xr.Dataset]:
    several = isinstance(results, Iterable) and not isinstance(results, xr.Dataset | xr.DataArray | str)
    gathered = []
    for source in results if several else [results]:
        saved = isinstance(source, str | PathLike)
        gathered.append(as_plan(open_result(source) if saved else source))
        kind_of(gathered[-1])
        if saved:
            protect_input(source)
    if not gathered:
        raise InputError("A report needs at least one result.")
    return gathered


def _is_plan(result: xr.Dataset) -> bool:
    with needing_whole(result):
        return kind_of(result) == "plan" and result["status"].item() in HAS_PLAN


def _part(result: xr.Dataset, every: list[xr.Dataset], *, with_map: bool) -> _Part:
    summary = summarise(result, _MOST_ROWS)
    with needing_whole(result):
        return _Part(
            summary,
            {kind: _picture(result, kind) for kind in plots_of(result)},
            _map(result) if with_map else "",
            _brief(result, every) if _is_plan(result) else None,
            _settings(result),
            "\n".join(map(plain, str(result.attrs.get("study_text", "")).splitlines())),
        )


def _brief(plan: xr.Dataset, every: list[xr.Dataset]) -> _Brief:
    effect = before_and_after(plan, [result for result in every if kind_of(result) == "margin"])
    return _Brief(
        shopping_list(plan, _MOST_ROWS),
        moves(plan, _FIRST_MOVES),
        effect,
        worst_states(plan),
        claims(plan),
        plain(thin_margin(plan)),
    )


def _picture(result: xr.Dataset, kind: str) -> _Picture:
    figure, content = figure_of(result, kind), BytesIO()
    figure.savefig(content, format="png", dpi=DPI)
    return _Picture(figure.axes[0].get_title("left").replace(r"\$", "$"), b64encode(content.getvalue()).decode())


def _map(result: xr.Dataset) -> str:
    """No text of a user's can end the script element that holds this."""
    return json.dumps(map_of(result) | {"config": MAP_CONFIG}, separators=(",", ":")).replace("<", r"\u003c")


def _scripts() -> list[str]:
    """The page's policy lets these alone run."""
    from plotly.offline import get_plotlyjs

    return [get_plotlyjs(), _DRAW_MAPS]


def _mixed(results: list[xr.Dataset]) -> str:
    grids = {result.attrs["case_hash"]: result.attrs.get("case") for result in results if "case_hash" in result.attrs}
    if len(grids) < 2:
        return ""
    return f"These results come from {len(grids)} grids whose data differ: {listing(map(plain, grids.values()))}."


def _settings(result: xr.Dataset) -> list[tuple[str, str]]:
    """The attributes, and what a selection from a sweep has fixed."""
    given = result.attrs | {name: value.item() for name, value in result.coords.items() if not value.dims}
    return [
        (plain(name), ("yes" if value else "no") if name in _FLAGS and isinstance(value, int) else plain(value))
        for name, value in given.items()
        if name not in (*_APART, *_PRIVATE)
    ]
