"""Which solver gets the AC model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy

from pyomo_stress.solvers.registry import choose, find
from pyomo_stress.solvers.run import Run

_FOR_INTEGERS = ("bonmin", "scip", "gurobi", "couenne", "baron")


def takes_minlp_whole(run: Run) -> bool:
    return "MINLP" in run.plugin.solves and any(word in run.plugin.name for word in _FOR_INTEGERS)


def local(run: Run) -> Run:
    """For the NLP. A solver that branches would look for its global optimum, which on most grids does not end."""
    return with_duals(run) if takes_minlp_whole(run) else run.using("NLP")


def with_duals(run: Run) -> Run:
    """For the search among sites, which needs the duals of hundreds of solves. The bundled Ipopt gives them."""
    ipopt = choose(None, "NLP")
    return run if run.plugin is ipopt else replace(run, plugin=ipopt, options={})


def start_nlp(solver: Any, time_limit: Any, gap: Any, options: Any, verbose: bool = False) -> Run:
    """A solver of LPs is accepted, and passes the NLP to the default one. So are options that only HiGHS knows."""
    if solver is None and isinstance(options, Mapping) and options and all(map(is_highs_option, options)):
        solver = "highs"
    plugin = None if solver is None else find(solver)
    kind = "NLP" if plugin is None or "NLP" in plugin.solves else plugin.solves[0]
    run = Run.start(kind, plugin, time_limit, gap, options, verbose)
    return run if takes_minlp_whole(run) else run.using("NLP")


def is_highs_option(name: object) -> bool:
    return isinstance(name, str) and hasattr(highspy.HighsOptions, name)
