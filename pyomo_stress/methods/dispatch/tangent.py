"""The AC equations linearised at an operating point, as a System that the linear model can take."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, jacobian, mismatch
from pyomo_stress.physics.decoupled import turned_admittance
from pyomo_stress.problem.system import Rows, System, joined


class Coupling(IntEnum):
    """What a tangent lets move besides the voltages. Each adds a group of rows."""

    HELD = 0  # nothing, as in the paper
    ANGLES = 1  # the angles follow the active power
    OPEN_CIRCUIT = 2  # and V* follows the angles, so the level has rows of its own


def tangent(system: System, flow: Flow, q: Array, coupling: Coupling) -> System:
    """``system`` holds V* at the flow's angles, and ``q`` is the plan in the flow, per site.

    The point need not be a solution.
    """
    grid, i, rows = flow.grid, system.injections, system.rows
    free, load, size = ~grid.reference, ~grid.regulated, len(rows)
    magnitude, error = np.abs(flow.voltage[load]), mismatch(grid, flow.voltage)
    angles = int(free.sum()) if coupling else 0
    order = np.concatenate([free.sum() + np.arange(size), np.arange(angles)])
    gain = np.ones(len(order))
    gain[i.row] = np.where(system.sites.shunt[i.site], magnitude[i.row] ** 2, 1)
    unit = sp.diags(np.concatenate([rows.v_open, np.ones(angles)]) / 4)  # one unit of x in voltage, or in angle
    matrix = -sp.diags(1 / gain) @ jacobian(grid, flow.voltage).tocsr()[order][:, order] @ unit
    x = 4 * (magnitude / rows.v_open - 1)
    here = np.concatenate([x, np.zeros(angles)])
    constant = -np.concatenate([error.imag[load], error.real[free][:angles]]) / gain
    constant[i.row] -= q[i.site]
    turning = Rows.free(np.full(angles, rows.state[0]), np.zeros(angles))
    if coupling < Coupling.OPEN_CIRCUIT:
        rows = joined([rows, turning])
    else:
        by_voltage, by_angle = _open_circuit_tangent(system, flow, 1 + x / 4)
        matrix = sp.bmat([[matrix, None], [sp.hstack([-by_voltage, by_angle]), by_voltage]])
        here, constant, no = np.concatenate([here, x]), np.pad(constant, (0, size)), np.full(size, np.inf)
        rows = joined([replace(rows, low=-no, high=no), turning, replace(rows, x_min=-no, x_max=no)])
    return System(sp.csr_matrix(matrix), replace(rows, q_load=constant - matrix @ here), i, system.sites)


def _open_circuit_tangent(system: System, flow: Flow, v: Array) -> tuple[sp.spmatrix, sp.spmatrix]:
    """The derivatives of −V* B(θ) V* = 0 at the load nodes, with V* = V / v: by x at fixed V, and by 4θ."""
    grid, load = flow.grid, ~flow.grid.regulated
    v_open = np.abs(flow.voltage)
    v_open[load] = system.rows.v_open
    conductance = sp.diags(v_open) @ turned_admittance(grid, np.angle(flow.voltage)).real @ sp.diags(v_open)
    by_angle = (sp.diags(conductance @ np.ones(len(load))) - conductance).tocsr()[load][:, ~grid.reference] / 4
    return system.q_crit @ sp.diags(1 / v), by_angle
