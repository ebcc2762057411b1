"""A verdict covers every state asked for, and its figures do not mislead."""

import numpy as np
import pandapower as pp
import pytest

import pyomo_stress as ps
from pyomo_stress.results.tables import summarise


def test_an_outage_with_no_flow_unaided_is_planned_for():
    problem = ps.Problem("case57", band=0.1, capacity_mvar=15, contingencies=["branch:48"])
    linear, ac = ps.solve(problem), ps.solve(problem, "ac")
    for plan in (linear, ac):
        state = plan.sel(scenario="branch:48")
        assert state.v_before_pu.isnull().all()
        assert state.planned and state.stable_ac and state.q_mvar.any()
    assert ac.secure_ac
    assert "in all 2 states" in ac.message.item()


@pytest.mark.parametrize("method", ["linear", "nonconvex", "ac"])
def test_an_outage_that_no_plan_saves_is_named_and_does_not_stop_the_plan(method):
    settings = {"band": 0.1, "capacity_mvar": 15, "candidates": [4, 5, 25]}
    plan = ps.solve(ps.Problem("case57", contingencies=["branch:48", "branch:1"], **settings), method)
    assert not plan.secure_ac
    assert plan.planned.values.tolist() == plan.scenario_secure_ac.values.tolist() == [True, False, True]
    assert plan.message.item().startswith("NOT SECURE: no plan was found that saves 1 outage, branch:48 (35–36).")
    others = ps.solve(ps.Problem("case57", contingencies=["branch:1"], **settings), method)
    assert plan.stress == pytest.approx(others.stress.item(), rel=1e-3)


def test_an_outage_that_cannot_be_checked_is_not_secure():
    plan = ps.solve(ps.Problem("case30", band=0.1, contingencies=["gen:1", "gen:2"]))
    assert plan.scenario_secure_ac.all()
    assert not plan.secure_ac
    assert "does not cover 1 outage, gen:1" in plan.message.item()


def test_the_verdict_counts_the_outages_that_cut_buses_off():
    outages = ["branch:13", "branch:16", "branch:34", "branch:10"]
    plan = ps.place(ps.Problem("case30", band=0.2, contingencies=outages, scenarios=[1, 1.2]), 3)
    assert plan.lost_load_mw.sel(scenario=["1 branch:34", "1.2 branch:34"]).values == pytest.approx([3.5, 4.2])
    assert "every load bus that stays energised" in plan.message.item()
    assert "6 outages cut buses off" in plan.message.item()
    assert "1.2 branch:34 (25–26) with 1 bus and 4.2 MW" in plan.message.item()
    assert plan.needed_for.sel(bus=8) == "1.2 branch:10"


def test_what_is_installed_leads_and_is_more_than_any_state_uses():
    plan = ps.solve(ps.Problem("case30", band=0.2, contingencies=["branch:25", "branch:29", "branch:37"]))
    assert plan.installed_mvar == pytest.approx(np.abs(plan.q_mvar).max("scenario").sum().item())
    assert plan.installed_mvar > plan.total_mvar + 5
    totals = next(table for table in summarise(plan, 10).tables if table.title == "Plan")
    assert totals.rows[0][0] == "Installed MVAr"
    assert float(totals.rows[0][1]) == pytest.approx(plan.installed_mvar.item(), rel=1e-3)


@pytest.mark.parametrize(("short", "said"), [(5e-5, True), (5e-4, False)])
def test_a_device_that_mends_next_to_nothing_is_pointed_out(short, said):
    lowest = ps.solve(ps.Problem("case30")).v_before_pu.min().item()
    plan = ps.place(ps.Problem("case30", band=(lowest + short, 1.1)), polish="ac")
    assert plan.n_devices == 1
    assert plan.mends_little.any() == said
    assert ("bought to mend less than 0.0001 p.u." in plan.message.item()) == said


def _coupled(closed):
    net = pp.create_empty_network()
    source, a, b = pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, source)
    for bus in (a, b):
        pp.create_line_from_parameters(net, source, bus, 60, 0.1, 0.4, 0, 1)
        pp.create_load(net, bus, 30, 25)
    pp.create_switch(net, a, b, "b", closed=closed)
    return net


@pytest.mark.parametrize(("method", "closed_in_the_case"), [("linear", False), ("nonconvex", True), ("ac", False)])
def test_sites_that_a_coupler_joins_add_up(method, closed_in_the_case):
    scenarios = {"open": _coupled(False), "closed": _coupled(True)}
    problem = ps.Problem(_coupled(closed_in_the_case), band=0.04, capacity_mvar=15, scenarios=scenarios)
    plan = ps.solve(problem, method)
    assert plan.secure_ac
    np.testing.assert_allclose(plan.q_mvar.sel(bus=[1, 2]), 15, rtol=1e-3)
    np.testing.assert_allclose(plan.v_ac_pu.sel(bus=[1, 2]), 0.9623, atol=1e-4)
    assert np.ptp(plan.scenario_stress.values) < 1e-3 * plan.stress
