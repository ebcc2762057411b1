"""Indices of how weak each bus is, and the bound on the stress."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from pyomo_stress.grid.model import Array
from pyomo_stress.physics.acflow import Flow, jacobian
from pyomo_stress.physics.decoupled import Decoupled, factorise
from pyomo_stress.physics.inverse import inverse_diagonal


def voltage_sensitivity(flow: Flow) -> Array:
    """dV/dQ of each node by its own injection, on the AC equations. Zero where a source holds the voltage."""
    load, matrix = ~flow.grid.regulated, jacobian(flow.grid, flow.voltage)
    sensitivity = np.zeros(len(load))
    sensitivity[load] = inverse_diagonal(matrix, np.arange(matrix.shape[0] - load.sum(), matrix.shape[0]))
    return sensitivity


def l_index(flow: Flow) -> Array:
    """Kessel and Glavitsch's |1 − V_open / V|, in complex voltages: 0 without load, 1 at a single line's nose."""
    load = ~flow.grid.regulated
    rows = flow.grid.ybus.tocsr()[load]
    index = np.zeros(len(load))
    try:
        v_open = -factorise(rows[:, load]).solve(rows @ np.where(load, 0, flow.voltage))
    except RuntimeError:  # the unloaded network is at resonance
        v_open = np.full(load.sum(), np.nan)
    index[load] = np.abs(1 - v_open / flow.voltage[load])
    return index


def stress_bound(norm: float) -> float:
    """The stress that the decoupled flow's high-voltage solution cannot exceed, from ‖Q_crit⁻¹ diag(Q_L + q)‖∞.

    The flow is the fixed point of v = 1 − ¼ Q_crit⁻¹ diag(Q_L + q) (1/v). If the norm is below 1, that map is a
    contraction of the box |v − 1| ≤ δ with δ (1 − δ) = norm / 4, whether or not −Q_crit is an M-matrix.
    """
    return (1 - math.sqrt(1 - norm)) / 2 if norm < 1 else math.nan


def response_of(model: Decoupled, row: int, q: Array, x: Array | None) -> Array:
    """The change of one row's v = V/V* by an injection at each row: at the solution ``x``, or by the linear model."""
    v = np.ones(len(q)) if x is None else 1 + x / 4
    matrix = model.q_crit if x is None else model.q_crit - sp.diags((model.q_load + q) / (4 * v**2))
    return -factorise(matrix).solve((np.arange(len(q)) == row).astype(float), trans="T") / (4 * v)
