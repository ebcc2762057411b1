"""A first guess that respects the phase shifts of transformers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Grid

_FAR = np.deg2rad(25)  # under the 30 degrees between vector groups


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
