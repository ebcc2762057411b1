from functools import cache

import numpy as np
import pandapower as pp
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.physics.acflow import beyond_limits
from pyomo_stress.problem.loadability import load_curve, plan_flows
from pyomo_stress.results.equipment import setting_variables
from pyomo_stress.results.tables.assessment import summarise_assessment
from pyomo_stress.results.tables.margin import summarise_margin

grid_of = cache(ps.load_grid)


def factor(*arguments, **options):
    return ps.margin(*arguments, **options).max_load_factor.item()


def statcoms(buses, mvar, size):
    return xr.Dataset({"q_mvar": ("bus", mvar), "size_mvar": ("bus", size)}, coords={"bus": buses})


def test_assess_checks_and_ranks_every_state(tmp_path):
    problem = ps.Problem(grid_of("case118"), contingencies="n-1")
    result = ps.assess(problem)
    ranked = result.sortby("scenario_rank")
    assert not result.secure_ac
    assert ranked.scenario_secure_ac.values.tolist() == [False] * 13 + [True] * 227
    assert (np.diff(ranked.scenario_band_violation_pu) <= 0).all()
    assert result.binding_scenario == ranked.scenario[0] == "branch:16"
    assert result.band_violation_pu == ranked.scenario_band_violation_pu[0]
    assert result.message.item().startswith("NOT SECURE in 13 of 240 states.")
    assert summarise_assessment(result, 5).tables[0].rows[0][:3] == ("branch:16 (11–13)", "13", "0.9021")
    assert ps.assess(problem, scenario="base").secure_ac
    ps.save(result, tmp_path / "assessment.nc")
    assert ps.open_result(tmp_path / "assessment.nc").identical(result)


def test_an_outage_without_a_flow_fails_first_until_a_plan_saves_it():
    problem = ps.Problem(grid_of("case57"), band=0.3, contingencies=["branch:3", "branch:48"])
    result = ps.assess(problem)
    assert (result.secure_ac.item(), result.scenario_rank.idxmin().item()) == (False, "branch:48")
    assert "no stable solution in 1 state: branch:48 (35–36)" in result.message.item()
    assert ps.assess(problem, scenario="branch:48").status == "incomplete"
    plan = statcoms([31, 34, 35], [4.0, 5, 5], [4.0, 5, 5])
    assert ps.assess(problem, plan).secure_ac
    both = ps.margin(problem, plan)
    assert both.max_load_factor_before < 1 < both.max_load_factor


def test_cut_off_load_and_outages_that_cannot_be_checked_are_in_the_verdict():
    branches = ps.assess(ps.Problem(grid_of("case30"), band=0.2, contingencies="branches"))
    assert branches.secure_ac
    assert ((branches.buses_cut_off > 0).sum(), branches.lost_load_mw.max().item()) == (3, pytest.approx(3.5))
    assert "3.5 MW" in branches.message.item()
    reference = ps.assess(ps.Problem(grid_of("case30"), band=0.2, contingencies=["gen:1", "gen:2"]))
    assert reference.scenario_secure_ac.all() & ~reference.secure_ac
    assert "1 state could not be checked, gen:1" in reference.message.item()


def test_losses_and_loading_are_the_plans_and_ratings_count_when_asked():
    problem = ps.Problem(grid_of("case30"), band=0.2, scenarios=[0.8, 1], contingencies=["branch:10", "branch:34"])
    plan = ps.solve(problem)
    result = ps.assess(problem, plan)
    for name in ("losses_mw", "losses_before_mw", "max_loading_percent", "loading_percent", "loading_before_percent"):
        assert result[name].values == pytest.approx(plan[name].values), name
    rated = ps.assess(ps.Problem(grid_of("case30"), band=0.2, scenarios=[0.5, 1], ratings=True))
    assert rated.scenario_secure_ac.values.tolist() == [True, False]
    assert "of its rating" in rated.message.item()


def test_a_plan_keeps_its_settings_through_outages_that_it_was_not_made_for():
    plan = ps.solve(ps.Problem(grid_of("case30"), band=0.1, contingencies=["gen:2"]))
    problem = ps.Problem(grid_of("case30"), band=0.1, contingencies=["branch:10"])
    unlabelled = plan.sel(scenario="base", drop=True)
    assert ps.assess(problem, plan).scenario_v_pu.equals(ps.assess(problem, unlabelled).scenario_v_pu)


def test_the_margin_is_that_of_the_worst_state(tmp_path):
    problem = ps.Problem(grid_of("case14"), contingencies="n-1", min_load_factor=2.3)
    result = ps.margin(problem)
    assert (result.limiting_scenario.item(), result.status.item()) == ("branch:1", "complete")
    assert result.max_load_factor.item() == result.state_load_factor.min() == pytest.approx(1.3441, abs=1e-4)
    for name in ("base", "gen:4", "branch:14"):
        assert result.state_load_factor.sel(scenario=name) == pytest.approx(factor(problem, scenario=name), abs=1e-6)
    assert result.message.item().startswith("MARGIN NOT MET in 2 of 25 states")
    assert (summarise_margin(result, 5).alarming, result.attrs["min_load_factor"]) == (True, 2.3)
    ps.save(result, tmp_path / "margin.nc")
    assert ps.open_result(tmp_path / "margin.nc").identical(result)


def test_a_problem_brings_its_direction_also_where_an_outage_cuts_one_of_its_buses_off():
    problem = ps.Problem(grid_of("case30"), contingencies=["branch:34"], direction=[26, 30])
    by_state = ps.margin(problem).state_load_factor
    assert by_state.sel(scenario="base") == pytest.approx(factor(grid_of("case30"), direction=[26, 30]), abs=1e-6)
    assert by_state.sel(scenario="branch:34") == pytest.approx(factor(problem, direction=[30], scenario="branch:34"))


def test_a_direction_grows_only_the_listed_one_of_buses_that_a_switch_joins():
    net = pp.create_empty_network()
    source, a, b = pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, a, 50, 0.1, 0.4, 0, 1)
    pp.create_switch(net, a, b, "b")
    pp.create_loads(net, [a, b], [10, 20], [5, 10])
    grid = ps.load_grid(net)
    assert factor(grid, direction=[b]) == pytest.approx(factor(grid, direction={b: (20, 10)}))
    assert factor(grid, direction=[a, b]) == pytest.approx(factor(grid))


def test_an_idle_statcom_adds_margin_only_if_it_responds():
    grid, idle = grid_of("case57"), statcoms([31], [0.0], [10.0])
    assert factor(grid, idle) == pytest.approx(factor(grid))
    result = ps.margin(ps.Problem(grid, devices_respond=True), idle)
    assert result.max_load_factor.item() == pytest.approx(factor(grid, statcoms([31], [10.0], [10.0])), abs=1e-6)
    held = result.curve_v_pu.sel(bus=31).values
    assert held[1] == pytest.approx(held[0])
    assert result.at_q_limit.sel(bus=31)


def test_a_plans_set_points_taps_and_shunts_go_into_the_grid():
    problem = ps.Problem(grid_of("case57"), band=0.1, candidates=[], controls=["set_points", "taps", "shunts"])
    controls, (state,) = problem.controls, problem.states
    settings = (0.8 * controls.present(problem.grid) + 0.2 * controls.high)[None]
    plan = xr.Dataset({"q_mvar": ("bus", [0.0]), **setting_variables(problem, settings)}, coords={"bus": [31]})
    (flow,) = plan_flows(problem, np.zeros((1, 0)), settings)
    assert np.abs(flow.voltage - state.before).max() > 0.01
    result = ps.assess(problem, plan)
    assert result.generator_excess_mvar.item() == pytest.approx(
        100 * np.abs(beyond_limits(flow.flow(problem.controls.applied(problem.grid, settings[0])))).max()
    )
    assert (result.secure_ac.item(), result.band_violation_pu.item()) == (False, 0)
    assert result.v_ac_pu.values == pytest.approx(np.abs(flow.voltage), abs=1e-8)
    assert factor(problem.grid, plan) == pytest.approx(load_curve(problem, state, np.zeros(0), settings[0]).max_factor)
    with pytest.raises(ps.InputError, match="cannot move"):
        ps.margin(grid_of("case118"), plan)


def test_assess_runs_without_the_decoupled_equations():
    bus = [
        [n, 3 if n == 1 else 1, p, q, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
        for n, p, q in ((1, 0, 0), (2, 40, 15), (3, 10, 4))
    ]
    branch = [[1, 2, 0.01, 0.08, 0, 0, 0, 0, 0, 0, 1], [2, 3, 0.01, 0, 0, 0, 0, 0, 0, 0, 1]]
    case = {"baseMVA": 100, "bus": bus, "gen": [[1, 50, 0, 300, -300, 1.02, 100, 1, 500, 0]], "branch": branch}
    result = ps.assess(ps.Problem(case))
    assert result.v_ac_pu.sel(bus=3).item() == pytest.approx(0.9981, abs=1e-4)  # MATPOWER's
    assert (result.secure_ac.item(), result.stress_model.item(), result.status.item()) == (True, "none", "incomplete")
    assert result.qv_margin_mvar.item() == pytest.approx(
        ps.margin(case, direction={3: (0, 1)}).margin_mvar.item(), rel=1e-3
    )
    assert summarise_assessment(result, 5).tables[0].title == "Buses by L-index"
