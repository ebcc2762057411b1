"""Reactive power planning: where to put compensators and how to set them.

Names load on first use, so that the command line answers ``--help`` without importing Pyomo or xarray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressError, StressWarning

if TYPE_CHECKING:
    from pyomo_stress.grid.loading import load_grid
    from pyomo_stress.grid.model import Grid

_HOMES = {
    "Grid": "grid.model",
    "load_grid": "grid.loading",
}

__all__ = [
    "Grid",
    "InfeasibleError",
    "InputError",
    "SolverError",
    "StressError",
    "StressWarning",
    "load_grid",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
