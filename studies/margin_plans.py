"""Placement for the load margin: against reference plans, the plans for stress and enumeration, and on large grids.

python studies/margin_plans.py [reference] [bought] [enumeration] [outages] [large] [--only TEXT]
"""

import argparse
import csv
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.methods.dispatch.ac.point import Claim
from pyomo_stress.methods.dispatch.ac.program import Program
from pyomo_stress.methods.dispatch.ac.solver import start_nlp
from pyomo_stress.methods.dispatch.ac.stages import PENALTIES
from pyomo_stress.methods.dispatch.ac.task import Task

Rows = Iterator[dict[str, Any]]

DATA = Path(__file__).parent.parent / "tests" / "data"
BOUGHT = {
    **{"case14": 0.1, "case24_ieee_rts": 0.1, "case30": 0.05, "case33bw": 0.1, "case39": 0.1, "case57": 0.1},
    **{
        "case69": 0.1,
        "case89pegase": 0.1,
        "case118": 0.1,
        "case_ACTIVSg200": 0.1,
        "case300": 0.2,
        "case1354pegase": 0.2,
    },
}
ENUMERATED = [
    *(("case9", 3, {}), ("case14", 3, {}), ("case14", 2, {"q_limits": True}), ("case24_ieee_rts", 3, {"band": 0.05})),
    *(("case30", 2, {"band": 0.05}), ("case30", 2, {"q_limits": True}), ("case_ieee30", 2, {"kind": "capacitor"})),
    ("case30", 3, {"band": 0.05, "capacity_mvar": 60}),
]
LARGE = {
    "case2869pegase": ("case2869pegase", {"band": 0.2}, 10, 90),
    "case9241pegase": ("case9241pegase", {"band": 0.3}, 20, 240),
    "case1354pegase, N-1": ("case1354pegase", {"band": 0.2, "contingencies": "branches"}, 10, 600),
}


def figure(value: Any, digits: int = 4) -> str:
    return "none" if np.isnan(value := float(value)) else f"{value:.{digits}f}"


def reference(only: str) -> Rows:
    lines = [line for line in (DATA / "margin_plans.csv").read_text().splitlines() if not line.startswith("#")]
    for row in (row for row in csv.DictReader(lines) if only in row["case"]):
        q_limits, before, best = row["q_limits"] == "1", float(row["before"]), float(row["best_found"])
        problem = ps.Problem(row["case"], band=float(row["band"]), objective="margin", q_limits=q_limits)
        plan = ps.place(problem, int(row["devices"]), time_limit=45)
        if not plan.secure_ac or abs(ps.margin(problem, plan).max_load_factor - plan.max_load_factor) > 1e-3:
            raise SystemExit(f"{row['case']}: {plan.message.item()}")
        yield {
            "Case": row["case"],
            "Generator limits": "yes" if q_limits else "no",
            "Before": figure(before),
            "Reference": figure(best),
            "Ours": figure(plan.max_load_factor),
            "Of the reference's gain": f"{(plan.max_load_factor.item() - before) / (best - before):.1%}",
            "Bound": figure(plan.load_factor_bound),
            "Seconds": figure(plan.solve_seconds, 0),
        }


def bought(only: str) -> Rows:
    for case, band in ((case, band) for case, band in BOUGHT.items() if only in case):
        problem = ps.Problem(case, band=band, objective="margin")
        result = ps.frontier(problem, [5], ["reweighted", "exact", "ac"], time_limit=60).squeeze("devices")
        before, factors = result.max_load_factor_before.max().item(), result.max_load_factor.values
        yield {
            "Case": case,
            "Band": band,
            "Before": figure(before, 3),
            **{
                name: figure(factor, 3) for name, factor in zip(("Reweighted", "Exact", "Margin"), factors, strict=True)
            },
            "Bound": figure(result.load_factor_bound.values[-1], 3),
            "Exact's share of the gain": f"{(factors[1] - before) / (factors[2] - before):.0%}",
        }


def best_by_enumeration(problem: ps.Problem, devices: int) -> float:
    """Every set of sites is solved on one instance, and followed to its nose."""
    task, run, count = Task(problem), start_nlp(None, None, 1e-4, None), len(problem.sites)
    idle = task.verify(0, Claim(np.zeros(count), np.empty(0), np.zeros(count)))
    program, best = Program(task, [task.flows(idle)], np.ones(count, dtype=bool), run), 0.0
    for chosen in combinations(range(count), devices):
        box = program.box(np.where(np.isin(np.arange(count), chosen), np.inf, 0))
        if (found := program.solve({"margin": 1.0, **PENALTIES}, box, run)) and -found.terms["margin"] > best:
            point = task.verify(0, program.claims(found)[0])
            best = max(best, point.load_factor) if point.meets_limits else best
    return best


def enumeration(only: str) -> Rows:
    for case, most, more in (one for one in ENUMERATED if only in one[0]):
        problem = ps.Problem(case, **{"band": 0.1, "objective": "margin"} | more)
        for devices in range(1, most + 1):
            plan, best = ps.place(problem, devices), best_by_enumeration(problem, devices)
            if plan.load_factor_bound < best - 1e-5:
                raise SystemExit(f"{case} with {devices}: the bound is below a plan's {best}.")
            figures = {"Enumerated": best, "Ours": plan.max_load_factor, "Bound": plan.load_factor_bound}
            yield {"Case": f"{case} {more or ''}", "Devices": devices, **{k: figure(v, 5) for k, v in figures.items()}}


def outages(only: str) -> Rows:
    for case, factor, q_limits in (one for one in (("case57", 1.05, False), ("case30", 2.0, True)) if only in one[0]):
        states = ps.Problem(case, contingencies="branches").states
        unbroken = [str(state.outage) for state in states if state.outage and (state.bus_node >= 0).all()]
        problem = ps.Problem(
            case, band=0.1, capacity_mvar=15, contingencies=unbroken, min_load_factor=factor, q_limits=q_limits
        )
        plan = ps.place(problem)
        yield {"Case": case, "Outages": len(unbroken), "Required": factor, **outcome(plan)}


def outcome(plan: Any) -> dict[str, Any]:
    """An outage that no plan saves makes the plan insecure, and is left out of the load factors, as of the bound."""
    before, after = plan.max_load_factor_before, plan.max_load_factor
    if "planned" in plan:
        before, after = (plan[f"state_load_factor{of}"][plan.planned].min(skipna=False) for of in ("_before", ""))
    return {
        "Devices": plan.n_devices.item(),
        "Before": figure(before),
        "With the plan": figure(after),
        "Secure": "yes" if plan.secure_ac else "no",
        "Seconds": figure(plan.solve_seconds, 0),
    }


def measured(name: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    case, more, devices, seconds = LARGE[name]
    plan = ps.place(ps.Problem(case, objective="margin", **more), devices, time_limit=seconds)
    print(plan.message.item(), file=sys.stderr)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {
        "Case": name,
        **outcome(plan),
        "Limit": seconds,
        "Bound": figure(plan.load_factor_bound),
        "Peak MB": f"{peak:.0f}",
    }


def large(only: str) -> Rows:
    for name in (name for name in LARGE if only in name):
        # A process of its own shows its peak memory. One from a pool would keep to a single core.
        code = f"import json, margin_plans; print(json.dumps(margin_plans.measured({name!r})))"
        yield json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (reference, bought, enumeration, outages, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--only", default="", help="cases whose name holds this text")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for title in given.sections:
        started = time.perf_counter()
        print_table(title, sections[title](given.only))
        print(f"\n{time.perf_counter() - started:.0f} s", flush=True)
