"""One suite for every solver: the built-in ones, one that Pyomo knows, and one from another package."""

import sys

import pyomo.environ as pyo
import pytest

import pyomo_stress as ps
from pyomo_stress.solvers.registry import find

SOLVERS = ["highs", "ipopt", "pyscipopt", "appsi_highs", "scipy"]
PLUGIN = """
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy.optimize import linprog

from pyomo_stress.solvers import Outcome, Plugin


class SciPy(Plugin):
    solves = ("LP",)

    def solve(self, instance, settings):
        form = LinearStandardFormCompiler().write(instance)
        found = linprog(form.c.toarray()[0], form.A, form.rhs, bounds=[v.bounds for v in form.columns])
        if not found.success:
            return Outcome("infeasible" if found.status == 2 else "failed", message=found.message)
        for variable, value in zip(form.columns, found.x):
            variable.set_value(value, skip_validation=True)
        return Outcome("optimal", found.fun)


class Liar(SciPy):
    def solve(self, instance, settings):
        for variable in instance.q.values():
            variable.value = 0.0
        return Outcome("optimal", 0.0)
"""


@pytest.fixture(autouse=True)
def other_package(tmp_path, monkeypatch):
    """Installed as pip would: a module, and metadata that names its entry points."""
    (tmp_path / "stress_scipy.py").write_text(PLUGIN)
    metadata = tmp_path / "stress_scipy-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: stress-scipy\nVersion: 1.0\n")
    points = ["[pyomo_stress.solvers]", "scipy = stress_scipy:SciPy", "liar = stress_scipy:Liar", "broken = gone:Gone"]
    (metadata / "entry_points.txt").write_text("\n".join(points))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("stress_scipy", None)


@pytest.fixture(scope="module")
def problem():
    return ps.Problem("case9", capacity_mvar=20)


WORK = {
    "LP": lambda problem, **given: ps.solve(problem, "linear", **given),
    "MILP": lambda problem, **given: ps.place(problem, 2, **given),
    "NLP": lambda problem, **given: ps.solve(problem, "nonconvex", **given),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", WORK)
def test_solves_what_it_declares_and_refuses_the_rest(solver, kind, problem, capfd):
    if kind not in find(solver).solves:
        with pytest.raises(ps.InputError, match=f"Use {'ipopt' if kind == 'NLP' else 'highs'}"):
            WORK[kind](problem, solver=solver)
        return
    result, usual = WORK[kind](problem, solver=solver, time_limit=60), WORK[kind](problem)
    assert (result.status, result.attrs["solver"]) == ("optimal", solver)
    assert result.stress == pytest.approx(usual.stress.item(), abs=1e-7)
    assert result.total_mvar == pytest.approx(usual.total_mvar.item(), abs=1e-2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_serves_the_methods_made_of_lps(solver, problem):
    assert ps.solve(problem, "ac", solver).secure_ac
    expected = ps.place(problem, gamma=3e-3).stress.item()
    assert ps.place(problem, gamma=3e-3, solver=solver).stress == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasibility(solver):
    with pytest.raises(ps.InfeasibleError, match="bus 8"):
        ps.solve(ps.Problem("case30", band=0.02, capacity_mvar=1), solver=solver)


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
def test_verbose_shows_the_log(solver, problem, capfd):
    ps.solve(problem, solver=solver, verbose=True)
    assert solver in capfd.readouterr().out.lower()


@pytest.mark.parametrize(
    ("solver", "options"),
    [("highs", {"presolv": "on"}), ("highs", {"presolve": 3}), ("ipopt", {"toll": 1}), ("ipopt", {"tol": "fine"})],
)
def test_a_wrong_option_is_an_error(solver, options, problem):
    with pytest.raises(ps.InputError, match="option"):
        ps.solve(problem, solver=solver, solver_options=options)


def test_the_thread_count_can_change_between_solves(problem):
    assert all(ps.place(problem, 1, solver_options={"threads": n}).status == "optimal" for n in (1, 2, 1))


def test_a_point_outside_the_band_is_not_believed():
    with pytest.raises(ps.SolverError, match="not used"):
        ps.solve(ps.Problem("case30", band=0.02), solver="liar")


def test_a_false_claim_of_optimality_is_not_believed(problem):
    assert ps.solve(problem, solver="liar").status == "feasible"


def test_a_broken_plugin_does_not_hide_the_others(problem):
    with pytest.warns(ps.StressWarning, match="'broken'"):
        assert {"highs", "ipopt", "scipy"} <= set(ps.solvers.plugins())
    with pytest.raises(ps.InputError, match="did not load"):
        ps.solve(problem, solver="broken")


def test_an_unknown_solver_is_named_with_the_nearest(problem):
    with pytest.raises(ps.InputError, match=r"Unknown solver 'hihgs'.*Did you mean 'highs'"):
        ps.solve(problem, solver="hihgs")


def test_the_bundled_ipopt_is_a_pyomo_solver_beside_pyomos_own():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.objective = pyo.Objective(expr=m.x + m.y + 5, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("ipopt_casadi").solve(m, options={"tol": 1e-10})
    assert pyo.check_optimal_termination(results)
    assert (results.problem.lower_bound, m.x.value, m.dual[m.disc]) == pytest.approx((7, 1, 0.5), abs=1e-6)
    assert pyo.SolverFactory.get_class("ipopt").__module__.startswith("pyomo.")
