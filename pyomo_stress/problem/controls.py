"""The equipment that a plan may move: generators' set points, taps and switched shunts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.grid.model import FROM_END, TO_END, Array, Columns, Grid

SET_POINT, TAP, SHUNT = "set_point", "tap", "shunt"


@dataclass(frozen=True, eq=False)
class Controls(Columns):
    """One row for each set of equipment that moves together.

    A *setting* is a voltage in per unit, a tap's position, or a shunt's susceptance in per unit.
    """

    label: Array  # of the first member
    kind: Array
    members: Array  # for each control a tuple of labels of generators, branches or shunts
    low: Array
    high: Array
    positions: Array  # for each control a rising array of its real settings, empty if it is continuous
    corrective: Array  # it may move again after an outage

    @classmethod
    def none(cls) -> Controls:
        return cls(*(np.empty(0, dtype=kind) for kind in (object, object, object, float, float, object, bool)))

    def rows(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        """For each kind, the rows of the grid's generators, branches or shunts that move, and the control of each."""
        owner = {(self.kind[c], label): c for c in range(len(self)) for label in self.members[c]}
        found = {}
        for kind, labels, able in (
            (SET_POINT, grid.generators.label, ~np.isnan(grid.generators.v_set)),
            (TAP, grid.branches.equipment, grid.branches.tap_end > 0),
            (SHUNT, grid.shunts.label, True),
        ):
            control = np.array([owner.get((kind, label), -1) for label in labels.tolist()], dtype=int)
            rows = np.flatnonzero((control >= 0) & able)
            found[kind] = rows, control[rows]
        return found

    def present(self, grid: Grid) -> Array:
        """The settings in this grid, NaN where the equipment is out of service."""
        settings = np.full(len(self), np.nan)
        own = {SET_POINT: grid.generators.v_set, TAP: grid.branches.tap_position, SHUNT: grid.shunts.admittance.imag}
        for kind, (rows, control) in self.rows(grid).items():
            settings[control[::-1]] = own[kind][rows[::-1]]  # the first member's, where they differ
        return settings

    def applied(self, grid: Grid, settings: Array | None) -> Grid:
        """The grid at these settings. NaN leaves a control where it is."""
        if settings is None or not len(self):
            return grid
        moved = {}
        for kind, (rows, control) in self.rows(grid).items():
            given = ~np.isnan(settings[control])
            moved[kind] = rows[given], settings[control[given]]
        return with_shunts(with_taps(with_set_points(grid, *moved[SET_POINT]), *moved[TAP]), *moved[SHUNT])


def with_set_points(grid: Grid, rows: Array, v_set: Array) -> Grid:
    g, by_node = grid.generators, grid.v_set.copy()
    by_node[g.node[rows]] = v_set
    return replace(grid, generators=replace(g, v_set=np.where(np.isnan(g.v_set), np.nan, by_node[g.node])))


def with_taps(grid: Grid, rows: Array, positions: Array) -> Grid:
    b = grid.branches
    position = b.tap_position.astype(float)
    position[rows] = positions
    ratio = 1 + b.tap_gain * (position - b.tap_position)
    at_from, at_to = np.where(b.tap_end == FROM_END, ratio, 1), np.where(b.tap_end == TO_END, ratio, 1)
    divisors = np.array([at_from**2, ratio, ratio, at_to**2], dtype=complex)
    for row in rows.tolist():
        if b.tap_ports[row] is not None:
            listed, both = b.tap_min[row] + np.arange(len(b.tap_ports[row])), (b.tap_position[row], position[row])
            old, new = np.transpose([np.interp(both, listed, port) for port in b.tap_ports[row].T])
            divisors[:, row] = old / new
            ratio[row] = abs(divisors[0, row] / divisors[3, row]) ** (0.5 if b.tap_end[row] == FROM_END else -0.5)
    ports = {name: getattr(b, name) / by for name, by in zip(("y_ff", "y_ft", "y_tf", "y_tt"), divisors, strict=True)}
    taps = {"tap_position": position, "tap_gain": b.tap_gain / ratio, "tap_ratio": b.tap_ratio * ratio}
    return replace(grid, branches=replace(b, **ports, **taps))


def with_shunts(grid: Grid, rows: Array, susceptances: Array) -> Grid:
    s = grid.shunts
    admittance, step, at_node = s.admittance.copy(), s.step.astype(float), grid.nodes.shunt.astype(complex)
    for row, susceptance in zip(rows.tolist(), susceptances.tolist(), strict=True):
        order = np.argsort(s.admittances[row].imag)
        steps = s.admittances[row][order]
        admittance[row] = np.interp(susceptance, steps.imag, steps.real) + 1j * susceptance
        on_step = np.flatnonzero(np.abs(steps.imag - susceptance) < 1e-9)
        step[row] = s.steps[row][order][on_step[0]] if len(on_step) else np.nan
    np.add.at(at_node, s.node, admittance - s.admittance)
    return replace(grid, nodes=replace(grid.nodes, shunt=at_node), shunts=replace(s, admittance=admittance, step=step))
