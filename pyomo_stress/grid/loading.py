"""``load_grid``: from whatever names a grid to the reader for it."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_stress.errors import InputError, suggestion
from pyomo_stress.files import limits
from pyomo_stress.files.text import read_bytes
from pyomo_stress.grid import library
from pyomo_stress.grid.assembly import finish
from pyomo_stress.grid.matpower.network import build, grid_from_matpower
from pyomo_stress.grid.matpower.reading import read_m
from pyomo_stress.grid.model import Grid

__all__ = ["grid_from_matpower", "load_grid"]


def load_grid(source: Any) -> Grid:
    """Read a grid from a case name, a file or a pandapowerNet."""
    if isinstance(source, Grid):
        return source
    if isinstance(source, str) and source.startswith("pandapower:"):
        from pyomo_stress.grid.pandapower.library import named_net
        from pyomo_stress.grid.pandapower.network import grid_from_pandapower

        return grid_from_pandapower(named_net(source.removeprefix("pandapower:")), source)
    if isinstance(source, Mapping) and "ext_grid" in source:
        from pyomo_stress.grid.pandapower.network import grid_from_pandapower

        return grid_from_pandapower(source)
    if isinstance(source, Mapping):
        return grid_from_matpower(source)
    if not isinstance(source, str | PathLike):
        raise InputError(f"A grid is a case name, a path or a pandapowerNet, not {type(source).__name__}.")
    path = Path(source)
    if isinstance(source, str) and source.startswith("pglib:"):
        path = library.pglib_case(source.removeprefix("pglib:"))
    elif not path.is_file() and not path.suffix:
        cases = library.matpower_cases()
        found = library.find_case(str(source), cases)
        if found is None:
            raise InputError(f"Unknown case {str(source)!r}.{suggestion(source, cases)}")
        path = found
    return finish(build(read_m(read_bytes(path, limits.GRID_BYTES), path.name), path.stem))
