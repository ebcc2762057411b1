"""Whether an AC solution lies on the stable, high-voltage branch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.options import QLimits
from pyomo_stress.physics.acflow import Flow, dc_angles, first_guesses, flows_from, jacobian


def stable_flow(grid: Grid, starts: Sequence[Array] = (), *, q_limits: QLimits = False) -> tuple[Flow | None, bool]:
    """A solution, and whether it is stable. One on the lower branch is returned only if no stable one is found."""
    first = None
    for flow in flows_from(grid, first_guesses(grid, starts), q_limits):
        if is_stable(flow):
            return flow, True
        first = first or flow
    if first is None:
        return None, False
    # Newton's method comes down to the upper branch when it starts above the nose.
    angles = np.angle(first.voltage), dc_angles(grid, loaded=False)
    above = (height * np.exp(1j * angle) for angle in angles for height in (1.0, 1.5, 3.0))
    return next(((flow, True) for flow in flows_from(grid, above, q_limits) if is_stable(flow)), (first, False))


def is_stable(flow: Flow) -> bool:
    return is_stable_holding(flow.grid, flow.voltage, flow.grid.regulated)


def is_stable_holding(grid: Grid, voltage: Array, holding: Array) -> bool:
    """Each nose that a solution has passed turns one eigenvalue of the Jacobian, and so one pivot, negative.

    The sign of the determinant would miss two of them. Negative reactances give negative pivots at any load, so the
    count is held against that of the unloaded network.
    """
    try:
        factors = _diagonal_pivots(jacobian(grid, voltage, holding))
    except RuntimeError:  # singular: the nose itself
        return False
    negative = _negative_pivots(factors)
    if negative == 0 or (negative is not None and negative == _negative_pivots_unloaded(grid, holding)):
        return True
    # Pivots mislead where resistance outweighs reactance. What then settles it: more MVAr must raise every voltage.
    loads = int((~holding).sum())
    support = np.arange(factors.shape[0]) >= factors.shape[0] - loads
    return loads > 0 and bool((factors.solve(support.astype(float))[support] > 0).all())


def _diagonal_pivots(matrix: sp.csc_matrix) -> SuperLU:
    return splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )


def _negative_pivots(factors: SuperLU) -> int | None:
    return int((factors.U.diagonal() < 0).sum()) if np.array_equal(factors.perm_r, factors.perm_c) else None


def _negative_pivots_unloaded(grid: Grid, holding: Array) -> int | None:
    """The count for the series admittances alone, at a flat voltage."""
    b = grid.branches
    series = np.sqrt(b.y_ft * b.y_tf)  # the product cancels a phase shift and leaves the sign open
    series = np.where((series * b.y_tt.conj()).real < 0, -series, series)
    bare = replace(
        grid,
        nodes=replace(grid.nodes, shunt=np.zeros(len(grid.nodes), dtype=complex)),
        branches=replace(b, y_ff=series, y_ft=-series, y_tf=-series, y_tt=series),
    )
    try:
        return _negative_pivots(_diagonal_pivots(jacobian(bare, np.ones(len(grid.nodes), dtype=complex), holding)))
    except RuntimeError:
        return None
