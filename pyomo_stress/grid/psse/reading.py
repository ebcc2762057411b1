"""From the bytes of a RAW or RAWX file to a Grid."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, counted
from pyomo_stress.files.text import CODE_PAGE_NOTE, decode
from pyomo_stress.grid.assembly import Ratings, doubted, finish, groups
from pyomo_stress.grid.model import Array, Grid
from pyomo_stress.grid.operating import start_from
from pyomo_stress.grid.psse.editing import MARK, raw_before_plan, rawx_before_plan
from pyomo_stress.grid.psse.network import build, switched_off
from pyomo_stress.grid.psse.operating import Equipment, at_operating_point
from pyomo_stress.grid.psse.raw import read_raw
from pyomo_stress.grid.psse.rawx import parse_json, read_rawx
from pyomo_stress.grid.psse.records import Case
from pyomo_stress.grid.saved import AGREED, SOLVED_AT_LIMITS, compare, doubt, is_solved_state, newton


@dataclass(frozen=True, eq=False)
class PsseFile(Ratings):
    """The user's own file, into which a plan is written."""

    content: bytes


def is_rawx(text: str) -> bool:
    return text[:1000].lstrip().startswith("{")


def read_case(text: str, where: str, *, before_plan: bool = False) -> Case:
    if is_rawx(text):
        document = parse_json(text, where)
        return read_rawx(rawx_before_plan(document, where) if before_plan else document, where)
    return read_raw(raw_before_plan(text) if before_plan else text, where)


def read_psse(content: bytes, where: str, name: str) -> Grid:
    text, guessed = decode(content, where)
    case = read_case(text, where)
    with np.errstate(all="ignore"):  # an overflow is reported by `finish`
        grid, equipment = build(case, name)
        planned = _with_plan(grid, equipment, read_case(text, where, before_plan=True)) if MARK in text else None
        grid = planned or at_operating_point(case, grid, equipment)
        notes = [*case.notes, *grid.notes, *([] if planned else _limit_note(grid, equipment.saved))]
    if guessed and not "".join(grid.buses.name).isascii():
        notes.append(CODE_PAGE_NOTE)
    source = PsseFile(dict(zip(case.numbers.tolist(), case.base_kv.tolist(), strict=True)), content)
    grid = replace(grid, notes=tuple(dict.fromkeys(notes)), source=source)
    grid = finish(grid, None if planned else equipment.saved, equipment.beside_generators)
    return replace(_started_at_solution(grid), switched_off=switched_off(case, grid))


def _started_at_solution(grid: Grid) -> Grid:
    """The start is in the fingerprint, and has always been the flow without limits, with the swing bus at 0 degrees."""
    start, island = grid.nodes.v_start, groups(grid.branches.from_node, grid.branches.to_node, len(grid.nodes))
    swings = np.flatnonzero(grid.reference)
    first = swings[np.unique(island[swings], return_index=True)[1]]
    angle = np.angle(start) - np.angle(start)[first[island]]
    magnitude = np.where(grid.regulated, grid.v_set, np.abs(start))
    # From a start at the set points Newton takes the steps that pypowsybl's did, and stops where that did.
    tolerance = 1e-10 * np.sqrt(len(start)) if np.allclose(magnitude, np.abs(start), rtol=0, atol=1e-9) else 1e-12
    with np.errstate(all="ignore"):
        voltage = newton(grid, magnitude * np.exp(1j * angle), grid.injection, grid.regulated, tolerance)
    return grid if voltage is None else start_from(grid, voltage)


def _limit_note(grid: Grid, saved: Array) -> list[str]:
    """PSS/E keeps generators within their limits unless told not to, and this package only when told to."""
    live = grid.energised()
    off = (np.abs(np.abs(saved) - grid.v_set) > AGREED)[live]
    if not off.any() or not is_solved_state(saved[live]) or not np.isfinite(grid.ybus.data).all():
        return []
    found = compare(grid.restricted(live), saved[live])
    count = int((off & found.at_limit).sum()) * found.agrees
    note = f"{SOLVED_AT_LIMITS} {counted(count, 'plant')} at a reactive limit, as under {Advice('q_limits', True)}."
    return [note] if count else []


def _with_plan(grid: Grid, equipment: Equipment, case: Case) -> Grid | None:
    """The grid of a file that a plan was written into, with its equipment held as the plan had it.

    The saved state is the one from before the plan, so the operating point is that of the ``case`` as it then was.
    None if the two no longer match.
    """
    try:
        before, former = build(case, grid.name)
    except InputError:
        return None
    same = [(a.branches.label, a.generators.label, a.buses.node) for a in (grid, before)]
    if not all(map(np.array_equal, *same)):
        return None
    held = at_operating_point(case, before, former)
    held, live = replace(held, notes=(*case.notes, *held.notes)), held.energised()
    if mismatch := doubt(held.restricted(live), former.saved[live], former.beside_generators):
        held = doubted(held, f"Before the plan: {mismatch}")
    kept = np.isin(grid.generators.label, held.generators.label)
    moved = (grid.generators.v_set != before.generators.v_set) | (equipment.sources.target != former.sources.target)

    def as_held(table: str, *columns: str) -> dict[str, Array]:
        now, then, after = (getattr(one, table) for one in (grid, before, held))
        return {name: getattr(now, name) - getattr(then, name) + getattr(after, name) for name in columns}

    return replace(
        held,
        nodes=replace(grid.nodes, v_start=held.nodes.v_start, **as_held("nodes", "fixed_injection")),
        buses=grid.buses,
        branches=replace(grid.branches, **as_held("branches", "y_ff", "y_ft", "y_tf", "y_tt")),
        generators=replace(
            held.generators, v_set=np.where(moved[kept], grid.generators.v_set[kept], held.generators.v_set)
        ),
        shunts=grid.shunts,
    )
