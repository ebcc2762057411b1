"""A first guess that respects the phase shifts and the ratios of transformers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Grid

_FAR = np.deg2rad(25)  # under the 30 degrees between vector groups
_STIFF = 3e4  # per unit of admittance


def aligned_with_shifts(grid: Grid) -> Grid:
    """Replace the starting angles if they ignore a large shift. Newton can go from those to a low-voltage solution."""
    b, start, size = grid.branches, grid.nodes.v_start, len(grid.nodes)
    # Where the series admittance outweighs the shunts, the ratio of two admittances shows the shift.
    mostly_series = np.abs(b.y_ff * b.y_tt - b.y_ft * b.y_tf) < 0.2 * np.abs(b.y_ff * b.y_tt)
    turn = np.exp(1j * np.where(mostly_series, np.angle(-b.y_ft * b.y_tt.conj()), 0))
    across = start[b.from_node] * start[b.to_node].conj()
    unexplained = np.abs(np.angle(across * turn.conj()))
    if not ((unexplained > _FAR) & (np.abs(np.angle(across)) < unexplained - _FAR)).any():
        return grid
    from scipy.sparse.linalg import spsolve

    # The angles of the grid at no load.
    weight = np.abs(b.y_ft)
    links = sp.csr_matrix((weight * turn, (b.from_node, b.to_node)), shape=(size, size))
    degree = np.bincount(b.from_node, weight, size) + np.bincount(b.to_node, weight, size)
    free = ~grid.reference
    laplacian = (sp.diags(degree * (1 + 1e-12)) - links - links.conj().T).tocsr()[free]
    phasor = np.where(free, 0, start)
    phasor[free] = spsolve(laplacian[:, free].tocsc(), -(laplacian @ phasor))
    turned = np.abs(start) * np.exp(1j * np.round(np.angle(phasor), 6))
    return replace(grid, nodes=replace(grid.nodes, v_start=np.where(free, turned, start)))


def level_across_stiff_branches(grid: Grid) -> Grid:
    """Start a branch of next to no impedance without current. Newton does not recover from a step of voltage there."""
    b, start = grid.branches.take(np.abs(grid.branches.y_ft) > _STIFF), np.array(grid.nodes.v_start)
    if not len(b):
        return grid
    start[grid.regulated] *= (grid.v_set / np.abs(start))[grid.regulated]
    settled = grid.regulated.copy()
    ends = list(zip(b.from_node.tolist(), b.to_node.tolist(), (-b.y_tf / b.y_tt).tolist(), strict=True))
    for near, far, ratio in sorted(ends, key=lambda branch: not (settled[branch[0]] or settled[branch[1]])):
        if not settled[far]:
            start[far] = start[near] * ratio
        elif not settled[near]:
            start[near] = start[far] / ratio
        settled[[near, far]] = True
    return replace(grid, nodes=replace(grid.nodes, v_start=start))
