"""``plot``: a picture of any result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Literal, overload

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_stress.errors import InputError, one_of
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.results.formats import suffix_of
from pyomo_stress.results.kinds import HAS_PLAN, kind_of, needing_whole, objectives_of, swept
from pyomo_stress.results.plots import buses, control, curves, network, states, study, sweeps
from pyomo_stress.results.plots.map import MAP_CONFIG, map_of
from pyomo_stress.results.selection import NO_BUSES, as_plan, lacks_buses

if TYPE_CHECKING:
    from plotly.graph_objects import Figure as Interactive

# By the kind of result. The first of each is its default.
PLOTS: dict[str, dict[str, Callable[[Axes, xr.Dataset], None]]] = {
    "plan": {
        "voltages": buses.voltages,
        "grid": network.devices_on_grid,
        "injections": buses.injections,
        "states": states.states,
        "loading": states.loading,
    },
    "comparison": {
        "stress": sweeps.methods,
        "voltages": buses.voltages_by_method,
        "margin": partial(sweeps.methods_by, "max_load_factor"),
        "losses": partial(sweeps.methods_by, "losses_mw"),
    },
    "frontier": {
        "frontier": sweeps.frontier,
        "margin": partial(sweeps.frontier_by, "max_load_factor"),
        "losses": partial(sweeps.frontier_by, "losses_mw"),
    },
    "gamma_sweep": {"gamma": sweeps.gamma},
    "margin": {"nose": curves.nose},
    "assessment": {
        "ranking": buses.ranking,
        "voltages": buses.voltages,
        "grid": network.stress_on_grid,
        "qv": curves.qv,
    },
    "control": {"injections": control.injections, "voltages": control.voltages, "convergence": control.convergence},
    "study": {"stress": study.stress, "time": study.time, "margin": study.margin, "losses": study.losses},
}
# The variable that a plot needs and a result may lack, and what gives it one.
_NEEDS = {
    "states": ("scenario_stress", "a plan with scenarios or contingencies"),
    "loading": ("loading_percent", "a grid with rated branches"),
    "margin": ("max_load_factor", "plans whose load factor was optimised, required or asked for"),
    "losses": ("losses_mw", "plans with their losses"),
}
_MAPPED = ("plan", "assessment")  # these also have the interactive "map"
_INCHES, DPI = (8.6, 4.6), 160


@overload
def plot(result: xr.Dataset, kind: Literal["map"]) -> Interactive: ...
@overload
def plot(result: xr.Dataset, kind: str | None = None, ax: Axes | None = None) -> Axes: ...
def plot(result: xr.Dataset, kind: str | None = None, ax: Axes | None = None) -> Axes | Interactive:
    """Draw a result, and return matplotlib's axes. The ``"map"`` is interactive, and is a plotly figure.

    Args:
        result: Any result, or a selection from one.
        kind: For a plan ``"voltages"``, ``"grid"``, ``"injections"``, ``"states"``, ``"loading"`` or ``"map"``; for a
            comparison ``"stress"`` or ``"voltages"``; for an assessment ``"ranking"``, ``"voltages"``, ``"grid"``,
            ``"qv"`` or ``"map"``; for the controller ``"injections"``, ``"voltages"`` or ``"convergence"``; for a
            study ``"stress"`` or ``"time"``. A comparison, a frontier and a study also have ``"margin"`` and
            ``"losses"``. By default the first, or that of the objective.
        ax: Where to draw. By default a new pyplot figure.

    Examples:
        >>> import pyomo_stress as ps
        >>> plan = ps.place(ps.Problem("case9"), devices=1)
        >>> ps.plot(plan, "grid").figure.savefig("sites.png")
        >>> [trace.name for trace in ps.plot(plan, "map").data[1:]]
        ['Before', 'After', 'Devices']
    """
    result = as_plan(result)
    kind = _checked_kind(result, kind)
    if kind == "map":
        from plotly.graph_objects import Figure as Interactive

        if ax is not None:
            raise InputError("The map is a plotly figure, and takes no ax. For matplotlib, draw 'grid'.")
        with needing_whole(result):
            return Interactive(map_of(result))
    if ax is None:
        from matplotlib import pyplot  # only here, since a report needs no backend

        ax = pyplot.subplots(figsize=_size(result), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    with needing_whole(result):
        PLOTS[kind_of(result)][kind](ax, result)
    return ax


def kinds_for(of: str) -> list[str]:
    """The kinds of plot that a kind of result may have."""
    return [*PLOTS[of], *["map"] * (of in _MAPPED)]


def plots_of(result: xr.Dataset) -> list[str]:
    """The static plots that a report shows of this result, the default first."""
    result = as_plan(result)
    objectives = objectives_of(result)
    if kind_of(result) == "frontier":  # its first plot is of the objective
        return [kind for kind in _possible(result) if kind not in ("losses", "map", *objectives)]
    kinds = [kind for kind in _possible(result) if kind != "map" and (kind != "losses" or kind in objectives)]
    return sorted(kinds, key=lambda kind: kind not in objectives)


def _possible(result: xr.Dataset) -> list[str]:
    of = kind_of(result)
    if of == "plan" and result["status"].item() not in HAS_PLAN:
        return []
    lacking = [
        kind for kind, (name, _) in _NEEDS.items() if name not in result or (of == "plan" and not result[name].dims)
    ]
    return [kind for kind in kinds_for(of) if kind not in lacking]


def _checked_kind(result: xr.Dataset, kind: str | None) -> str:
    with needing_whole(result):
        kinds = _possible(result)
    if not kinds:
        raise InputError(f"This result holds no plan to draw: its status is {result['status'].item()!r}.")
    of = kind_of(result)
    if kind in kinds_for(of) and kind not in kinds:
        raise InputError(f"The plot {kind!r} needs {_NEEDS[str(kind)][1]}.")
    of_one_plan = kind in [name for name in kinds_for("plan") if name not in kinds]
    if of_one_plan and lacks_buses(result):
        raise InputError(f"The plot {kind!r} cannot be drawn. {NO_BUSES}")
    if of_one_plan and swept(result):
        example = ", ".join(f"{dim}={result[dim].values.tolist()[0]!r}" for dim in swept(result))
        raise InputError(f"The plot {kind!r} shows one plan, and this result has several. Pick one: .sel({example}).")
    return plots_of(result)[0] if kind is None else one_of("kind of plot", kind, kinds)


def _size(result: xr.Dataset) -> tuple[float, float]:
    """A study's plot grows with its rows."""
    with needing_whole(result):
        return _INCHES[0], max(_INCHES[1], study.inches_high(result) if kind_of(result) == "study" else 0)


def figure_of(result: xr.Dataset, kind: str | None) -> Figure:
    """A figure that pyplot does not hold on to."""
    figure = Figure(figsize=_size(as_plan(result)), layout="constrained")
    plot(result, kind, figure.subplots())
    return figure


def write_plot(result: xr.Dataset, path: str | PathLike[str], kind: str | None = None) -> None:
    with atomic_write(path) as temporary:
        if kind == "map":
            plot(result, "map").write_html(temporary, config=MAP_CONFIG)
        else:
            figure_of(result, kind).savefig(temporary, format=suffix_of(path)[1:], dpi=DPI)
