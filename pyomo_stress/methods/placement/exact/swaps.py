"""A local search for sites that meet every cut within an allowance."""

from __future__ import annotations

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.methods.placement.slack import COVERED
from pyomo_stress.solvers.run import Run

_DROPS_TRIED = 5  # per step
_STAYS_IN, _STAYS_OUT = 3, 5  # steps
_MEMORY = 0.97  # of a cut's weight, per step


def by_swaps(shares: Array, prices: Array, start: Array, steps: int, run: Run) -> Array | None:
    """Make the exchange that leaves least unmet, and weigh what stays unmet more. Prices are parts of 1."""
    luck = np.random.default_rng([len(shares), steps])  # seeded, so that answers repeat
    chosen, weight, rough = start | (prices == 0), np.ones(len(shares), np.float32), shares.astype(np.float32)
    moved_at = np.full(len(prices), -_STAYS_OUT)
    per_price = 1 / np.where(prices > 0, prices, np.inf)
    for step in range(steps):
        while prices @ chosen > 1:
            held = np.flatnonzero(chosen & (prices > 0))
            loss = weight @ _needs_without(shares, chosen, held) - weight @ _needs(shares, chosen)
            site = held[np.where(moved_at[held] == step - 1, np.inf, loss / prices[held]).argmin()]
            chosen[site], moved_at[site] = False, step
        need = _needs(shares, chosen)
        if not (unmet := need > 1 - COVERED).any():
            return chosen
        if not run.remaining:
            break
        weight = _MEMORY * weight + unmet
        free = ~chosen & (prices <= 1) & (step - moved_at >= _STAYS_OUT)
        if not free.any():
            continue
        spare = 1 - prices @ chosen
        settled = step - moved_at > luck.integers(_STAYS_IN)  # a fixed wait would cycle among few devices
        held = luck.permutation(np.flatnonzero(chosen & (prices > 0) & settled))[:_DROPS_TRIED]
        exchanges: list[tuple[int | None, Array]] = list(
            zip(held.tolist(), _needs_without(shares, chosen, held).T, strict=True)
        )
        if not exchanges or prices[free].min() <= spare:
            exchanges.append((None, need))
        moves = []
        for dropped, left in exchanges:
            cuts, money = np.flatnonzero(left), spare + (0 if dropped is None else prices[dropped])
            gain = weight[cuts] @ np.minimum(rough[cuts], left[cuts, None].astype(np.float32))
            # A site that costs more than is freed will push others out, so only a part of its gain counts.
            gain = np.where(free, gain * np.clip(money * per_price, 1e-6, 1), -1)
            moves.append((weight @ left - gain.max(), dropped, int(gain.argmax())))
        _, dropped, added = min(moves, key=lambda move: move[0])
        chosen[added], moved_at[added] = True, step
        if dropped is not None:
            chosen[dropped], moved_at[dropped] = False, step
    return None


def _needs(shares: Array, chosen: Array) -> Array:
    return np.maximum(1 - shares[:, chosen].sum(axis=1), 0)


def _needs_without(shares: Array, chosen: Array, each: Array) -> Array:
    return np.maximum(1 - shares[:, chosen].sum(axis=1, keepdims=True) + shares[:, each], 0)
