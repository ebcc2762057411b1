"""How much more capacity at each candidate would hold the band."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pyomo_stress.advice import Advice
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.diagnosis.cures import Cure
from pyomo_stress.models.components import by_key
from pyomo_stress.models.decoupled.elastic import least_capacity
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System
from pyomo_stress.solvers.plugin import start_at
from pyomo_stress.solvers.run import Run

_PADDING = (0, 0.05, 0.5)  # of the capacity, from trial to trial


def ways(kind: Array) -> tuple[Array, Array]:
    """Whether each device absorbs, and whether it supplies."""
    return 1 * (kind != "capacitor"), 1 * (kind != "reactor")


def least_extra(systems: Iterable[System], run: Run, *, nonlinear: bool = False) -> float:
    """In per unit, with every bank continuous. Infinite if none is enough, and NaN if the time ran out."""
    extra = 0.0
    for system in systems:
        absorbs, supplies = ways(system.sites.kind[system.injections.site])
        directions = by_key(system.injections.row.tolist(), absorbs=absorbs, supplies=supplies)
        instance = instance_of(least_capacity, system, directions, nonlinear=nonlinear)
        start_at(instance.x, np.clip(0, system.rows.x_min, system.rows.x_max))
        if not run.remaining or not run.solve(instance).has_point:
            return math.inf if run.remaining else math.nan
        extra = max(extra, instance.extra.value or 0.0)
    return extra


def more_capacity(problem: Problem, extra: float) -> Iterator[Cure]:
    """Larger devices, and then continuous ones in place of banks, whose steps may jump over the band."""
    sites, base = problem.sites, problem.grid.base_mva
    if not math.isfinite(extra) or not len(sites):
        return
    for stepless in (False, True) if sites.step.any() else (False,):
        steps = sites.step * (not stepless) * base
        for padding in _PADDING:
            more = (extra + padding * (sites.largest_capacity + extra)) * base
            more = math.ceil(more / steps.max() - 1e-9) * steps.max() if steps.any() else more
            if more > 0 or stepless:
                yield from _larger(problem, more, steps, stepless)


def _larger(problem: Problem, more: float, steps: Array, stepless: bool) -> Iterator[Cure]:
    """By the argument where that may set every range, and else by a table of the candidates."""
    sites, base = problem.sites, problem.grid.base_mva
    (absorbs, supplies), now = ways(sites.kind), sites.largest_capacity * base
    q_min, q_max = sites.q_min * base, sites.q_max * base
    if np.allclose(q_min, -absorbs * now) and np.allclose(q_max, supplies * now):
        size = Advice("capacity_mvar", float(f"{now + more if steps.any() else rounded_up(now + more):.10g}"))
        cure = Cure(f"{size} in place of {now:.4g}", (size,))
        yield cure.and_also([Advice("step_mvar", None)] * stepless)
    more = more if steps.any() or not more else rounded_up(more)
    table = {
        "bus": sites.label,
        "kind": sites.kind,
        "q_min_mvar": q_min - absorbs * more,
        "q_max_mvar": q_max + supplies * more,
        "step_mvar": steps,
        "existing": sites.existing,
        "fixed_cost": sites.fixed_cost,
        "cost_per_mvar": sites.unit_cost / base,
    }
    words = [f"{more:g} MVAr more at each candidate, each way that its device works"] if more else []
    words += ["continuous devices in place of the banks"] * stepless
    yield Cure(", and ".join(words), (Advice("candidates", pd.DataFrame(table)),))


def rounded_up(value: float, digits: int = 4) -> float:
    unit = 10.0 ** (math.floor(math.log10(max(value, 1e-12))) + 1 - digits)
    return math.ceil(value / unit * (1 + 1e-7)) * unit
