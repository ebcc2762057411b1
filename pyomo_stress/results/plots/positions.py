"""Where to draw each bus. Positions are complex numbers, x + iy."""

from __future__ import annotations

import json
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import dijkstra

from pyomo_stress.errors import InputError
from pyomo_stress.grid.model import Array

_PAIRS, _FEWEST_PIVOTS = 200_000, 20  # bus-to-pivot distances that one round looks at
_ROUNDS = 80


def links_of(result: xr.Dataset) -> Array:
    """The two buses of each link, as positions along ``bus``. A link to a bus that was selected away is left out."""
    row = {str(label): position for position, label in enumerate(result["bus"].values.tolist())}
    try:
        others = [[str(label) for label in json.loads(text or "[]")] for text in result["linked_to"].values.tolist()]
    except (TypeError, ValueError) as error:
        raise InputError("The result's linked_to is damaged, so its grid cannot be drawn.") from error
    pairs = [(one, row[label]) for one, labels in enumerate(others) for label in labels if label in row]
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def positions_of(result: xr.Dataset, links: Array) -> tuple[Array, bool]:
    """The positions, and whether they are the grid's own. Those serve if most buses have one."""
    size = result.sizes["bus"]
    if "bus_x" in result:
        given = result["bus_x"].values + 1j * result["bus_y"].values
        known = np.isfinite(given)
        if known.mean() >= 0.5 and len(np.unique(given[known])) > 1:
            return _completed(given, known, _graph(size, links)), True
    return _laid_out(size, links.tobytes()).copy(), False


def _graph(size: int, links: Array) -> sp.csr_array:
    graph = sp.csr_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    return ((graph + graph.T) > 0).astype(float)


@lru_cache(maxsize=1)
def _laid_out(size: int, links: bytes) -> Array:
    """A report draws one grid several times."""
    return _by_distance(_graph(size, np.frombuffer(links, dtype=np.intp).reshape(-1, 2)))


def _completed(given: Array, known: Array, graph: sp.csr_array) -> Array:
    """A bus without a position is drawn at the nearest one that has one, or not at all."""
    nearest = dijkstra(graph, indices=np.flatnonzero(known), min_only=True, return_predecessors=True)[2]
    return np.where(nearest >= 0, given[nearest.clip(min=0)], np.nan)


def _by_distance(graph: sp.csr_array) -> Array:
    """Make distances on the page match distances in the graph.

    Matching all pairs is quadratic. Here each bus minds only its near neighbours and some pivots, each of which
    stands for the buses around it.
    """
    size = graph.shape[0]
    if size < 3:
        return np.arange(size, dtype=complex)
    pivots, hops = _pivots(graph, min(size, max(_PAIRS // size, _FEWEST_PIVOTS)))
    stands_for = np.bincount(hops.argmin(axis=1), minlength=len(pivots))
    far_weight = np.where(hops > 2, np.minimum(stands_for, hops**2) / np.maximum(hops, 1) ** 2, 0)
    one, other, length = _near_pairs(graph)
    near_weight = 1 / length**2
    total = np.maximum(far_weight.sum(axis=1) + np.bincount(one, near_weight, size), 1e-12)
    z = _projected(hops, pivots)
    for _ in range(_ROUNDS):
        far = (far_weight * _wanted(z[:, None], z[pivots], hops)).sum(axis=1)
        near = near_weight * _wanted(z[one], z[other], length)
        z = (z + (far + np.bincount(one, near.real, size) + 1j * np.bincount(one, near.imag, size)) / total) / 2
    # The long side goes across the page.
    z -= z.mean()
    return z * np.exp(-0.5j * np.angle((z**2).sum()))


def _wanted(z: Array, anchor: Array, distance: Array) -> Array:
    """The point at that distance from the anchor, in the present direction."""
    away = z - anchor
    return anchor + away * (distance / np.maximum(np.abs(away), 1e-9))


def _pivots(graph: sp.csr_array, count: int) -> tuple[Array, Array]:
    """Buses far from one another, and the number of branches from each bus to each of them."""
    pivots, columns, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        columns.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    hops = np.column_stack(columns)
    return np.array(pivots), np.where(np.isinf(hops), max(hops[np.isfinite(hops)].max() + 1, 3), hops)


def _near_pairs(graph: sp.csr_array) -> tuple[Array, Array, Array]:
    """Buses one or two branches apart."""
    closeness = (graph + ((graph + graph @ graph) > 0)).tocoo()
    apart = closeness.row != closeness.col
    return closeness.row[apart], closeness.col[apart], 3 - closeness.data[apart]


def _projected(hops: Array, pivots: Array) -> Array:
    """Classical scaling on the distances to the pivots, shaken so that no two buses start at one point."""
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    x, y = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, [-1, -2]]).T
    z = x + 1j * y
    z *= hops.mean() / max(np.abs(z[:, None] - z[pivots]).mean(), 1e-12)
    return z + 0.1 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(z)))
