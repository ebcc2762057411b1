"""The cone relaxation against the Newton flow and the continuation, which share none of its algebra."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.bounds.losses import losses_bound, place_on_feeder
from pyomo_stress.methods.bounds.margin import load_factor_bound
from pyomo_stress.problem.loadability import load_factors
from pyomo_stress.results.state_check import check_state, losses
from pyomo_stress.solvers.run import Run


@pytest.fixture
def run():
    return Run.start("LP", None, None, 1e-4, None)


def checked_losses(problem, q, settings=None):
    """The mean in MW, infinite unless the plan is secure."""
    checks = [check_state(problem, state, row, settings) for state, row in zip(problem.states, q, strict=True)]
    if not all(check.secure for check in checks):
        return math.inf
    lost = [losses(check.flow.grid, check.flow.voltage) for check in checks]
    return problem.grid.base_mva * problem.hours @ lost / problem.hours.sum()


def plans_at_full_output(problem, devices):
    sites = problem.sites
    for chosen in itertools.combinations(np.flatnonzero(~sites.existing), devices):
        used = np.isin(np.arange(len(sites)), chosen) | sites.existing
        yield np.tile(sites.q_max * used, (len(problem.states), 1))


MIXED = pd.DataFrame({"bus": [4, 9, 10, 14], "existing": [True, False, False, False], "fixed_cost": [0, 5, 1, 1]})
MARGINS = {
    "plain": ({}, 0.08),
    "limits": ({"q_limits": True}, 0.01),
    "latching": ({"q_limits": "matpower"}, 0.01),
    "capacitors": ({"kind": "capacitor", "q_limits": True}, 0.02),
    "banks": ({"kind": "capacitor", "step_mvar": 5, "q_limits": True}, 0.02),
    "existing": ({"candidates": MIXED, "q_limits": True}, 0.01),
    "direction": ({"direction": {14: (10, 5)}, "q_limits": True}, 0.03),
    "states": ({"scenarios": [0.8, 1.0], "contingencies": ["branch:3"], "q_limits": True}, 0.01),
    "responding": ({"devices_respond": True, "q_limits": True}, 0.01),
}


@pytest.mark.parametrize("name", MARGINS)
def test_the_load_factor_bound_lies_just_above_the_best_of_all_site_sets(name, run):
    given, width = MARGINS[name]
    problem = ps.Problem("case14", band=0.15, **{"capacity_mvar": 10, "candidates": [5, 9, 10, 14], **given})
    best = max(load_factors(problem, q).min() for q in plans_at_full_output(problem, 2))
    assert best <= load_factor_bound(problem, range(len(problem.states)), 2, None, run) <= best * (1 + width)


def test_a_budget_and_the_band_lower_the_bound_but_a_soft_band_does_not(run):
    def bound(budget=None, **given):
        problem = ps.Problem("case14", candidates=MIXED, capacity_mvar=10, **{"band": 0.15, **given})
        return load_factor_bound(problem, [0], None, budget, run)

    assert bound(budget=0) < bound(budget=1) < bound(budget=2) < bound()
    assert math.isnan(bound(band=(1.3, 1.4)))
    assert bound(band=(1.3, 1.4), soft_band=True) == pytest.approx(bound())


def test_no_time_gives_no_bound(run):
    problem = ps.Problem("case14")
    for late in (run.within(0), run.within(1e-4)):
        assert math.isnan(load_factor_bound(problem, [0], 2, None, late))
        assert math.isnan(losses_bound(problem, 2, None, late))


def odd_feeder(seed):
    """With a parallel branch, a turned one, taps, phase shifts, charging and shunts."""
    rng, grid = np.random.default_rng(seed), ps.load_grid("case12da")
    b = grid.branches.take(np.array([*range(len(grid.branches)), 3]))
    ratio = rng.uniform(0.99, 1.01, len(b)) * np.exp(1j * rng.uniform(-0.1, 0.1, len(b)))
    ratio[-1], charging = ratio[3], 1e-3j * rng.random(len(b))
    ports = np.array([(b.y_ff + charging) / abs(ratio) ** 2, b.y_ft / ratio.conj(), b.y_tf / ratio, b.y_tt + charging])
    turned = np.isin(np.arange(len(b)), [5, len(b) - 1])
    ends = np.where(turned, [b.to_node, b.from_node], [b.from_node, b.to_node])
    columns = zip(("y_ff", "y_ft", "y_tf", "y_tt"), np.where(turned, ports[::-1], ports), strict=True)
    b = replace(b, from_node=ends[0], to_node=ends[1], **dict(columns))
    shunt = 1e-3 * (rng.random(12) + 1j * rng.normal(size=12))
    return replace(grid, branches=b, nodes=replace(grid.nodes, shunt=shunt), source=None)


@pytest.mark.parametrize("seed", range(3))
def test_on_a_feeder_the_relaxation_is_the_flow(seed, run):
    problem = ps.Problem(odd_feeder(seed), band=0.3, candidates=[], scenarios=[0.5, 1.2], hours=[6000, 2760])
    assert losses_bound(problem, None, None, run) == pytest.approx(checked_losses(problem, np.zeros((2, 0))), rel=1e-6)


@pytest.mark.parametrize("kind", ["statcom", "capacitor"])
@pytest.mark.parametrize("priced", [False, True])
def test_banks_on_a_feeder_are_the_best_of_all(kind, priced, run):
    costs = {"energy_price": 50, "fixed_cost": 900, "cost_per_mvar": 9000} if priced else {}
    banks = {"capacity_mvar": (0, 0.2), "kind": kind, "step_mvar": 0.1, "candidates": [4, 6, 8, 11]}
    problem = ps.Problem(odd_feeder(0), band=0.3, objective="losses", **banks, **costs)
    sites = problem.sites

    def value(q):
        lost = checked_losses(problem, q[None])
        return lost * 8760 * 10 * 50 + sites.fixed_cost @ (q > 0) + sites.unit_cost @ q if priced else lost

    steps = [np.array(n) for n in itertools.product(range(3), repeat=4) if priced or np.count_nonzero(n) <= 2]
    best = min(value(n * sites.step) for n in steps)
    found = place_on_feeder(problem, None if priced else 2, None, run, priced=priced)
    assert value(found.q[0]) == pytest.approx(best, rel=1e-4)
    assert best * (1 - 1e-4) <= found.bound <= best * (1 + 1e-7)


# From a separate polar model, by screening every set of sites.
@pytest.mark.parametrize(("devices", "kw", "buses"), [(1, 143.602, [30]), (3, 132.173, [13, 24, 30])])
def test_the_known_optima_of_a_feeder_are_proven(devices, kw, buses, run):
    problem = ps.Problem("case33bw", band=0.3, capacity_mvar=(0, 2))
    found = place_on_feeder(problem, devices, None, run)
    assert problem.sites.label[found.chosen].tolist() == buses
    assert (checked_losses(problem, found.q), found.bound) == pytest.approx((kw / 1e3, kw / 1e3), rel=1e-4)
    assert place_on_feeder(problem, 1, None, run, incumbent=0.13).chosen is None


def test_a_meshed_grid_is_no_feeder(run):
    assert place_on_feeder(ps.Problem("case9"), 1, None, run) is None


# From a separate polar model with continuous taps.
@pytest.mark.parametrize(
    ("case", "controls", "mw"),
    [
        ("case30", ["set_points"], 2.0446),
        ("case14", ["set_points"], 13.4712),
        ("case57", ["set_points", "taps"], 24.51),
    ],
)
def test_the_losses_bound_with_controls(case, controls, mw, run):
    assert 0.9 * mw < losses_bound(ps.Problem(case, candidates=[], controls=controls), None, None, run) < mw


def test_a_rating_binds_at_the_end_that_has_it(run):
    grid = odd_feeder(1)
    free = place_on_feeder(ps.Problem(grid, band=0.3, candidates=[12], capacity_mvar=1), 1, None, run)
    for of_current, end in itertools.product([False, True], ["rating_from", "rating_to"]):
        rating = {
            end: np.where(np.arange(12) == 10, 0.5 * free.q[0, 0], np.inf),
            "rates_current": np.full(12, of_current),
        }
        rated = replace(grid, branches=replace(grid.branches, **rating))
        problem = ps.Problem(rated, band=0.3, candidates=[12], capacity_mvar=1, ratings=True)
        found = place_on_feeder(problem, 1, None, run)
        assert found.bound > 1.01 * free.bound
        assert checked_losses(problem, found.q) == pytest.approx(found.bound, rel=1e-6)


def test_taps_and_switched_shunts_on_a_feeder(run):
    import pandapower as pp

    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_line(net, low, end, 6, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, end, 12, 6)
    pp.create_shunt(net, end, q_mvar=-1, p_mw=0.002, step=1, max_step=3)
    problem = ps.Problem(net, band=0.3, candidates=[], controls=["taps", "shunts"])
    every = itertools.product(*problem.controls.positions)
    best = min(checked_losses(problem, np.zeros((1, 0)), np.array(settings)) for settings in every)
    assert losses_bound(problem, None, None, run) == pytest.approx(best, rel=1e-6)
