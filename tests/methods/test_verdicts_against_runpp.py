"""On random small nets, every verdict is that of pandapower's own flow, and every proof that of enumeration."""

import copy
import os
from itertools import combinations

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pyomo_stress as ps

# Seeds 2 and 5 have secure and insecure states, lost buses, a proof and a refusal. VERDICT_SEEDS=0:100 runs more.
SEEDS = range(*map(int, os.environ.get("VERDICT_SEEDS", "2:6:3").split(":")))
LINE = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "c_nf_per_km": 9, "max_i_ka": 0.4}


def random_net(rng):
    """Buses 0 and 1 have the sources, and a coupler joins the last two."""
    net, size = pp.create_empty_network(sn_mva=100), int(rng.integers(6, 9))
    pp.create_buses(net, size, 110)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    if rng.random() < 0.3:
        pp.create_ext_grid(net, 1, vm_pu=1.01)
    else:
        pp.create_gen(net, 1, 25, vm_pu=1.01, min_q_mvar=-10, max_q_mvar=rng.uniform(10, 50))
    ends = [(rng.integers(max(0, k - 3), k), k) for k in range(1, size)] + [(0, rng.integers(3, size))]
    for one, other in ends:
        pp.create_line_from_parameters(net, one, other, rng.uniform(15, 90), parallel=rng.choice([1, 1, 2]), **LINE)
    pp.create_switch(net, size - 2, size - 1, "b", closed=bool(rng.integers(2)))
    pp.create_loads(net, range(2, size), rng.uniform(2, 26, size - 2), rng.uniform(-2, 13, size - 2))
    pp.create_shunt(net, rng.integers(2, size), q_mvar=rng.uniform(-10, 5))
    return net


def in_scenario(net, factor, toggled):
    net.load[["p_mw", "q_mvar"]] *= factor
    net.switch["closed"] ^= toggled
    return net


def runpp_in(plan, net, scenarios, state, q_limits):
    """The net with the plan's settings for a state, put into that state and solved. None if it has no solution."""
    scenario, _, outage = state.partition(" ")
    net = in_scenario(ps.apply(plan, net, scenario=state), *scenarios[scenario])
    if outage:
        table, row = net[outage.split(":")[0]], int(outage.split(":")[1])
        if "parallel" in table and table.at[row, "parallel"] > 1:
            table.at[row, "parallel"] -= 1
        else:
            table.at[row, "in_service"] = False
    try:
        pp.runpp(net, numba=False, enforce_q_lims=q_limits, tolerance_mva=1e-8, max_iteration=30)
    except pp.LoadflowNotConverged:
        return None
    return net


def assert_verdicts(plan, net, scenarios, band, q_limits):
    verdicts = []
    for name in plan.scenario.values:
        state, solved = plan.sel(scenario=name), runpp_in(plan, net, scenarios, name, q_limits)
        if solved is None:
            verdicts.append(False)
            continue
        v = solved.res_bus.vm_pu
        sources = [*solved.ext_grid.bus, *solved.gen.bus[solved.gen.in_service]]
        verdicts.append(bool((v.drop(sources).dropna() - 1).abs().max() <= band + 1e-5))
        if state.stable_ac:
            np.testing.assert_allclose(state.v_ac_pu, v, atol=1e-6)
            assert state.scenario_losses_mw == pytest.approx(solved.res_line.pl_mw.sum(), abs=1e-4)
            assert state.scenario_max_loading_percent == pytest.approx(solved.res_line.loading_percent.max(), abs=1e-3)
            assert state.lost_load_mw == pytest.approx(solved.load.p_mw.sum() - solved.res_load.p_mw.sum(), abs=1e-6)
    assert plan.scenario_secure_ac.values.tolist() == verdicts
    assert plan.secure_ac == (all(verdicts) and "skip_reason" not in plan)
    assert plan.message.item().startswith("Secure" if plan.secure_ac else "NOT SECURE")


def least_stress(problem, chosen):
    """By the dense LP of each state, in which devices on one node share a column."""
    sites, worst = problem.sites, 0.0
    bounds = [(sites.q_min[s], sites.q_max[s]) if s in chosen else (0, 0) for s in range(len(sites))]
    for state in (state for state in problem.states if not state.left_out):
        inverse, row = -np.linalg.inv(state.model.q_crit.toarray())[state.watched], state.bus_row[sites.bus]
        x, effect = inverse @ state.model.q_load, inverse[:, row] * (row >= 0)
        low, high = (state.model.deviation_at(limit)[state.watched] for limit in state.limits())
        level = np.repeat([-4.0, -4, 0, 0], len(x))[:, None]
        matrix = np.hstack([np.vstack([effect, -effect] * 2), level])
        limits = np.concatenate([-x, x, high - x, x - low])
        found = linprog([0] * len(sites) + [1], matrix, limits, bounds=[*bounds, (0, None)])
        if not found.success:
            return np.inf
        worst = max(worst, found.fun)
    return worst


@pytest.mark.parametrize("seed", SEEDS)
def test_verdicts_equal_runpp_and_proofs_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    net, scenarios = random_net(rng), {"low": (0.6, False), "high": (rng.uniform(1.2, 2.6), True)}
    band, devices, q_limits = rng.choice([0.03, 0.05, 0.1]).item(), int(rng.integers(1, 4)), seed % 3 == 0
    outages = [f"line:{row}" for row in rng.choice(net.line.index, 2, replace=False)] + ["gen:0"] * len(net.gen)
    buses = [*rng.choice(net.bus.index[2:-2], 2, replace=False), *net.bus.index[-2:]]
    problem = ps.Problem(
        net,
        band=band,
        capacity_mvar=rng.uniform(15, 60),
        candidates=pd.DataFrame({"bus": buses, "kind": rng.choice(["statcom", "statcom", "capacitor"], 4)}),
        q_limits="matpower" if q_limits else False,  # pandapower never releases a generator either
        scenarios={name: in_scenario(copy.deepcopy(net), *change) for name, change in scenarios.items()},
        contingencies=outages,
    )
    best = min(least_stress(problem, chosen) for chosen in combinations(range(4), devices))
    for method in ("exact", "ac"):
        try:
            plan = ps.place(problem, devices, method)
        except ps.InfeasibleError as error:
            assert best == np.inf if method == "exact" else "no proof" in str(error)
            if not any(cure[0].argument == "soft_band" for cure in error.cures):
                continue
            plan = ps.place(problem.changed(soft_band=True), devices, method)
            assert plan.status == "feasible"
        else:
            if method == "exact":
                assert plan.status == "optimal"
                assert plan.stress == pytest.approx(best, rel=2e-4, abs=1e-8)
                assert plan.lower_bound <= best + 1e-8
            else:
                assert plan.scenario_secure_ac[plan.planned].all()
        assert_verdicts(plan, net, scenarios, band, q_limits)
