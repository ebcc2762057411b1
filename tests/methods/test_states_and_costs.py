import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.placement.exact import route as exact
from tests.planning import bank_plans, best_level, random_grid


@pytest.fixture(autouse=True)
def cuts_on_small_grids_too(monkeypatch):
    monkeypatch.setattr(exact, "_TINY", 0)


def banks(grid, **columns):
    table = {"bus": grid.buses.label[-4:], "q_min_mvar": [0, -8, 0, -4], "q_max_mvar": [12, 8, 15, 8]}
    return pd.DataFrame(table | {"step_mvar": [4, 8, 5, 4]} | columns)


def test_scenarios_give_the_worst_stress_and_name_the_binding_one():
    grid = ps.load_grid("case30")
    result = ps.solve(ps.Problem(grid, scenarios=[0.6, 1.2, 1.0]))
    alone = ps.solve(ps.Problem(grid.scaled(1.2), capacity_mvar=15))
    assert result.binding_scenario == "1.2"
    assert result.stress == pytest.approx(alone.stress.item(), abs=1e-8)
    np.testing.assert_allclose(result.v_open_pu.sel(scenario="1.2"), alone.v_open_pu)
    assert (result.scenario_stress <= result.stress + 1e-9).all()
    assert result.q_mvar.dims == ("scenario", "bus")


@pytest.mark.parametrize("seed", range(5))
def test_round_by_round_equals_all_states_at_once(seed):
    grid = random_grid(seed, 11, negative_reactance=seed == 3)
    problem = ps.Problem(grid, band=0.2, scenarios=[0.7, 1.2], contingencies="branches", capacity_mvar=20)
    rounds, at_once = (ps.place(problem, 2, method) for method in ("exact", "milp"))
    assert rounds.status == at_once.status == "optimal"
    assert rounds.stress == pytest.approx(at_once.stress.item(), rel=2e-4)
    assert rounds.scenario_stress.sel(scenario=rounds.binding_scenario.item()) == pytest.approx(rounds.stress.item())
    heuristic = ps.place(problem, gamma=1.0)
    assert heuristic.stress >= ps.place(problem, heuristic.n_devices).lower_bound


def test_outages_equal_brute_force():
    problem = ps.Problem(random_grid(7, 7), band=0.2, contingencies="n-1")
    assert ps.place(problem, 2).collapse_index == pytest.approx(best_level(problem, 2), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["exact", "milp"])
def test_banks_and_costs_equal_brute_force(seed, method):
    grid = random_grid(seed, 24)
    table = banks(grid, fixed_cost=[10, 14, 9, 20], cost_per_mvar=[1, 0.5, 2, 0], existing=[0, 0, 0, seed == 1])
    problem = ps.Problem(grid.scaled(0.4), band=0.3, candidates=table, scenarios=[0.3, 0.7, 1.0])
    plans = list(bank_plans(problem))
    lowest = min(level for _, _, level in plans)
    assert ps.solve(problem).collapse_index == pytest.approx(lowest, rel=1e-4)
    by_count = ps.place(problem, 1, method)
    assert by_count.collapse_index == pytest.approx(min(level for count, _, level in plans if count <= 1), rel=1e-4)
    by_budget = ps.place(problem, budget=35, method=method)
    assert by_budget.collapse_index == pytest.approx(min(level for _, cost, level in plans if cost <= 35), rel=1e-4)
    assert by_budget.total_cost <= 35 + 1e-6
    target = (lowest + by_budget.collapse_index_before.item()) / 2
    cheapest = ps.place(problem, max_stress=target / 4, method=method)
    assert cheapest.total_cost == pytest.approx(min(cost for _, cost, level in plans if level <= target))
    assert cheapest.status == by_budget.status == by_count.status == "optimal"
    steps = cheapest.q_mvar.sel(bus=table.bus.values) / table.step_mvar.values
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
    np.testing.assert_allclose(cheapest.size_mvar, abs(cheapest.q_mvar).max("scenario"))


@pytest.mark.parametrize("seed", range(4))
def test_fixed_costs_on_the_fast_route_equal_the_milp(seed):
    grid, rng = random_grid(seed, 14), np.random.default_rng(seed)
    costs = rng.uniform(1, 9, 12).round(seed % 2 * 3)
    problem = ps.Problem(grid, band=0.3, candidates=pd.DataFrame({"bus": grid.buses.label[2:], "fixed_cost": costs}))
    fast, plain = (ps.place(problem, budget=12, method=method) for method in ("exact", "milp"))
    assert fast.stress == pytest.approx(plain.stress.item(), rel=2e-4)
    assert fast.total_cost <= 12
    fast, plain = (ps.place(problem, max_stress=1.1 * plain.stress, method=method) for method in ("exact", "milp"))
    assert fast.total_cost == pytest.approx(plain.total_cost.item(), rel=2e-4)
    assert fast.status == "optimal"


def test_existing_devices_are_free_and_not_counted():
    table = pd.DataFrame({"bus": [8, 19, 30], "existing": [True, False, False], "fixed_cost": [99, 5, 5]})
    result = ps.place(ps.Problem("case30", candidates=table), devices=0)
    assert result.bus[result.placed].values.tolist() == [8]
    assert (result.n_devices, result.total_cost) == (0, 0)


def test_no_outage_is_dropped_in_silence():
    with pytest.warns(ps.StressWarning) as said:
        problem = ps.Problem(ps.load_grid("case30").scaled(3.5), band=0.6, contingencies="n-1")
    result = ps.solve(problem)
    assert result.sizes["scenario"] + result.sizes["skipped_outage"] == 1 + 41 + 6
    assert "reference" in result.skip_reason.sel(skipped_outage="gen:1").item()
    assert not result.secure_ac and not result.stable_ac.all()
    assert result.bus[~result.energised.sel(scenario="branch:34")].values.tolist() == [26]
    assert not result.regulated.sel(scenario="gen:2", bus=2)
    assert any("does not cover" in str(warning.message) for warning in said)


def test_pandapower_confirms_every_state_of_a_robust_plan_with_capacitors():
    net = pn.case30()
    table = pd.DataFrame({"bus": [6, 7, 18, 23, 25, 28, 29], "kind": "capacitor", "q_max_mvar": 40, "step_mvar": 2})
    outages = ["line:9", "line:37", "line:39"]
    problem = ps.Problem(net, candidates=table, scenarios=[0.8, 1.2], contingencies=outages, contingency_band=0.06)
    plan = ps.place(problem, polish="ac")
    assert plan.secure_ac
    for name in plan.scenario.values:
        factor, _, outage = name.partition(" ")
        planned = ps.apply(plan, net, scenario=name)
        planned.load[["p_mw", "q_mvar"]] *= float(factor)
        planned.gen["p_mw"] *= float(factor)
        if outage:
            planned.line.loc[int(outage.removeprefix("line:")), "in_service"] = False
        pp.runpp(planned, numba=False)
        np.testing.assert_allclose(planned.res_bus.vm_pu, plan.v_ac_pu.sel(scenario=name), atol=1e-6)
    assert len(planned.shunt) > len(net.shunt)


def test_infeasibility_names_the_state():
    problem = ps.Problem("case30", scenarios=[1, 2.5], capacity_mvar=3)
    for work in (ps.solve, ps.place):
        with pytest.raises(ps.InfeasibleError, match=r"bus 8 0\.\d+ p\.u\. below in 2\.5"):
            work(problem)


def test_banks_on_the_nonconvex_model_are_refused_by_name():
    grid = random_grid(0)
    problem = ps.Problem(grid, candidates=banks(grid))
    with pytest.raises(ps.InputError, match="step_mvar"):
        ps.solve(problem, "nonconvex")
    with pytest.raises(ps.InputError, match="step_mvar"):
        ps.place(problem, 1, polish="nonconvex")
    assert ps.compare(problem).status.values.tolist() == ["optimal", "failed", "feasible"]
