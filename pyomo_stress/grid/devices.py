"""A plan's devices in one state, as the writers of each format take them."""

from dataclasses import dataclass

import numpy as np

from pyomo_stress.grid.model import Array, Columns

SHUNT_KINDS = ("capacitor", "reactor")


@dataclass(frozen=True, eq=False)
class Devices(Columns):
    bus: Array  # labels
    kind: Array
    q_mvar: Array  # for a shunt, at 1 p.u.
    # How far a STATCOM that holds its voltage may move. For any other device both are its output.
    q_min_mvar: Array
    q_max_mvar: Array

    @property
    def is_shunt(self) -> Array:
        return np.isin(self.kind, SHUNT_KINDS)
