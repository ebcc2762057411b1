"""What a solver's ending and bound are taken to mean. Solvers that are not installed are skipped."""

import json
import math
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stress as ps
from pyomo_stress.solvers import PyomoSolver, Settings
from pyomo_stress.solvers.registry import find

INTEGER = ["highs", "pyscipopt", "appsi_highs", "glpk", "cbc", "gurobi", "gurobi_direct", "gurobi_persistent"]
EVERY = [*INTEGER, "ipopt", "bonmin", "clarabel"]


def installed(name):
    try:
        return find(name)
    except ps.InputError:
        pytest.skip(f"{name} is not installed")


def knapsack(domain=pyo.Reals, sense=pyo.maximize):
    """Its optimum is 25 in fractions, and 23 in whole numbers."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=domain, bounds=(0, 1))
    m.weight = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + 3 * m.x[2] <= 5)
    m.objective = pyo.Objective(expr=-int(sense) * (6 * m.x[0] + 10 * m.x[1] + 12 * m.x[2] + 1), sense=sense)
    return m


def market_split(rows=5):
    """Far too hard for a second. With slacks, any choice is feasible and the bound stays at zero."""
    weights = np.random.default_rng(1).integers(1, 100, (rows, 10 * (rows - 1))).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(weights[0])), within=pyo.Binary)
    m.slack = pyo.Var(range(rows), [-1, 1], bounds=(0, None))
    m.split = pyo.ConstraintList()
    for i, row in enumerate(weights):
        m.split.add(sum(w * m.x[j] for j, w in enumerate(row)) + m.slack[i, 1] - m.slack[i, -1] == sum(row) // 2)
    m.objective = pyo.Objective(expr=sum(m.slack.values()))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", EVERY)
def test_bounds_without_any_standard_output(name, sense, monkeypatch):
    plugin = installed(name)
    monkeypatch.setattr(sys, "stdout", None)
    for domain, best in [(pyo.Reals, 25), (pyo.Binary, 23)][: 1 + ("MILP" in plugin.solves)]:
        m = knapsack(domain, sense)
        outcome = plugin.solve(m, Settings(time_limit=30))
        assert (outcome.status, m.objective()) == ("optimal", pytest.approx(-int(sense) * best))
        bound = math.nan if (name, best) == ("bonmin", 23) else -int(sense) * best
        assert outcome.bound == pytest.approx(bound, nan_ok=True)
        assert m.component("dual") is None


@pytest.mark.parametrize("name", EVERY)
def test_infeasible_is_infeasible(name, capfd):
    plugin = installed(name)
    for domain, least in [(pyo.Reals, 2.9), (pyo.Binary, 2.3)][: 1 + ("MILP" in plugin.solves)]:
        m = knapsack(domain)
        m.many = pyo.Constraint(expr=sum(m.x.values()) >= least)
        assert plugin.solve(m, Settings()).status == "infeasible"
    assert capfd.readouterr().out == ""


def test_glpk_without_its_presolve_knows_an_infeasible_lp():
    m = knapsack()
    m.many = pyo.Constraint(expr=sum(m.x.values()) >= 2.9)
    assert installed("glpk").solve(m, Settings(options={"nopresol": None})).status == "infeasible"


@pytest.mark.parametrize("name", ["glpk", "cbc", "gurobi", "gurobi_direct", "bonmin"])
def test_a_time_limit_stops_the_search_and_proves_nothing(name):
    plugin, m = installed(name), market_split()
    outcome = plugin.solve(m, Settings(time_limit=0.5))
    assert outcome.status in ("feasible", "failed")
    assert not outcome.bound > 1e-6
    if outcome.has_point:
        assert all(abs(x.value - round(x.value)) < 1e-5 for x in m.x.values())


def test_an_error_of_bonmin_is_an_ending_only_once_it_has_been_stopped(monkeypatch):
    def throw(self, *_):
        self.watch.stopped = stopped
        raise RuntimeError("Uncaught error in Bonmin")

    monkeypatch.setattr("pyomo_stress.solvers.nlp.nlpsol.Nlpsol.solve", throw)
    stopped = True
    assert installed("bonmin").solve(market_split(), Settings()).status == "failed"
    stopped = False
    with pytest.raises(RuntimeError, match="Uncaught"):
        installed("bonmin").solve(market_split(), Settings())


def test_cbc_stopped_before_a_whole_solution_has_no_point():
    m = market_split()
    m.slack.fix(0)
    assert installed("cbc").solve(m, Settings(options={"maxNodes": 5})).status == "failed"


def test_the_time_limit_goes_to_gurobi_as_its_own_option(monkeypatch):
    class Recorder:
        def solve(self, _, **given):
            raise ps.SolverError(given["options"]["TimeLimit"])

    monkeypatch.setattr(PyomoSolver, "_make", lambda _: Recorder())
    with pytest.raises(ps.SolverError, match=r"2\.5"):
        PyomoSolver("gurobi_direct").solve(knapsack(), Settings(time_limit=2.5))


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_bonmin_and_leaves_it_usable():
    sent = threading.Event()

    def press():
        if not sent.is_set():
            sent.set()
            signal.raise_signal(signal.SIGINT)
        return False

    with pytest.raises(KeyboardInterrupt):
        find("bonmin").solve(market_split(), Settings(interrupted=press))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert find("bonmin").solve(knapsack(pyo.Binary), Settings(options={"node_limit": 99})).status == "optimal"
    assert find("bonmin").solve(knapsack(), Settings(options={"node_limit": 99, "tol": 1e-8})).status == "optimal"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ipopt", {"tol": 0.1, "compl_inf_tol": 0.1}),
        ("highs", {"dual_feasibility_tolerance": 0.9, "simplex_strategy": 4, "presolve": "off"}),
        ("highs", {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 0.1}),
        ("clarabel", {"tol_gap_abs": 0.1, "tol_gap_rel": 0.1, "tol_feas": 0.1}),
    ],
)
def test_loose_tolerances_give_no_false_bound(name, options):
    instance = ps.models.linear().create_instance(ps.models.data(ps.Problem("case30")))
    assert find(name).solve(instance, Settings()).bound == pytest.approx(best := instance.objective(), abs=1e-7)
    assert not find(name).solve(instance, Settings(options=options)).bound > best + 1e-7


def cones():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.1), pyo.Var(initialize=0.1)
    m.u, m.v, m.t = (pyo.Var(bounds=(0, 3), initialize=1) for _ in range(3))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.rotated = pyo.Constraint(expr=m.x**2 + 2 * m.y * m.y <= 3 * m.u * m.v)
    m.plain = pyo.Constraint(expr=m.t**2 >= m.p * (m.x - m.y + 1) ** 2 + 0.5)
    m.convex = pyo.Constraint(expr=(m.x + m.u) ** 2 / 4 + m.v <= m.p + m.y)
    m.line = pyo.Constraint(expr=m.p * m.u + m.v == 2)
    m.objective = pyo.Objective(expr=m.t - 3 * m.x - m.y + (m.u - m.v + 1) ** 2 + 7)
    return m


def test_clarabel_agrees_with_ipopt_as_the_instance_changes():
    m = cones()
    session = find("clarabel").open(m)
    for change in (lambda: None, lambda: m.p.set_value(1), lambda: m.u.fix(0.3), m.rotated.deactivate):
        change()
        assert find("ipopt").solve(m, Settings()).status == "optimal"
        best, outcome = m.objective(), session.solve(Settings())
        assert (outcome.bound, m.objective()) == pytest.approx((best, best), abs=1e-6)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x**2 >= 1,
        lambda m: m.x**2 <= m.y**2,
        lambda m: m.x**2 == m.u,
        lambda m: m.x**2 <= m.u * m.v + 1,
        lambda m: m.u * m.v <= 1,
        lambda m: pyo.exp(m.x) <= 1,
        lambda m: pyo.sin(m.x) ** 2 <= m.u,
    ],
)
def test_clarabel_refuses_what_is_no_cone(row):
    m = cones()
    m.odd = pyo.Constraint(rule=row)
    with pytest.raises(ps.InputError, match="odd is neither linear nor a second-order cone"):
        find("clarabel").solve(m, Settings())


def test_the_log_of_scip_is_shown_beside_the_json_and_not_in_it():
    installed("pyscipopt")
    command = [sys.executable, "-m", "pyomo_stress", "solve", "case9", "--solver", "pyscipopt", "--json", "--verbose"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert json.loads(done.stdout)
    assert "SCIP Status" in done.stderr


@pytest.mark.parametrize("name", ["ipopt", "clarabel"])
def test_ctrl_c_during_an_iteration_is_not_swallowed(name, capfd):
    with pytest.raises(KeyboardInterrupt):
        find(name).solve(cones(), Settings(interrupted=lambda: bool(signal.raise_signal(signal.SIGINT))))
    assert capfd.readouterr() == ("", "")


def test_an_external_function_is_left_to_a_solver_that_pyomo_knows(monkeypatch):
    m = knapsack()
    results = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False)
    m.outside = pyo.ExternalFunction(lambda x: x)
    m.row = pyo.Constraint(expr=m.outside(m.x[0]) <= 1)
    monkeypatch.setattr(PyomoSolver, "_call", lambda *_: (results, ""))
    outcome = PyomoSolver("ipopt").solve(m, Settings())
    assert (outcome.status, m.objective(), math.isnan(outcome.bound)) == ("optimal", 25, True)
