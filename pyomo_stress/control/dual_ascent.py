"""The paper's controller: projected gradient ascent on the dual of the smooth problem, with one step size ρ.

x  = argmin f(x) + (λ + Q_critᵀ μ)ᵀ x      after the first round, which carries μ
q  = −Q_crit x − Q_L                        after the second, which carries x
λ± = [λ± + ρ (how far x is beyond its limit)]⁺,   λ = λ₊ − λ₋
μ± = [μ± + ρ (how far q is beyond its limit)]⁺,   μ = μ₋ − μ₊
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_stress.control.cost import Cost
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import Law
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.grid.model import Array

_POWER_STEPS = 50


class DualAscent(Law):
    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        super().__init__(knowledge, tuning)
        self.multipliers = np.zeros((4, knowledge.size))  # of x_max, x_min, q_max and q_min
        self.told = np.zeros((2, knowledge.size))  # μ and x − origin, as the neighbours hear them
        self.heard = np.zeros((2, len(knowledge.links)))
        self.first_round = True

    def send(self) -> Array:
        return self.told[:, self.knowledge.links.agent]

    def receive(self, messages: Array, arrived: Array) -> None:
        np.copyto(self.heard, messages, where=arrived)
        if self.first_round:
            self._minimise()
        else:
            self._ascend()
        self.first_round = not self.first_round

    def _minimise(self) -> None:
        own, links = self.knowledge.own, self.knowledge.links
        by_flow = own.diagonal * self.told[0] + self.knowledge.total(links.in_column * self.heard[0])
        slope = self.multipliers[1] - self.multipliers[0] - by_flow
        # A node without a cost has no minimiser. It takes a proximal step and reports twice that, as in Chambolle
        # and Pock's method, which keeps the guarantee.
        step = np.where(self.watched, 0, slope / self.cost.least_curvature)
        self.x = np.where(self.watched, own.centre + self.cost.at_slope(slope), self.x + step)
        self.told[1] = self.x + step - self.origin

    def _ascend(self) -> None:
        own, links, x = self.knowledge.own, self.knowledge.links, self.told[1]
        q = self.request = -own.diagonal * x - self.knowledge.total(links.in_row * self.heard[1]) - self.q_load
        x = x + self.origin
        beyond = np.array([x - self.x_max, self.x_min - x, q - own.q_max, own.q_min - q])
        self.multipliers = np.maximum(self.multipliers + self.tuning.step_size * beyond, 0)
        self.told[0] = self.multipliers[3] - self.multipliers[2]


def safe_step_size(q_crit: sp.csr_matrix, watched: Array, cost: Cost) -> float:
    """Just under 2 / L, where L = 2 (1 + ‖Q_crit‖²) / min f″ bounds how fast the dual's gradient changes.

    The columns of nodes without a cost count twice, for their doubled step.
    """
    size = abs(q_crit)
    square = size @ sp.diags(np.where(watched, 1.0, 2.0)) @ size.T + sp.identity(len(watched))
    # For any positive vector the largest ratio bounds the eigenvalue from above. The power method tightens it.
    vector = np.ones(len(watched))
    for _ in range(_POWER_STEPS):
        vector = square @ vector
        vector = np.maximum(vector / vector.max(), 1e-100)
    return 0.99 * cost.least_curvature / float((square @ vector / vector).max())
