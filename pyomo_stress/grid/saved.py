"""Compare a Grid with the solved state that its file carries, which is the check on every reader."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import listing
from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array, Grid

AGREED = 1e-3  # p.u.; other programs stop at a mismatch of 0.1 MW or so
_AGREED_WITH_PRINTOUT = 0.02  # for voltages of three decimals, whose other data were rounded too
_NAMED = 3
SOLVED_AT_LIMITS = "It was solved with"  # how a note starts that bears on no result


@dataclass(frozen=True, eq=False)
class Comparison:
    saved: Array  # complex, per node
    flow: Array | None  # the Grid's own solution from there, if it has one
    imbalance: Array  # what the saved state leaves unbalanced, beyond its rounding
    off_set_point: Array  # regulated nodes whose saved voltage is another, though they are at no limit
    at_limit: Array  # those that are at one

    @property
    def difference(self) -> float:
        return np.inf if self.flow is None else float(np.abs(np.abs(self.flow) - np.abs(self.saved)).max())

    @property
    def agrees(self) -> bool:
        return self.difference <= AGREED


def is_solved_state(saved: Array, decimals: int = 4) -> bool:
    """Whether voltages look like a solution to so many decimals, and not like a flat, a DC or a rounded start."""
    known = saved[np.isfinite(saved) & (saved != 0)]
    if len(known) < 2 or np.ptp(np.angle(known / known[0])) < 1e-9:
        return False
    magnitude = np.abs(known)
    return bool((np.abs(magnitude - magnitude.round(decimals - 1)) > 1e-7).mean() > 0.2)


def completed(grid: Grid, saved: Array) -> Array:
    """The saved state, with the voltages that it implies at nodes where the file has none, such as star points."""
    from scipy.sparse.linalg import splu

    unknown = ~np.isfinite(saved) | (saved == 0)
    voltage = np.where(unknown, 0, saved).astype(complex)
    if (passive := unknown & grid.energised()).any():
        rows = grid.ybus.tocsr()[passive]
        try:
            voltage[passive] = splu(rows[:, passive].tocsc()).solve(-(rows @ voltage))
        except RuntimeError:  # reactances that cancel
            voltage[passive] = 0
    return np.where(voltage == 0, 1, voltage)


def unbalanced(grid: Grid, voltage: Array) -> Array:
    """The power that each node lacks for ``voltage`` to be a solution, its regulating sources' output included."""
    return voltage * np.conj(grid.ybus @ voltage) - grid.injection


def rounding_error(grid: Grid) -> Array:
    """The imbalance that five decimals of voltage and another program's tolerance leave at each node."""
    return 2e-3 + 2e-5 * np.abs(grid.ybus.diagonal())


def compare(grid: Grid, saved: Array) -> Comparison:
    """Solve an energised grid from its saved state, with the sources that are at a reactive limit there kept at it."""
    voltage, g = completed(grid, saved), grid.generators
    lacking, error = unbalanced(grid, voltage), rounding_error(grid)
    low, high = (grid.sum_by_node(np.where(np.isnan(g.v_set), 0, limit)) for limit in (g.q_min, g.q_max))
    above = np.nan_to_num(np.abs(voltage) - grid.v_set)
    limit = np.where(above < 0, high, low)
    reached = np.sign(above) * (limit - lacking.imag) > -5 * error
    at_limit = (np.abs(above) > 1e-5) & reached & ~grid.reference
    holding, output = grid.regulated & ~at_limit, 1j * np.where(at_limit, limit, 0)
    imbalance = np.where(grid.reference, 0, lacking.real) + 1j * np.where(holding, 0, (lacking - output).imag)
    imbalance[np.abs(imbalance) < error] = 0
    start = np.where(holding, grid.v_set * np.exp(1j * np.angle(voltage)), voltage)
    flow = newton(grid, start, grid.injection + output, holding)
    if flow is not None:
        voltage = np.where(np.isfinite(saved) & (saved != 0), voltage, flow)
    return Comparison(voltage, flow, imbalance, holding & (np.abs(above) > AGREED / 2), at_limit)


def newton(grid: Grid, start: Array, injection: Array, holding: Array, tolerance: float = 1e-6) -> Array | None:
    """The voltages of an energised grid, in which the nodes in ``holding`` keep the magnitude that they start with."""
    from lightsim2grid.algorithm import NRSing_KLU  # which brings pandas, and most reading needs neither

    if grid.reference.all():
        return start
    reference, pv, pq = (
        np.flatnonzero(nodes).astype(np.int32) for nodes in (grid.reference, holding & ~grid.reference, ~holding)
    )
    solver, weights = NRSing_KLU(), grid.reference / len(reference)
    tolerance = max(tolerance, 1e-14 * np.abs(grid.ybus.data).max(initial=0))
    solved = solver.compute_pf(grid.ybus, start, injection, reference, weights, pv, pq, 12, tolerance)
    return np.array(solver.get_V()) if solved else None


def doubt(grid: Grid, saved: Array, causes: Sequence[str]) -> str | None:
    """If ``saved`` is a solved state that the grid does not give back, the worst buses and the likely cause."""
    if not is_solved_state(saved, decimals=3):
        return None
    found = compare(grid, saved)
    if found.difference <= (AGREED if is_solved_state(saved) else _AGREED_WITH_PRINTOUT):
        return None
    if found.flow is None:
        what = "The power flow does not converge from the solved state saved in the file."
    else:
        ours, theirs = np.abs(found.flow), np.abs(found.saved)
        worst = (
            f"{label} ({ours[node]:.4f} against {theirs[node]:.4f} saved)"
            for label, node in _worst(grid, np.where(np.abs(ours - theirs) > AGREED, ours - theirs, 0))
        )
        what = (
            f"The power flow differs from the voltages saved in the file by up to {found.difference:.4f} p.u., "
            f"most at bus {listing(worst)}."
        )
    reasons = []
    if off := _worst(grid, np.where(found.off_set_point, np.abs(found.saved) - grid.v_set, 0)):
        reasons.append(f"the set point at bus {listing(label for label, _ in off)} is not the saved voltage")
    if lacking := _worst(grid, found.imbalance):
        power = found.imbalance * grid.base_mva
        where = listing(
            f"{label} ({power[node].real:z.1f} MW, {power[node].imag:z.1f} MVAr)" for label, node in lacking
        )
        reasons.append(f"the saved state needs more or less injection at bus {where}")
    likely = " or ".join([*causes, "data that were changed after the case was solved"])
    return f"{what} Likely cause: {likely}{''.join(f'; {reason}' for reason in reasons)}."


def _worst(grid: Grid, size: Array) -> list[tuple[str, int]]:
    size = np.where(grid.first_bus >= 0, np.abs(size), 0)
    nodes = np.argsort(-size, kind="stable")[:_NAMED]
    return [(plain(grid.buses.label[grid.first_bus[node]]), node) for node in nodes.tolist() if size[node] > 0]
