"""The AC equations linearised at an operating point, as a System that the linear model can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, jacobian, mismatch
from pyomo_stress.problem.system import Rows, System, joined


def tangent(system: System, flow: Flow, q: Array, *, coupled: bool) -> System:
    """``system`` holds V* at the flow's angles, and ``q`` is the plan in the flow, per site.

    Uncoupled, the angles are held, as in the paper. Coupled, they follow the active power balance in rows of their
    own, which resistive grids need. The point need not be a solution.
    """
    grid, i = flow.grid, system.injections
    angles, load = int((~grid.reference).sum()), ~grid.regulated
    magnitude, error, v_open = np.abs(flow.voltage[load]), mismatch(grid, flow.voltage), system.rows.v_open
    order = np.concatenate([angles + np.arange(len(v_open)), np.arange(angles if coupled else 0)])
    extra = len(order) - len(v_open)
    gain = np.ones(len(order))
    gain[i.row] = np.where(system.sites.shunt[i.site], magnitude[i.row] ** 2, 1)
    unit = np.concatenate([v_open, np.ones(extra)]) / 4  # what one unit of x is in voltage, or in angle
    matrix = sp.csr_matrix(-sp.diags(1 / gain) @ jacobian(grid, flow.voltage).tocsr()[order][:, order] @ sp.diags(unit))
    here = np.concatenate([4 * (magnitude / v_open - 1), np.zeros(extra)])
    constant = -np.concatenate([error.imag[load], error.real[~grid.reference][:extra]]) / gain - matrix @ here
    constant[i.row] -= q[i.site]
    rows = joined([system.rows, Rows.free(np.full(extra, system.rows.state[0]), np.zeros(extra))])
    return System(matrix, replace(rows, q_load=constant), i, system.sites)
