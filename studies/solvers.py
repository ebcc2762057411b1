"""Solver against solver, and SCIP's global bound against our certificate. Run with: python studies/solvers.py

Needs the extra `scip`.
"""

import math
import time
import warnings
from typing import Any

import numpy as np
import pyomo.environ as pyo
from showing import picture, print_table

import pyomo_stress as ps
from pyomo_stress.results.plots.style import COLOURS

SCIP = "pyscipopt"
TIME_LIMIT = 20  # seconds for each solve
DEVICES = 4
CONTESTS = {
    "linear": (("case30", "case118", "case1354pegase"), ("highs", "ipopt", SCIP)),
    "nonconvex": (("case14", "case30", "case118"), ("ipopt", SCIP)),
    "milp": (("case30", "case118"), ("highs", SCIP)),
    "exact": (("case30", "case118"), ("highs", SCIP)),
}
SOLVERS = ("highs", "ipopt", SCIP)
CROSS_CHECKS = [(case, factor) for case in ("case9", "case14", "case30", "case39") for factor in (1.0, 1.5)]
BAND = 0.1
FEASIBILITY = 1e-9  # SCIP's; its default would let it undercut the true optimum visibly


def timed(problem: ps.Problem, method: str, solver: str) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        if method in ("linear", "nonconvex"):
            plan = ps.solve(problem, method, solver, time_limit=TIME_LIMIT)
        else:
            plan = ps.place(problem, DEVICES, method, solver, time_limit=TIME_LIMIT)
        stress, status = plan.stress.item(), plan.status.item()
    except ps.SolverError:
        stress, status = math.nan, "failed"
    return {"stress": stress, "status": status, "seconds": time.perf_counter() - started}


def contests() -> None:
    for solver in SOLVERS:  # so that no timing includes loading a solver
        ps.solve(ps.Problem("case9"), solver=solver)
    runs = {}
    for method, (cases, solvers) in CONTESTS.items():
        for case in cases:
            problem = ps.Problem(case, band=BAND)
            runs[method, case] = {solver: timed(problem, method, solver) for solver in solvers}
    print_table("Seconds for the whole call", (contest_row(*key, by_solver) for key, by_solver in runs.items()))
    with picture("solvers", (8, 5.5)) as ax:
        for number, solver in enumerate(SOLVERS):
            seconds = [by_solver[solver]["seconds"] if solver in by_solver else math.nan for by_solver in runs.values()]
            ax.barh(np.arange(len(runs)) + (number - 1) * 0.27, seconds, 0.25, color=COLOURS[number], label=solver)
        ax.set_yticks(range(len(runs)), [", ".join(key) for key in runs])
        ax.set(xscale="log", xlabel="Time for the whole call (s)", title="Solver against solver")
        ax.invert_yaxis()
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def contest_row(method: str, case: str, by_solver: dict[str, dict[str, Any]]) -> dict[str, str]:
    stresses = [run["stress"] for run in by_solver.values()]
    cells = {
        solver: f"{run['seconds']:.2f}" + ("" if run["status"] == "optimal" else f" ({run['status']})")
        for solver, run in by_solver.items()
    }
    return {
        "Method": method,
        "Case": case,
        "Stress": f"{np.nanmin(stresses):.6f}",
        "Relative spread": f"{np.nanmax(stresses) / np.nanmin(stresses) - 1:.0e}",
        **{solver: cells.get(solver, "") for solver in SOLVERS},
    }


def by_scip(problem: ps.Problem) -> tuple[float, float]:
    """SCIP's global bound and its best point, on the public model through plain Pyomo: none of our methods."""
    instance = ps.models.nonconvex().create_instance(ps.models.data(problem))
    options = {"numerics/feastol": FEASIBILITY, "limits/gap": 1e-6, "limits/time": TIME_LIMIT}
    found = pyo.SolverFactory("scip_direct").solve(instance, options=options, load_solutions=False)
    return found.problem.lower_bound, found.problem.upper_bound


def cross_check() -> bool:
    """Neither side's bound may lie above the other side's point."""
    rows, all_agree = [], True
    for case, factor in CROSS_CHECKS:
        problem = ps.Problem(ps.load_grid(case).scaled(factor), band=BAND)
        plan = ps.solve(problem, "nonconvex")
        ours, (bound, point) = (plan.lower_bound.item(), plan.stress.item()), by_scip(problem)
        agree = max(ours[0] - point, bound - ours[1]) <= 10 * FEASIBILITY
        all_agree &= agree
        figures = zip(("Our bound", "Our stress", "SCIP's bound", "SCIP's stress"), (*ours, bound, point), strict=True)
        shown = {name: f"{value:.8f}" for name, value in figures}
        rows.append({"Case": case, "Load factor": factor, **shown, "Consistent": "yes" if agree else "NO"})
    print_table("The certificate against SCIP's spatial branch and bound", rows)
    return all_agree


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)  # the comparison is on the models, whatever the AC check says
    contests()
    if not cross_check():
        raise SystemExit("SCIP contradicts the certificate.")
