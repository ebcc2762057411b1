import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import pyomo_stress as ps
from pyomo_stress.control.cost import Cost


def slope(cost, x):
    a, e = cost.sharpness, cost.epsilon
    return a * (1 + e) * np.exp(a * np.abs(x) ** (1 + e)) * np.abs(x) ** e * np.sign(x)


def test_the_step_is_the_papers_lambert_w():
    zeta = np.array([-300.0, -1, -1e-6, 0, 0.02, 7, 1e9])
    papers = np.sign(zeta) * np.sqrt(lambertw(zeta**2 / 40).real / 40)
    np.testing.assert_allclose(Cost(20, 1).at_slope(zeta), papers, rtol=1e-12)


@pytest.mark.parametrize("epsilon", [1, 0.5, 0.05])
@pytest.mark.parametrize("stiffness", [0, 3, 1e6])
def test_roots_agree_with_a_bracketing_search(epsilon, stiffness):
    cost, pulls = Cost(20, epsilon), np.array([-1e7, -40, 12, 90])

    def root(pull):
        return brentq(lambda x: slope(cost, x) + stiffness * x - pull, -2, 2, xtol=1e-14)

    expected = [root(pull) for pull in pulls]
    np.testing.assert_allclose(cost.balance(np.full(4, stiffness), pulls), expected, atol=1e-12)
    if not stiffness:
        np.testing.assert_allclose(cost.at_slope(pulls), expected, atol=1e-12)


@pytest.mark.parametrize("epsilon", [1, 0.3])
def test_a_slope_whose_square_overflows(epsilon):
    cost = Cost(1e6, epsilon)
    assert slope(cost, cost.at_slope(np.array([1e300]))) == pytest.approx(1e300, rel=1e-9)


@pytest.mark.parametrize("epsilon", [1, 0.6, 0.1])
def test_the_curvature_and_its_bound(epsilon):
    cost, x = Cost(20, epsilon), np.geomspace(1e-5, 1, 200)
    by_differences = (slope(cost, x * (1 + 1e-6)) - slope(cost, x * (1 - 1e-6))) / (2e-6 * x)
    np.testing.assert_allclose(cost.curvature(x), by_differences, rtol=1e-6)
    assert 0.5 * by_differences.min() < cost.least_curvature <= by_differences.min() * (1 + 1e-9)


@pytest.mark.parametrize(("sharpness", "epsilon"), [(20, 1), (20, 0.5), (3000, 1)])
def test_the_smooth_model_as_a_user_solves_it(paper, sharpness, epsilon):
    instance = ps.models.smooth().create_instance(ps.models.data(paper))
    instance.sharpness, instance.epsilon = sharpness, epsilon
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(instance))
    x = np.abs([item.value for item in instance.x.values()])
    assert x.max() == pytest.approx(0.079255, abs=1e-6)
    total = np.exp(sharpness * x ** (1 + epsilon)).sum()
    assert pyo.value(instance.objective) == pytest.approx(1 + math.log(total), abs=1e-5)
