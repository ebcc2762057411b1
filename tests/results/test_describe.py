"""What ``describe`` makes of a method's claim, whichever method that is."""

import math
import time
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pyomo_stress as ps
from pyomo_stress.results.plan import Plan, describe
from pyomo_stress.results.tables import summarise


def claimed(problem, q_mvar=0.0, bound=math.nan, deadline=math.inf, **claims):
    q = np.full((len(problem.states), len(problem.sites)), q_mvar / problem.grid.base_mva)
    plan = Plan(q, [state.start for state in problem.states], bound, 0, on_ac=True, **claims)
    return describe(problem, plan, {"gap": 1e-4, "method": "ac"}, time.perf_counter(), deadline=deadline)


def rows(result, title):
    return next(table.rows for table in summarise(result, 25).tables if table.title == title)


def test_losses_loading_and_payback_are_those_of_runpp():
    money = {"hours": [6000, 2000], "energy_price": 50, "fixed_cost": 9000, "cost_per_mvar": 1000}
    plan = claimed(ps.Problem(pn.case30(), candidates=[7], objective="losses", scenarios=[1, 1.2], **money), 15)
    flows = {}
    for q, factor in ((0, 1), (0, 1.2), (15, 1), (15, 1.2)):
        net = flows[q, factor] = pn.case30()
        net.load[["p_mw", "q_mvar"]] *= factor
        net.gen["p_mw"] *= factor
        pp.create_sgen(net, 7, 0, q)
        pp.runpp(net, numba=False)
    before, after = ([-flows[q, factor].res_bus.p_mw.sum() for factor in (1, 1.2)] for q in (0, 15))
    saved = np.subtract(before, after) @ [6000, 2000]
    assert plan.losses_mw == pytest.approx(np.average(after, weights=[3, 1]), abs=1e-6)
    assert plan.losses_before_mw == pytest.approx(np.average(before, weights=[3, 1]), abs=1e-6)
    assert (plan.yearly_saving_mwh, plan.yearly_saving) == pytest.approx((saved, 50 * saved), rel=1e-5)
    assert plan.payback_years == pytest.approx(24000 / (50 * saved), rel=1e-5)
    assert plan.lifetime_cost == pytest.approx(24000 + 10 * 50 * np.dot(after, [6000, 2000]), rel=1e-6)
    for name, q in (("loading_before_percent", 0), ("loading_percent", 15)):
        worst = np.maximum(*(flows[q, factor].res_line.loading_percent for factor in (1, 1.2)))
        np.testing.assert_allclose(plan[name].sel(branch=[f"line:{row}" for row in worst.index]), worst, atol=1e-4)


def test_an_overload_is_insecure_only_where_ratings_are_held():
    told, held = (claimed(ps.Problem("case30", ratings=ratings)) for ratings in (False, True))
    assert told.secure_ac
    assert "branch:10 (6–8) at 108.8%" in told.message.item()
    assert not held.secure_ac
    assert "loads branch:10 (6–8) to 108.83% of its rating" in held.message.item()
    assert claimed(ps.Problem("case30", candidates=[8], ratings=True), 15).secure_ac


def test_gap_and_status_refer_to_the_load_factor():
    problem = ps.Problem("case30", candidates=[8], objective="margin")
    plan = claimed(problem, 15)
    factor = plan.max_load_factor.item()
    assert factor == pytest.approx(ps.margin("case30", plan).max_load_factor.item(), abs=1e-3)
    assert plan.max_load_factor_before == pytest.approx(ps.margin("case30").max_load_factor.item(), abs=1e-3)
    assert plan.status == "feasible" and plan.gap.isnull() and plan.lower_bound.isnull()
    assert claimed(problem, 15, 1.02 * factor).gap == pytest.approx(0.02)
    assert claimed(problem, 15, factor + 1e-5).status == "optimal"
    disproved = claimed(problem, 15, 0.99 * factor)
    assert disproved.status == "feasible" and disproved.load_factor_bound.isnull()


def test_a_plan_that_is_not_secure_on_its_own_equations_is_never_optimal():
    problem = ps.Problem("case30", band=0.01, objective="losses")
    plan = claimed(problem, bound=claimed(problem).losses_mw.item())
    assert (plan.gap, plan.secure_ac, plan.status) == (0, False, "feasible")


def test_the_least_losses_are_no_proof_of_the_least_lifetime_cost():
    problem = ps.Problem("case30", candidates=[8], objective="losses", energy_price=50, fixed_cost=1e6)
    some, call = claimed(problem, 15), {"gap": 1e-4, "devices": 1, "budget": None, "gamma": None, "max_stress": None}
    plan = Plan(np.array([[0.15]]), [problem.states[0].start], some.losses_mw.item(), 0, on_ac=True)
    unproven = describe(problem, plan, call, 0.0)
    assert unproven.status == "feasible"
    assert "no bound on the lifetime cost" in unproven.message.item()
    for share, status in ((0.9, "feasible"), (1.0, "optimal"), (1.1, "feasible")):
        bounded = replace(plan, more={"lifetime_cost_bound": share * some.lifetime_cost.item()})
        assert describe(problem, bounded, call, 0.0).status == status


def test_a_required_factor_that_is_missed_or_not_traced_is_said_first():
    arguments = {"band": 0.2, "contingencies": ["branch:1", "branch:5"], "min_load_factor": 1.5}
    missed = claimed(ps.Problem("case14", **arguments))
    assert missed.secure_ac and not missed.margin_met and summarise(missed, 5).alarming
    assert missed.message.item().startswith("MARGIN NOT MET in 1 of 3 states. The worst is branch:1 (1–2)")
    assert (missed.limiting_scenario, missed.max_load_factor) == ("branch:1", pytest.approx(1.344, abs=1e-3))
    assert claimed(ps.Problem("case14", **arguments, contingency_load_factor=1.3)).margin_met
    late = claimed(ps.Problem("case14", **arguments), deadline=0, load_factors=np.array([4.06, np.nan, np.nan]))
    assert late.max_load_factor.isnull() and not late.margin_met
    assert late.message.item().startswith("MARGIN NOT CONFIRMED")


def test_each_move_is_listed_from_and_to_and_not_again_after_an_outage():
    problem = ps.Problem("case14", band=0.1, controls=["taps"], contingencies=["branch:5", "branch:8"])
    settings = np.tile(problem.controls.present(problem.grid), (3, 1))
    settings[:, problem.controls.label == "branch:8"] = 2
    plan = claimed(problem, settings=settings)
    assert rows(plan, "Taps") == [("branch:8 (4–7)", "base", "-1.76", "2", "0.9780", "1.0250")]
    assert plan.tap_ratio.sel(scenario="branch:8", tap="branch:8").isnull()
    assert "moves 1 tap" in plan.message.item()


def test_a_set_point_that_is_a_control_keeps_its_band():
    problem = ps.Problem("case9", band=0.05, controls=["set_points"])
    assert claimed(problem, settings=np.full((1, 3), 1.01)).secure_ac
    plan = claimed(problem, settings=np.array([[1.06, 1.0, 1.0]]))
    assert not plan.secure_ac
    assert "most at bus 1 with 1.06000" in plan.message.item()


def test_a_doubt_about_the_grid_is_part_of_the_verdict():
    problem = ps.Problem(replace(ps.load_grid("case9"), doubts=("The saved state is not met.",)))
    assert ps.solve(problem).message.item().endswith("The saved state is not met.")
    assert summarise(ps.compare(problem, ["linear"]), 5).verdict[-1] == "The saved state is not met."
