"""A result in words and tables, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.kinds import kind_of, needing_whole
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.tables.assessment import summarise_assessment
from pyomo_stress.results.tables.control import summarise_control
from pyomo_stress.results.tables.margin import summarise_margin
from pyomo_stress.results.tables.plan import summarise_plan
from pyomo_stress.results.tables.study import summarise_study
from pyomo_stress.results.tables.sweeps import summarise_comparison, summarise_frontier, summarise_gamma_sweep
from pyomo_stress.results.tables.table import Summary

_SUMMARIES: dict[str, Callable[[xr.Dataset, int], Summary]] = {
    "plan": summarise_plan,
    "comparison": summarise_comparison,
    "frontier": summarise_frontier,
    "gamma_sweep": summarise_gamma_sweep,
    "margin": summarise_margin,
    "assessment": summarise_assessment,
    "control": summarise_control,
    "study": summarise_study,
}


def summarise(result: xr.Dataset, most: int) -> Summary:
    """``most`` limits the tables that grow with the grid."""
    result = as_plan(result)
    with needing_whole(result):
        summary = _SUMMARIES[kind_of(result)](result, most)
    case = result.attrs.get("case")
    title = f"{case}: {summary.title}" if case else summary.title[0].upper() + summary.title[1:]
    return replace(summary, title=plain(title), tables=[table for table in summary.tables if table.rows or table.note])
