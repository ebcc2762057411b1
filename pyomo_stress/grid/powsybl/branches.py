"""The two-ports of a pypowsybl network's lines and transformers."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import raise_together
from pyomo_stress.grid.assembly import joined, two_port
from pyomo_stress.grid.model import Array, Branches
from pyomo_stress.grid.powsybl.equipment import Equipment
from pyomo_stress.grid.powsybl.layout import Layout, complex_of, phasor


def read_branches(layout: Layout, equipment: Equipment, name: str) -> tuple[Branches, pd.DataFrame, Array]:
    """The branches, the lines that end at the model's boundary, and the nodes at those ends."""

    def section(
        labels: Array, ends: list[Array], kv: list[Array], z: Array, near: Array, far: Any = 0, ratio: Any = 1
    ) -> Branches:
        return Branches(labels, ends[0], ends[1], *two_port(layout.base_mva, kv, z, near, far, ratio))

    def winding(table: pd.DataFrame, side: str) -> dict[str, Any]:
        z, near = (complex_of(table, *(f"{part}{side}_at_current_tap" for part in parts)) for parts in ("rx", "gb"))
        return {"z": z, "near": near, "ratio": phasor(table[f"rho{side}"], table[f"alpha{side}"])}

    def sides(table: pd.DataFrame) -> tuple[list[Array], list[Array]]:
        return [layout.nodes(table[f"bus{n}_id"]) for n in "12"], [
            layout.kv(table[f"voltage_level{n}_id"]) for n in "12"
        ]

    lines, two, three = map(layout.table, ("lines", "2_windings_transformers", "3_windings_transformers"))
    lines = lines.drop(layout.ties)
    series_and_shunts = complex_of(lines, "r", "x"), complex_of(lines, "g1", "b1"), complex_of(lines, "g2", "b2")
    parts = [
        equipment.described(section(layout.labels("line:", lines), *sides(lines), *series_and_shunts), lines, "12"),
        equipment.described(section(layout.labels("trafo:", two), *sides(two), **winding(two, "")), two, "12"),
    ]
    star = layout.internal(len(three))
    for side in "123":
        ends = [layout.nodes(three[f"bus{side}_id"]), star]
        kv = [layout.kv(three[f"voltage_level{side}_id"]), three.rated_u0.to_numpy(dtype=float)]
        leg = section(layout.labels("trafo3w:", three), ends, kv, **winding(three, side))
        parts.append(equipment.described(leg, three, [side]))
    # The two halves of a tie line meet at one node.
    halves = layout.connected("boundary_lines")
    paired = halves.paired.to_numpy(dtype=bool)
    meeting, points = pd.factorize(np.where(paired, halves.tie_line_id, halves.index))
    far = layout.internal(len(points))[meeting]
    level = layout.kv(halves.voltage_level_id)
    ends, kv = (
        [layout.nodes(halves.bus_id), far],
        [level, pd.Series(level).groupby(meeting).transform("first").to_numpy()],
    )
    half = section(layout.labels("line:", halves), ends, kv, complex_of(halves, "r", "x"), complex_of(halves, "g", "b"))
    parts.append(equipment.described(half, halves, [""]))
    branches = joined(parts)
    broken = dict.fromkeys(branches.label[~np.isfinite(branches.y_ff + branches.y_ft + branches.y_tt)].tolist())
    raise_together(name, [f"{label} has no impedance given" for label in broken])
    return branches, halves[~paired], far[~paired]
