"""Which solvers there are, and which one a name means."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, suggestion, warn
from pyomo_stress.solvers.bonmin import Bonmin
from pyomo_stress.solvers.clarabel import Clarabel
from pyomo_stress.solvers.highs import Highs
from pyomo_stress.solvers.ipopt import Ipopt
from pyomo_stress.solvers.plugin import Plugin
from pyomo_stress.solvers.pyomo_solver import PyomoSolver

GROUP = "pyomo_stress.solvers"
_DEFAULTS = {"LP": "highs", "MILP": "highs", "NLP": "ipopt", "MINLP": "bonmin", "SOCP": "clarabel"}
_BUILT_IN: dict[str, Plugin] = {
    plugin.name: plugin
    for plugin in (
        Highs(),
        Ipopt(),
        Bonmin(),
        Clarabel(),
        # SCIP's own tolerance of 1e-6 is coarser than the figures of a plan.
        PyomoSolver("scip_direct", name="pyscipopt", options={"numerics/feastol": 1e-8}),
    )
}


def plugins() -> dict[str, Plugin]:
    """The built-in plugins and those of other packages, by name. One that does not load gives a warning.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.solvers.plugins()["ipopt"].solves
        ('LP', 'NLP')
    """
    found = dict(_BUILT_IN)
    for entry in entry_points(group=GROUP):
        if entry.name in found:
            warn(f"The solver plugin {entry.value} is not used, since the name {entry.name!r} is taken.")
            continue
        try:
            found[entry.name] = _load(entry)
        except InputError as error:
            warn(str(error))
    return found


def _load(entry: EntryPoint) -> Plugin:
    try:
        loaded = entry.load()
        plugin = loaded if isinstance(loaded, Plugin) else loaded()
        if not isinstance(plugin, Plugin) or not plugin.solves:
            raise TypeError("it is not a pyomo_stress.solvers.Plugin that says what it solves")
    except Exception as error:
        raise InputError(f"The solver plugin {entry.name!r} ({entry.value}) did not load: {error}") from error
    plugin.name = entry.name
    return plugin


def find(solver: Any) -> Plugin:
    """A plugin by its name, or else the solver that Pyomo knows by it."""
    if isinstance(solver, Plugin):
        return solver
    if not isinstance(solver, str):
        raise InputError(f"{Advice('solver')} must be a name or a Plugin, not {solver!r}.")
    if solver in _BUILT_IN:
        plugin = _BUILT_IN[solver]
    elif entries := entry_points(group=GROUP, name=solver):
        plugin = _load(next(iter(entries)))
    else:
        plugin = PyomoSolver(solver)
        if solver == "scip" and not plugin.available():  # Pyomo's is the executable, which few have
            plugin = _BUILT_IN["pyscipopt"]
        if solver not in pyo.SolverFactory and not plugin.available():
            offer = suggestion(solver, [*plugins(), *pyo.SolverFactory])
            raise InputError(f"Unknown solver {solver!r}. Use {_usable()}, or a solver that Pyomo knows.{offer}")
    if not plugin.available():
        raise InputError(f"The solver {solver!r} is not installed here. These are: {_usable()}.")
    return plugin


def choose(solver: Any, kind: str) -> Plugin:
    """The plugin for a model of this kind: the one asked for if it can solve it, or else the default."""
    plugin = find(_DEFAULTS[kind] if solver is None else solver)
    if kind not in plugin.solves:
        advice = f"Use {able}." if (able := _usable(kind)) else "No installed plugin can."
        raise InputError(f"{plugin.name} cannot solve this {kind}: it solves {' and '.join(plugin.solves)}. {advice}")
    return plugin


def _usable(kind: str | None = None) -> str:
    able = [
        name for name, plugin in plugins().items() if (kind is None or kind in plugin.solves) and plugin.available()
    ]
    return ", ".join(able)
