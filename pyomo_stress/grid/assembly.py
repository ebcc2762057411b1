"""The last step of every reader: keep what is energised, and tell the user what was changed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_stress.errors import InputError, counted, listing, warn
from pyomo_stress.files import limits
from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array, Columns, Grid, Label
from pyomo_stress.grid.saved import doubt
from pyomo_stress.grid.start import aligned_with_shifts

_Table = TypeVar("_Table", bound=Columns)
Ports = tuple[Array, Array, Array, Array]  # y_ff, y_ft, y_tf and y_tt


@dataclass(frozen=True, eq=False)
class Ratings:
    """What a MATPOWER file of a grid from another format should say, and the Grid itself has no use for."""

    base_kv: dict[Label, float]


def joined(parts: Sequence[_Table]) -> _Table:
    names = [column.name for column in fields(parts[0])]
    return type(parts[0])(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


def groups(near: Array, far: Array, count: int) -> Array:
    """For each of ``count`` nodes, the number of the group that the links from ``near`` to ``far`` put it in."""
    links = sp.coo_matrix((np.ones(len(near)), (near, far)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.intp)


def two_port(base_mva: float, kv: list[Array], z: Array, near: Array, far: Any = 0, ratio: Any = 1) -> Ports:
    """In per unit, of an ideal transformer and then a pi section that are given in ohms and siemens."""
    y, first, second = 1 / z, kv[0] * ratio / np.sqrt(base_mva), kv[1] / np.sqrt(base_mva)
    return (y + near) * np.abs(first) ** 2, -y * np.conj(first) * second, -y * first * second, (y + far) * second**2


def check_bus_count(where: str, count: int) -> None:
    if count > limits.BUSES:
        raise InputError(f"{where} has {count:,} buses, and the limit is {limits.BUSES:,}.")


def buses_named(labels: Sequence[object] | np.ndarray) -> str:
    return f"{'bus' if len(labels) == 1 else 'buses'} {listing(map(plain, labels))}"


def finish(grid: Grid, saved: Array | None = None, causes: Sequence[str] = ()) -> Grid:
    """Leave out the islands that have no reference, check the rest, and issue the notes as warnings.

    ``saved`` is the complex voltage that the file holds for each node, NaN where it has none. If that is a solved state
    and the grid does not give it back, the grid gets a doubt. ``causes`` names what the reader knows could explain one.
    """
    energised = grid.energised()
    if not energised[grid.buses.node].any():
        raise InputError(f"{grid.name} has no reference (slack) bus with a source in service.")
    if not energised.all():
        dead = grid.buses.take(~energised[grid.buses.node])
        notes = grid.notes
        if len(dead):
            load = grid.nodes.load.real[~energised].sum() * grid.base_mva
            notes += (
                f"Left out {counted(len(dead), 'bus', 'buses')} with no path to a reference, in an island or isolated "
                f"({buses_named(dead.label)}; {load:g} MW of load).",
            )
        left_out = grid.left_out + tuple(zip(dead.label.tolist(), dead.name.tolist(), strict=True))
        grid = replace(grid.restricted(energised), notes=notes, left_out=left_out)
    if not np.isfinite(grid.ybus.data).all() or not np.isfinite(grid.injection).all():
        raise InputError(f"{grid.name} has data so large or so small that it is not finite in per unit.")
    with np.errstate(all="ignore"):
        if saved is not None and (mismatch := doubt(grid, saved[energised], causes)):
            grid = doubted(grid, mismatch)
        for note in grid.notes:
            warn(f"{grid.name}: {note}")
        return aligned_with_shifts(grid)


def doubted(grid: Grid, note: str) -> Grid:
    return replace(grid, notes=(*grid.notes, note), doubts=(*grid.doubts, note))
