"""Hold what a Grid cannot describe at the case's operating point.

That is the state saved in the file if it solves the case, and otherwise the solution of a flow with reactive limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.errors import listing
from pyomo_stress.grid.assembly import buses_named, doubted, groups
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.grid.psse.records import Case
from pyomo_stress.grid.psse.responding import Responding, described
from pyomo_stress.grid.psse.sources import Sources
from pyomo_stress.grid.psse.transformers import magnetising_branches
from pyomo_stress.grid.regulation import Plants, regulated_flow
from pyomo_stress.grid.saved import AGREED, compare, completed, is_solved_state, rounding_error, unbalanced
from pyomo_stress.grid.start import aligned_with_shifts, level_across_stiff_branches

_MODEL_ERROR = 0.1  # of a converter's or machine's power: what its model may be off by, and the saved state put right
_JUMPER, _TOKEN = 1e-3, 1e-5  # p.u. of reactance. PSS/E's own threshold, THRSHZ, is 1e-4 unless its user raises it


@dataclass(frozen=True, eq=False)
class Equipment:
    sources: Sources  # in the order of the Grid's generators
    responding: list[Responding]
    saved: Array  # the file's voltage per node, NaN where it has none

    def generators_alone(self) -> "Equipment":
        return Equipment(self.sources.take(self.sources.is_generator), [], self.saved)

    @property
    def beside_generators(self) -> list[str]:
        others = self.sources.label[~self.sources.is_generator]
        return described(self.responding) + [f"STATCOMs and VSC converters ({listing(others)})"] * bool(len(others))


def at_operating_point(case: Case, grid: Grid, equipment: Equipment) -> Grid:
    is_solved = is_solved_state(equipment.saved[grid.energised()]) and np.isfinite(grid.ybus.data).all()
    if is_solved:
        grid = _with_magnetising_as_solved(case, _with_jumpers_as_solved(grid, equipment.saved), equipment.saved)
    point = _Point(grid, equipment)
    if not point.remote.any() and not equipment.beside_generators:
        return level_across_stiff_branches(point.held(grid.nodes.v_start))
    return (is_solved and (point.at_saved_state() or _solved_without(grid, equipment))) or point.by_own_flow()


def _with_jumpers_as_solved(grid: Grid, saved: Array) -> Grid:
    """PSS/E solves the ends of a jumper as one bus. Where the saved state shows that, it keeps a token reactance."""
    b, size = grid.branches, np.abs(grid.branches.y_ft)
    fused = (saved[b.from_node] == saved[b.to_node]) & np.char.startswith(b.label, "line:") & (b.y_ft.real == 0)
    fused &= (size > 0.999 / _JUMPER) & (size < 1 / _TOKEN)
    if not fused.any():
        return grid
    # Equal voltages leave the power that a jumper carries unbalanced. Those of an idle line prove nothing.
    lacking = unbalanced(grid, completed(grid, saved))
    lacking = np.where(grid.reference, 0, lacking.real) + 1j * np.where(grid.regulated, 0, lacking.imag)
    group = groups(b.from_node[fused], b.to_node[fused], len(saved))
    fused &= np.isin(group[b.from_node], group[np.abs(lacking) > rounding_error(grid)])
    more = -1j / _TOKEN + b.y_ft
    changes = {"y_ff": more, "y_ft": -more, "y_tf": -more, "y_tt": more}
    ports = {name: np.where(fused, getattr(b, name) + change, getattr(b, name)) for name, change in changes.items()}
    return replace(grid, branches=replace(b, **ports))


def _with_magnetising_as_solved(case: Case, grid: Grid, saved: Array) -> Grid:
    """The format puts it at the first bus. PowerWorld writes a line's charging there, half for each end."""
    b = grid.branches
    rows, admittance, first, second = magnetising_branches(case, b)
    if not len(rows):
        return grid
    near, far, voltage = b.from_node[rows], b.to_node[rows], completed(grid, saved)
    ends, lacking = np.setdiff1d([near, far], np.flatnonzero(grid.regulated)), unbalanced(grid, voltage)

    def imbalance(moved: Array) -> float:
        shunt = np.zeros(len(voltage), dtype=complex)
        np.add.at(shunt, np.concatenate([near, far]), moved.ravel())
        return float(np.abs(lacking + np.abs(voltage) ** 2 * shunt.conj())[ends].sum())

    # The part at each end: halves at the buses, halves behind the ratios, and all behind the first ratio.
    parts = (0.5 + 0 * first, 0.5 + 0 * second), (0.5 / first**2, 0.5 / second**2), (1 / first**2, 0 * second)
    moved = min((admittance * np.array([own - 1, other]) for own, other in parts), key=imbalance)
    if imbalance(moved) >= imbalance(0 * moved) / 5:  # the right place leaves only rounding
        return grid
    case.note("Magnetising admittances stand where the solved case has them, not at the first bus", b.label[rows])
    y_ff, y_tt = np.array(b.y_ff), np.array(b.y_tt)
    y_ff[rows] += moved[0]
    y_tt[rows] += moved[1]
    return replace(grid, branches=replace(b, y_ff=y_ff, y_tt=y_tt))


def _solved_without(grid: Grid, equipment: Equipment) -> Grid | None:
    """Programs that have no model of DC lines and FACTS devices pass their records on, and solve the rest."""
    if not equipment.beside_generators:
        return None
    rest = replace(grid, generators=grid.generators.take(equipment.sources.is_generator))
    solved = _Point(rest, equipment.generators_alone()).at_saved_state()
    return solved and doubted(
        solved,
        f"Left out {' and '.join(equipment.beside_generators)}: the file holds a solution in which they carry no "
        "power. To have them in, solve the case with them and save it again, or save it with a flat start.",
    )


class _Point:
    def __init__(self, grid: Grid, equipment: Equipment) -> None:
        self.grid, self.equipment, self.base = grid, equipment, grid.base_mva
        g, sources, live = grid.generators, equipment.sources, grid.energised()
        regulating = np.flatnonzero(~np.isnan(g.v_set))
        # PSS/E has one set point for a plant. The first source of each node speaks for it.
        nodes, first = np.unique(g.node[regulating], return_index=True)
        first, self.v_set = regulating[first], np.full(len(live), np.nan)
        self.v_set[nodes] = g.v_set[first]
        target = grid.buses.node[sources.target[first]]
        target = np.where(live[target] & ~grid.reference[target], target, nodes)
        _, leader, group = np.unique(target, return_index=True, return_inverse=True)
        plants = Plants(
            node=nodes,
            target=target,
            v_set=g.v_set[first][leader[group]],
            share=np.where(sources.share[first] > 0, sources.share[first], 100) / 100,
            q_min=grid.sum_by_node(np.where(np.isnan(g.v_set), 0, g.q_min))[nodes],
            q_max=grid.sum_by_node(np.where(np.isnan(g.v_set), 0, g.q_max))[nodes],
            limits_current=sources.limits_current[first],
        )
        self.plants = plants.take(live[nodes] & ~grid.reference[nodes])
        self.remote = self.plants.target != self.plants.node
        self.notes = []
        if len(disputed := np.unique(g.node[np.abs(g.v_set - self.v_set[g.node]) > 1e-9])):
            where = buses_named(grid.buses.label[grid.first_bus[disputed]])
            self.notes.append(f"Sources at {where} differ in set point: the first one's holds.")

    def responding(self, voltage: Array, magnitude: bool = False) -> Array:
        """The injection at each node, or the sum of the injections' sizes."""
        total, node = np.zeros(len(voltage), dtype=complex), self.grid.buses.node
        for part in self.equipment.responding:
            power = part.injection(voltage[node]) / self.base if part.injection else np.zeros(len(part.buses))
            np.add.at(total, node[part.buses], np.abs(power) if magnitude else power)
        return total

    def held(self, voltage: Array, terminals: Array | None = None) -> Grid:
        """The Grid at this operating point. ``terminals`` are the set points that stand in for remote regulation."""
        grid, g, sources, plants = self.grid, self.grid.generators, self.equipment.sources, self.plants
        v, v_set = np.abs(voltage), self.v_set.copy()
        if terminals is None:
            # A plant at a limit falls short of its target. Its terminal is to fall as far short of its own.
            short = plants.v_set - v[plants.target]
            terminals = v[plants.node] + np.where(np.abs(short) > AGREED, short, 0)
        v_set[plants.node[self.remote]] = terminals[self.remote]
        scale = np.where(sources.limits_current, v[g.node], 1)
        # What a DC line carries does not grow with the load, as a generator's power does.
        carried = np.where(sources.is_generator, 0, g.power.real)
        generators = replace(
            g,
            power=g.power - carried,
            v_set=np.where(np.isnan(g.v_set), np.nan, v_set[g.node]),
            q_min=g.q_min * scale,
            q_max=g.q_max * scale,
        )
        fixed = grid.nodes.fixed_injection + self.responding(voltage) + grid.sum_by_node(carried)
        nodes = replace(grid.nodes, fixed_injection=fixed)
        return replace(grid, nodes=nodes, generators=generators, notes=(*grid.notes, *self.notes))

    def at_saved_state(self) -> Grid | None:
        """None unless the saved state is the solution of the case."""
        saved = completed(self.grid, self.equipment.saved)
        grid = self.held(saved)
        lacking = unbalanced(grid, saved)
        lacking = np.where(grid.reference, 0, lacking.real) + 1j * np.where(grid.regulated, 0, lacking.imag)
        # The saved state knows better than our models what converters and machines draw, and what has no model.
        allowed = _MODEL_ERROR * self.responding(saved, magnitude=True).real
        for part in self.equipment.responding:
            allowed[grid.buses.node[part.buses]] += 0 if part.injection else np.inf
        fixed = grid.nodes.fixed_injection + np.where(np.abs(lacking) < allowed, lacking, 0)
        grid = replace(grid, nodes=replace(grid.nodes, fixed_injection=fixed))
        live = grid.energised()
        if not np.isfinite(fixed).all():
            return None
        agrees = compare(grid.restricted(live), self.equipment.saved[live]).agrees
        return self.noted(grid, "the operating point saved in the file") if agrees else None

    def by_own_flow(self) -> Grid:
        grid, plants = self.grid, self.plants
        live, start = grid.energised(), np.array(grid.nodes.v_start)
        if np.isfinite(grid.ybus.data).all():
            start[live] = level_across_stiff_branches(aligned_with_shifts(grid.restricted(live))).nodes.v_start
        unlimited = regulated_flow(grid, plants, self.responding, start, limited=False)
        found = regulated_flow(grid, plants, self.responding, unlimited[0], limited=True) if unlimited else None
        if unlimited is None:
            failure = "No power flow was found with the equipment that is held, so its operating point is a guess."
            return doubted(self.noted(self.held(start, plants.v_set), "the file's voltages"), failure)
        voltage, side = found or unlimited
        # A plant at a limit gets the terminal voltage that it would take without limits, so that both flows are right.
        v, free = np.abs(voltage), np.abs(unlimited[0][plants.node])
        beyond = np.where(side * (free - v[plants.node]) > 0, free, v[plants.node] + side * AGREED)
        held = self.noted(self.held(voltage, beyond), "the operating point of the case's power flow")
        if unknown := " and ".join(described([part for part in self.equipment.responding if not part.injection])):
            held = doubted(held, f"Left out {unknown}: there is no model of them, and the file holds no solution.")
        return replace(held, nodes=replace(held.nodes, v_start=voltage))

    def noted(self, grid: Grid, point: str) -> Grid:
        held = described(self.equipment.responding)
        g = grid.generators
        if (remote := np.isin(g.node, self.plants.node[self.remote]) & ~np.isnan(g.v_set)).any():
            held.append(f"the terminal voltage of generators that regulate another bus ({listing(g.label[remote])})")
        note = f"Held at {point}: {'; '.join(held)}."
        return replace(grid, notes=(*grid.notes, note)) if held else grid
