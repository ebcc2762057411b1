"""The vectorised functions against Pyomo's own evaluation, and the session that is built on them."""

import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stress as ps
from pyomo_stress.solvers import Settings
from pyomo_stress.solvers.nlp.program import Program
from pyomo_stress.solvers.registry import find


def every_form():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), initialize=lambda _, i: 0.2 + 0.09 * i)
    m.held = pyo.Var(initialize=1.5)
    m.held.fix()
    m.p = pyo.Param(range(2), initialize={0: 0.7, 1: -1.3}, mutable=True)
    x, p = m.x, m.p
    m.total = pyo.Expression(expr=sum(x[i] * x[i - 1] * pyo.cos(x[i] - x[0]) for i in range(1, 8)))
    m.part = pyo.Block(range(2))
    m.part[1].row = pyo.Constraint(expr=m.total**2 + (x[0] + 2 * x[1]) ** 2 <= p[0])
    smooth = (pyo.sin, pyo.tan, pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.asin, pyo.acos, pyo.atan, pyo.sinh)
    deep = x[0]
    for _ in range(1200):
        deep = pyo.sin(deep)
    bodies = [
        *(function(x[1] * x[2]) for function in (*smooth, pyo.cosh, pyo.tanh, pyo.asinh, pyo.atanh, abs)),
        pyo.acosh(1 + x[3]) + pyo.floor(3 * x[1]) + pyo.ceil(x[2]) * x[0],
        x[0] * x[0] * x[1] - x[1] * x[0] * np.float64(2) + 3 + x[2] - x[2] + x[4] / 4,
        m.total / x[3] + x[2] * m.total - p[0] * (p[1] * m.total + 2) / p[0] ** 2 + m.total * m.total,
        x[0] ** x[1] + 2 ** x[2] + x[3] ** p[0] + (x[4] - 2) ** 3 + x[5] ** -0.5 + 1 / x[6],
        m.held * x[0] + m.held**2 - p[1] * x[1] + pyo.exp(p[0]),
        pyo.Expr_if(x[0] <= x[1], x[2] ** 2, x[3]) + pyo.Expr_if(pyo.inequality(0.5, x[0], 1), x[4], x[5] ** 3),
        pyo.Expr_if(p[0] == 0.7, x[0] ** 2, x[1]) + pyo.Expr_if(x[0] > x[1], 1, x[7] * x[6]),
        deep,
    ]
    m.rows = pyo.Constraint(range(len(bodies)), rule=lambda _, i: bodies[i] <= 9)
    m.objective = pyo.Objective(expr=p[1] * m.total + x[0] ** 2 + 4, sense=pyo.maximize)
    return m


def slopes(function, x, step=1e-6):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))]).T


@pytest.mark.parametrize("many", [1, 1000], ids=["on vectors", "mapped"])
def test_values_and_derivatives_of_every_form_of_expression(many, monkeypatch):
    monkeypatch.setattr("pyomo_stress.solvers.nlp.functions._MANY", many)
    m = every_form()
    program = Program(m)
    m.p[1], m.held.value = 0.4, 2.5
    numbers, given = program.numbers(), program.functions.derivatives
    x, p = numbers.start, numbers.parameters
    weights = np.random.default_rng(0).normal(size=1 + len(program.constraints))

    def by_pyomo(point):
        program.load(point)
        return np.array([-pyo.value(m.objective), *(pyo.value(row.body) for row in program.constraints)])

    def jacobian(point):
        return np.vstack([given["grad_f"](point, p)[1].full().T, given["jac_g"](point, p)[1].full()])

    assert np.vstack([part.full() for part in program.functions.nlp(x, p)]).ravel() == pytest.approx(by_pyomo(x))
    assert jacobian(x) == pytest.approx(slopes(by_pyomo, x), abs=1e-6)
    hessian = given["hess_lag"](x, p, weights[0], weights[1:]).full()
    assert hessian == pytest.approx(np.triu(slopes(lambda point: weights @ jacobian(point), x)), abs=1e-6)


@pytest.fixture
def disc():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0.5)
    m.squared_radius = pyo.Param(initialize=2, mutable=True)
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= m.squared_radius)
    m.objective = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    return m


def test_a_session_follows_the_instance(disc):
    session = find("ipopt").open(disc)

    def point(**settings):
        assert session.solve(Settings(**settings)).status == "optimal"
        assert session.values(disc.x).tolist() == [disc.x[0].value, disc.x[1].value]
        return pytest.approx(session.values(disc.x).tolist(), abs=1e-6)

    assert point() == [1, 1]
    assert session.duals(disc.disc) == pytest.approx([0.5])
    compiled, disc.squared_radius = session.program, 25
    session.bound(disc.x, np.array([-9.0, -9.0]), np.array([3.0, 9.0]))
    assert point(warm=True) == [3, 4]
    assert session.reduced_costs(disc.x) == pytest.approx([0.25, 0], abs=1e-6)
    disc.x[0].fix(0)
    assert point(warm=True) == [0, 5]
    disc.disc.deactivate()
    assert point(warm=True) == [0, 9]
    assert session.program is compiled
    disc.cap = pyo.Constraint(expr=disc.x[1] <= 2)
    assert point(warm=True) == [0, 2]
    disc.x[0].unfix()
    assert point() == [3, 2]


def test_the_last_iterate_of_a_solve_without_a_point_is_kept_but_not_loaded(disc):
    disc.far = pyo.Constraint(expr=disc.x[0] + disc.x[1] >= 4)
    session = find("ipopt").open(disc)
    assert session.solve(Settings()).status == "infeasible"
    assert disc.x[0].value == 0.5
    assert session.values(disc.x).min() > 0.9
    session.load()
    assert disc.x[0].value == session.values(disc.x)[0]


@pytest.mark.parametrize("stop", [{"time_limit": 1e-9}, {"interrupted": lambda: True}])
def test_a_solve_stops_when_told_and_the_next_does_not(disc, stop):
    session = find("ipopt").open(disc)
    assert session.solve(Settings(**stop)).status == "feasible"
    assert session.solve(Settings()).status == "optimal"


@pytest.mark.parametrize(("value", "status"), [(1, "optimal"), (2, "infeasible")])
def test_rows_in_which_nothing_can_move(disc, value, status):
    disc.x.fix(value)
    assert find("ipopt").solve(disc, Settings()).status == status


def test_integers_are_refused_unless_relaxed(disc):
    disc.x.domain, disc.squared_radius = pyo.Binary, 0.5
    with pytest.raises(ps.InputError, match=r"x\[0\] is an integer"):
        find("ipopt").solve(disc, Settings())
    assert find("ipopt").solve(disc, Settings(relax_integers=True)).status == "optimal"
    assert disc.x[0].value == pytest.approx(0.5)


def test_what_cannot_be_compiled_is_named(disc):
    disc.squared_radius = math.nan
    with pytest.raises(ps.InputError, match=r"disc has .* NaN"):
        find("ipopt").solve(disc, Settings())
    disc.outside = pyo.ExternalFunction(lambda x: x)
    disc.row = pyo.Constraint(expr=disc.outside(disc.x[0]) <= 1)
    with pytest.raises(ps.InputError, match="row calls the external function"):
        find("ipopt").solve(disc, Settings())
    disc.one = pyo.SOSConstraint(var=disc.x, sos=1)
    with pytest.raises(ps.InputError, match="one, a SOSConstraint"):
        find("ipopt").solve(disc, Settings())


@pytest.mark.parametrize("verbose", [False, True])
def test_ipopt_needs_no_standard_output(disc, monkeypatch, verbose):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert find("ipopt").solve(disc, Settings(verbose=verbose)).status == "optimal"
