from functools import cache

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.physics import newton
from pyomo_stress.physics.acflow import compensated, mismatch, solve_flow
from pyomo_stress.physics.continuation import Climb, trace
from pyomo_stress.physics.regulators import reactive_limits
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.growth import make_growth
from pyomo_stress.problem.loadability import load_curve, load_factors

grid_of = cache(ps.load_grid)


def breach(grid, voltage):
    """The most by which a generator is outside its limits, or off its set point without being at the right limit."""
    at = grid.regulated
    output, sag = mismatch(grid, voltage).imag[at], (grid.v_set - np.abs(voltage))[at]
    low, high = (limit[at] for limit in reactive_limits(grid))
    return np.max([output - high, low - output, np.minimum(sag, high - output), np.minimum(-sag, output - low)])


@pytest.mark.parametrize("case", ["case57", "case118", "case_ACTIVSg200", "case300"])
def test_the_flow_keeps_the_rule_under_random_injections(case):
    grid, random = grid_of(case), np.random.default_rng(1)
    for _ in range(5):
        varied = compensated(grid, random.normal(0, 0.2, len(grid.nodes)) * np.abs(grid.nodes.load))
        flow, stable = stable_flow(varied, q_limits=True)
        if stable:
            assert breach(varied, flow.voltage) < 1e-7
            assert ((flow.side != 0) == (grid.regulated & ~flow.grid.regulated)).all()
        else:
            assert trace(Climb(varied, make_growth(grid, None), q_limits=True), fine=False).max_factor < 1


def test_a_generator_comes_back_from_the_limit_to_which_its_neighbour_drove_it():
    bus = [[n, kind, 0, q, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for n, kind, q in ((1, 3, 0), (2, 2, 30), (3, 2, 0))]
    gen = [
        [n, 0, 0, high, low, v, 100, 1, 99, 0] for n, high, low, v in ((1, 0, 0, 1), (2, 10, 0, 1.05), (3, 50, -10, 1))
    ]
    branch = [[1, 2, 0, 0.2, 0, 0, 0, 0, 0, 0, 1], [2, 3, 0, 0.02, 0, 0, 0, 0, 0, 0, 1]]
    grid = ps.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})
    latched, released = (solve_flow(grid, q_limits=rule) for rule in ("matpower", True))
    assert (latched.side.tolist(), released.side.tolist()) == ([0, 1, -1], [0, 1, 0])
    assert breach(grid, released.voltage) < 1e-7 < 0.05 < breach(grid, latched.voltage)


@pytest.mark.parametrize("case", ["case9", "case39", "case118"])
def test_the_curve_ends_where_the_flow_does(case):
    grid = grid_of(case)
    curve = trace(Climb(grid, make_growth(grid, None), q_limits=True), fine=False)
    assert breach(at_the_end := grid.scaled(curve.max_factor), curve.voltage) < 1e-7
    assert curve.output[grid.regulated] == pytest.approx(mismatch(at_the_end, curve.voltage).imag[grid.regulated])
    assert stable_flow(grid.scaled(curve.max_factor - 1e-4), q_limits=True)[1]
    assert not stable_flow(grid.scaled(curve.max_factor + 1e-4), [curve.voltage], q_limits=True)[1]


@pytest.mark.parametrize(("case", "q_limits", "ending"), [("case57", False, "nose"), ("case118", True, "limit")])
def test_the_sensitivity_equals_a_finite_difference(case, q_limits, ending):
    grid = grid_of(case)
    growth = make_growth(grid, None)
    curve = trace(Climb(grid, growth, q_limits=q_limits), fine=False)
    assert curve.ending == ending
    for node in np.argsort(-curve.sensitivity)[[0, 6]]:
        step = 1e-3 * (np.arange(len(grid.nodes)) == node)
        up, down = (trace(Climb(compensated(grid, q), growth, q_limits=q_limits)).max_factor for q in (step, -step))
        assert curve.sensitivity[node] == pytest.approx((up - down) / 2e-3, rel=2e-3)


def test_a_responding_statcom_ends_at_its_size_and_a_capacitor_keeps_its_setting():
    sites = {"candidates": [30, 31, 33], "capacity_mvar": 10}
    fixed, responding = (ps.Problem(grid_of("case57"), **sites, devices_respond=flag) for flag in (False, True))
    idle, sizes, state = np.zeros(3), np.array([0.05, 0, 0.08]), fixed.states[0]
    curve, nodes = load_curve(responding, state, idle, sizes=sizes), state.bus_node[fixed.sites.bus]
    assert curve.magnitudes[0] == pytest.approx(np.abs(state.before))
    assert (curve.side[nodes].tolist(), curve.output[nodes]) == ([1, 0, 1], pytest.approx(sizes))
    assert curve.max_factor == pytest.approx(load_curve(fixed, state, sizes).max_factor, abs=1e-6)
    banks = ps.Problem(grid_of("case57"), **sites, kind="capacitor", devices_respond=True)
    assert load_factors(banks, idle[None], sizes=sizes) == pytest.approx(load_factors(fixed, idle[None]))


def test_load_factors_of_chosen_states_and_after_the_deadline():
    problem = ps.Problem(grid_of("case14"), contingencies=["branch:1", "branch:3"])
    q = np.zeros((3, len(problem.sites)))
    assert load_factors(problem, q, states=[2, 1]) == pytest.approx([2.2729, 1.3441], abs=1e-4)
    assert np.isnan(load_factors(problem, q, deadline=0)).all()
    assert load_factors(problem, q - 10, states=[0]).tolist() == [0]


@pytest.mark.parametrize(("case", "q_limits"), [("case300", True), ("case69", False), ("case16ci", False)])
def test_newton_on_scipy_equals_lightsim2grids(monkeypatch, case, q_limits):
    pytest.importorskip("lightsim2grid")
    expected = solve_flow(grid_of(case), q_limits=q_limits)
    monkeypatch.setattr(newton, "NRSing_KLU", None)
    assert solve_flow(grid_of(case), q_limits=q_limits).voltage == pytest.approx(expected.voltage, abs=1e-8)
    assert solve_flow(grid_of(case).scaled(50)) is None


def test_a_saved_state_on_the_lower_branch_is_not_the_last_word():
    loads = {1: (0, 0, 1, 0), 2: (-300, -150, 0.9, -30), 3: (350, 0, 0.9, 0), 4: (-300, -150, 0.9, -30)}
    bus = [[n, 3 if n == 1 else 1, p, q, 0, 0, 1, v, angle, 110, 1, 1.1, 0.9] for n, (p, q, v, angle) in loads.items()]
    branch = [[n, n + 1, x / 10, x, 0, 0, 0, 0, 0, 0, 1] for n, x in ((1, 0.2), (2, 0.2), (3, 0.05))]
    case = {"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 500, 0]], "branch": branch}
    flow, stable = stable_flow(ps.load_grid(case))
    assert (stable, abs(flow.voltage[2])) == (True, pytest.approx(1.5229, abs=1e-4))  # MATPOWER's, from a flat start
