"""Make a Grid agree with another program's power flow of the same data, and say what that took.

This is how equipment that the Grid cannot describe is held at its operating point. It is also the check that a
reader has dropped nothing: any power that the other program has and the Grid lacks shows as an imbalance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_stress.grid.assembly import buses_named
from pyomo_stress.grid.model import Array, Grid

_BALANCED = 1e-6  # per unit; the other programs are run to 1e-8


def start_from(grid: Grid, voltage: Array) -> Grid:
    # Rounded, so that the Grid's hash does not depend on the last digits of another program's arithmetic.
    angle = np.where(grid.reference, np.round(np.angle(voltage, deg=True), 9), np.round(np.angle(voltage, deg=True), 6))
    start = np.round(np.abs(voltage), 8) * np.exp(1j * np.deg2rad(angle + 0.0))
    return replace(grid, nodes=replace(grid.nodes, v_start=start))


def held_at(grid: Grid, voltage: Array, causes: Sequence[str], program: str, as_load: Array | bool = False) -> Grid:
    """The grid with the constant injections under which ``voltage`` solves it, and a note on their ``causes``.

    At the nodes in ``as_load`` the injection is part of the load, and grows with it.
    """
    grid = _without_failed_regulation(grid, voltage)
    imbalance = voltage * np.conj(grid.ybus @ voltage) - grid.injection
    imbalance = np.where(grid.reference, 0, imbalance.real) + 1j * np.where(grid.regulated, 0, imbalance.imag)
    rounding = 1e-13 * np.abs(grid.ybus.diagonal())
    imbalance[~grid.energised() | (np.abs(imbalance) < rounding + (_BALANCED / 100 if causes else _BALANCED))] = 0
    if not causes and not imbalance.any():
        return grid
    where = buses_named(grid.buses.label[imbalance[grid.buses.node] != 0])
    what = "; ".join(causes) or f"equipment that is not modelled, at {where}"
    nodes = replace(
        grid.nodes,
        load=grid.nodes.load - np.where(as_load, imbalance, 0),
        fixed_injection=grid.nodes.fixed_injection + np.where(as_load, 0, imbalance),
    )
    return replace(grid, nodes=nodes, notes=(*grid.notes, f"Held at the operating point of {program}'s flow: {what}."))


def _without_failed_regulation(grid: Grid, voltage: Array) -> Grid:
    """A source whose node is off its set point is at a reactive limit, and stays there."""
    g = grid.generators
    off = np.abs(voltage)[g.node] - g.v_set
    limit = np.where(off < 0, g.q_max, g.q_min)
    limited = (np.abs(off) > 1e-7) & ~grid.reference[g.node]
    power = np.where(limited, g.power.real + 1j * np.where(np.isfinite(limit), limit, 0), g.power)
    return replace(grid, generators=replace(g, power=power, v_set=np.where(limited, np.nan, g.v_set)))
