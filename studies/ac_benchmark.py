"""Least losses by set points: through Pyomo, as vectors in CasADi, and by pandapower's OPF.

    python studies/ac_benchmark.py [CASE ...] [--sides SIDE ...] [--cap SECONDS] [--cpu]

Every measurement has a process of its own. The clock runs from a finished Problem or net, with the imports done, and
includes building the model. The default takes about two minutes.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from math import nan
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.models.full_ac.scope import binding_band
from pyomo_stress.physics.regulators import reactive_limits
from pyomo_stress.solvers.ipopt import FAST_ALGEBRA

CASES = ("case1354pegase", "case2869pegase")
OPTIONS = {"tol": 1e-8, "constr_viol_tol": 1e-7, "mu_strategy": "adaptive", **FAST_ALGEBRA}
AGREEMENT = 1e-4
Job = Callable[[], float]  # gives the losses in MW


def problem_of(case: str) -> ps.Problem:
    return ps.Problem(case, candidates=[], objective="losses", controls=["set_points"])


def whole_call(case: str) -> Job:
    """To the checked Dataset."""
    problem = problem_of(case)

    def job() -> float:
        plan = ps.solve(problem)
        return plan.losses_mw.item() if plan.secure_ac else nan

    return job


def plain_pyomo(case: str) -> Job:
    """The public model, built and solved as a user would."""
    problem = problem_of(case)

    def job() -> float:
        instance = ps.models.ac().create_instance(ps.models.data(problem))
        results = pyo.SolverFactory("ipopt_casadi").solve(instance, options=OPTIONS)
        return instance.losses.value * problem.grid.base_mva if pyo.check_optimal_termination(results) else nan

    return job


def vectors(case: str, *, expand: bool = False) -> Job:
    """Polar voltages, a vector operation for all entries of Ybus at once, and CasADi's own derivatives."""
    problem = problem_of(case)

    def job() -> float:
        grid, state = problem.grid, problem.states[0]
        y, size = grid.ybus.tocoo(), len(grid.nodes)
        v, theta = casadi.MX.sym("v", size), casadi.MX.sym("theta", size)
        near, far, entries = y.row.tolist(), y.col.tolist(), np.arange(y.nnz)
        by_node = casadi.DM(sparse.csc_matrix((np.ones(y.nnz), (y.row, entries))))
        both, angle = v[near] * v[far] * np.abs(y.data), theta[near] - theta[far] - np.angle(y.data)
        p, q = by_node @ (both * casadi.cos(angle)), by_node @ (both * casadi.sin(angle))
        free, start = np.where(grid.reference, np.inf, 0), np.angle(state.start)
        q_min, q_max = np.where(grid.regulated, reactive_limits(grid), 0)
        v_min, v_max = binding_band(problem, state, grid)
        turning = np.where(grid.reference, 0, np.inf)
        nlp = {
            "x": casadi.vertcat(v, theta),
            "f": casadi.sum1(p[np.flatnonzero(free).tolist()]),
            "g": casadi.vertcat(p, q),
        }
        options = {"ipopt": {**OPTIONS, "print_level": 0, "sb": "yes"}, "print_time": False, "expand": expand}
        solver = casadi.nlpsol("losses", "ipopt", nlp, options)
        found = solver(
            x0=np.append(np.abs(state.start), start),
            lbx=np.append(v_min, start - turning),
            ubx=np.append(v_max, start + turning),
            lbg=np.append(grid.injection.real - free, grid.injection.imag + q_min),
            ubg=np.append(grid.injection.real + free, grid.injection.imag + q_max),
        )
        return float(casadi.sum1(found["g"][:size])) * grid.base_mva if solver.stats()["success"] else nan

    return job


def pandapower_opf(case: str) -> Job:
    """On pandapower's copy of the case, with only the reference's active power free, and no ratings."""
    import pandapower as pp
    import pandapower.networks

    net = getattr(pandapower.networks, case)()
    net.gen["min_p_mw"] = net.gen["max_p_mw"] = net.gen.p_mw
    net.sgen["controllable"], net.ext_grid["controllable"] = False, True
    net.ext_grid[["min_p_mw", "min_q_mvar"]], net.ext_grid[["max_p_mw", "max_q_mvar"]] = -1e9, 1e9
    for table in (net.line, net.trafo):
        table.drop(columns="max_loading_percent", inplace=True)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", 1.0)

    def job() -> float:
        try:
            pp.runopp(net, init="pf", numba=False)
        except pp.OPFNotConverged:
            return nan
        return sum(net[f"res_{kind}"].p_mw.sum() for kind in ("ext_grid", "gen", "sgen")) - net.res_load.p_mw.sum()

    return job


SIDES: dict[str, Callable[[str], Job]] = {
    "casadi": vectors,
    "casadi-expanded": lambda case: vectors(case, expand=True),
    "pyomo": plain_pyomo,
    "solve": whole_call,
    "runopp": pandapower_opf,
}


def measured(side: str, case: str, cpu: bool) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    SIDES[side]("case14")()  # pays for the imports
    job, clock = SIDES[side](case), time.process_time if cpu else time.perf_counter
    started, losses = clock(), job()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return clock() - started, losses, peak


def measure(side: str, case: str, asked: Any) -> tuple[float, float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(measured, (side, case, asked.cpu)).get(asked.cap)
        except multiprocessing.TimeoutError:
            return asked.cap, nan, nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--cap", type=float, default=120, help="seconds for one measurement")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a machine that is busy")
    asked, rows, agree = parser.parse_args(), [], True
    for case in asked.cases:
        runs = {side: measure(side, case, asked) for side in asked.sides}
        baselines = [run for side, run in runs.items() if side.startswith("casadi") and np.isfinite(run[1])]
        fastest, expected, _ = min(baselines, default=(nan, nan, nan))
        for side, (seconds, losses, megabytes) in runs.items():
            agree &= side == "runopp" or not baselines or abs(losses / expected - 1) <= AGREEMENT
            figures = {"Seconds": f"{seconds:.2f}", "Times the faster CasADi": f"{seconds / fastest:.2f}"}
            answer = f"{losses:.3f}" if np.isfinite(losses) else "no answer"
            rows.append({"Case": case, "Side": side, **figures, "Losses (MW)": answer, "MB": f"{megabytes:.0f}"})
    print_table("Least losses by set points", rows)
    if not agree:
        raise SystemExit("The answers differ.")


if __name__ == "__main__":
    main()
