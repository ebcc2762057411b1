"""What ``benchmark.py`` times: the product's calls and the baselines. Each returns the figures to be compared.

Run as a script, it does the one job in a file and leaves the figures there. It must also work on the earlier package.
"""

import pickle
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.optimize import linprog

import pyomo_stress as ps

Figures = dict[str, Any]


def _figures(result: Any) -> Figures:
    return {"value": 4 * result.stress.item(), "gap": result.gap.item(), "proven": result.status.item() == "optimal"}


def place(problem: ps.Problem, **arguments: Any) -> Figures:
    try:
        return _figures(ps.place(problem, **arguments))
    except ps.InfeasibleError:
        return {"value": np.inf, "gap": 0.0, "proven": True}
    except ps.SolverError:
        return {"value": np.inf, "gap": 1.0, "proven": False}


def solve(problem: ps.Problem, method: str = "linear") -> Figures:
    return _figures(ps.solve(problem, method))


def frontier(problem: ps.Problem, most: int, time_limit: float | None) -> Figures:
    result = ps.frontier(problem, range(1, most + 1), ["exact"], time_limit=time_limit).squeeze("method")
    return {
        "value": 4 * result.stress.values,
        "gap": result.gap.max().item(),
        "proven": result.status.values == "optimal",
    }


def separate_milps(problem: ps.Problem, most: int, time_limit: float) -> Figures:
    each = [place(problem, devices=count, method="milp", time_limit=time_limit) for count in range(1, most + 1)]
    figures = {name: np.array([one[name] for one in each]) for name in each[0]}
    return figures | {"gap": figures["gap"].max()}


def dense_cvxpy(problem: ps.Problem) -> Figures:
    """The paper's form, with the inverse of Q_crit written out, on CVXPY's default solver."""
    import cvxpy as cp

    started, (system,) = time.perf_counter(), problem.systems()
    inverse, q = np.linalg.inv(system.q_crit.toarray()), cp.Variable(len(system.rows))
    x, rows, sites = -inverse @ (system.rows.q_load + q), system.rows, system.injections
    limits = [x >= rows.x_min, x <= rows.x_max, q >= system.spread(sites.q_min), q <= system.spread(sites.q_max)]
    value = cp.Problem(cp.Minimize(cp.norm_inf(x)), limits).solve()
    return {"value": value, "gap": 0.0, "proven": True, "seconds": time.perf_counter() - started}


def cold_linprog(problem: ps.Problem) -> Figures:
    """min Δ alone: no least MVAr and no AC check."""
    (system,) = problem.systems()
    rows, sites, size, count = system.rows, system.injections, len(system.rows), len(system.injections)
    injects = sp.csr_matrix((np.ones(count), (sites.row, np.arange(count))), shape=(size, count))
    one, none, level = sp.identity(size), sp.csr_matrix((size, count)), -np.ones((size, 1))
    found = linprog(
        np.append(np.zeros(size + count), 1),
        sp.bmat([[one, none, level], [-one, none, level]]),
        np.zeros(2 * size),
        sp.hstack([system.q_crit, injects, sp.csr_matrix((size, 1))]),
        -rows.q_load,
        [*zip(rows.x_min, rows.x_max, strict=True), *zip(sites.q_min, sites.q_max, strict=True), (0, None)],
        options={"time_limit": 300},
    )
    return {"value": found.fun if found.success else np.inf, "gap": 0.0, "proven": found.success}


def bare_ipopt(problem: ps.Problem) -> Figures:
    """The public model on the bundled Ipopt with its defaults, once the instance is made."""
    instance = ps.models.nonconvex().create_instance(ps.models.data(problem))
    started = time.perf_counter()
    pyo.SolverFactory("ipopt_casadi").solve(instance)
    return {"value": instance.level.value, "gap": np.nan, "proven": False, "seconds": time.perf_counter() - started}


def measured(settings: dict[str, Any], job: str, arguments: dict[str, Any]) -> Figures:
    warnings.simplefilter("ignore")
    ps.compare(small := ps.Problem("case9"))  # pays for the imports
    ps.place(small, 1)
    if settings.get("contingencies") == "solvable":
        states = ps.Problem(**settings | {"contingencies": "n-1"}).states
        settings["contingencies"] = [state.outage for state in states if state.outage and state.before is not None]
        del states
    problem = ps.Problem(**settings)
    problem.systems()  # a Problem makes its matrices when they are first asked for
    started = time.perf_counter()
    figures = globals()[job](problem, **arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    checkout = Path(ps.__file__).resolve().parent.parent
    return {"seconds": time.perf_counter() - started, "megabytes": peak, "checkout": checkout} | figures


if __name__ == "__main__":
    file = Path(sys.argv[1])
    file.write_bytes(pickle.dumps(measured(*pickle.loads(file.read_bytes()))))
