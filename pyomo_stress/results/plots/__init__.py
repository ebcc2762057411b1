"""``plot``: a picture of any result."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_stress.errors import InputError, one_of
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.results.kinds import HAS_PLAN, kind_of, needing_whole, swept
from pyomo_stress.results.plots import buses, control, curves, network, study, sweeps
from pyomo_stress.results.selection import NO_BUSES, as_plan, lacks_buses

# By the kind of result. The first of each is its default.
PLOTS: dict[str, dict[str, Callable[[Axes, xr.Dataset], None]]] = {
    "plan": {
        "voltages": buses.voltages,
        "grid": network.devices_on_grid,
        "injections": buses.injections,
        "states": buses.states,
    },
    "comparison": {"stress": sweeps.methods, "voltages": buses.voltages_by_method},
    "frontier": {"frontier": sweeps.frontier},
    "gamma_sweep": {"gamma": sweeps.gamma},
    "margin": {"nose": curves.nose},
    "assessment": {
        "ranking": buses.ranking,
        "voltages": buses.voltages,
        "grid": network.stress_on_grid,
        "qv": curves.qv,
    },
    "control": {"injections": control.injections, "voltages": control.voltages, "convergence": control.convergence},
    "study": {"stress": study.stress, "time": study.time},
}
_INCHES, DPI = (8.6, 4.6), 160


def plot(result: xr.Dataset, kind: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a result, and return the axes.

    Args:
        kind: For a plan ``"voltages"``, ``"grid"``, ``"injections"`` or ``"states"``; for a comparison ``"stress"`` or
            ``"voltages"``; for an assessment ``"ranking"``, ``"voltages"``, ``"grid"`` or ``"qv"``; for the controller
            ``"injections"``, ``"voltages"`` or ``"convergence"``; for a study ``"stress"`` or ``"time"``. By default
            the first. A frontier, a sweep of γ and a margin have one plot each.
        ax: Where to draw. By default a new pyplot figure.
    """
    result = as_plan(result)
    draw = _drawing(result, kind)
    if ax is None:
        from matplotlib import pyplot  # only here, since a report needs no backend

        ax = pyplot.subplots(figsize=_size(result), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    with needing_whole(result):
        draw(ax, result)
    return ax


def plots_of(result: xr.Dataset) -> list[str]:
    """The kinds of plot that this result can give."""
    result = as_plan(result)
    of = kind_of(result)
    if of == "plan" and result["status"].item() not in HAS_PLAN:
        return []
    return [kind for kind in PLOTS[of] if kind != "states" or "scenario" in result.dims]


def _drawing(result: xr.Dataset, kind: str | None) -> Callable[[Axes, xr.Dataset], None]:
    with needing_whole(result):
        kinds = plots_of(result)
    if not kinds:
        raise InputError(f"This result holds no plan to draw: its status is {result['status'].item()!r}.")
    of = kind_of(result)
    if of == "plan" and kind == "states" and kind not in kinds:
        raise InputError("The plot 'states' needs a plan with scenarios or contingencies.")
    of_one_plan = kind in [name for name in PLOTS["plan"] if name not in kinds]
    if of_one_plan and lacks_buses(result):
        raise InputError(f"The plot {kind!r} cannot be drawn. {NO_BUSES}")
    if of_one_plan and swept(result):
        example = {dim: result[dim].values.tolist()[0] for dim in result["status"].dims}
        raise InputError(f"The plot {kind!r} shows one plan, and this result has several. Pick one: .sel({example}).")
    return PLOTS[of][kinds[0] if kind is None else one_of("kind of plot", kind, kinds)]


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
    figure = figure_of(result, kind)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=DPI)
