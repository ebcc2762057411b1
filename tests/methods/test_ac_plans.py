import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pyomo_stress as ps


def assert_holds(plan):
    loads = plan.isel(bus=~plan.regulated.values)
    assert plan.secure_ac
    assert ((loads.v_ac_pu >= loads.v_min_pu - 1e-5) & (loads.v_ac_pu <= loads.v_max_pu + 1e-5)).all()
    # The decoupled flow is solved on its own, and agrees only if V* is taken at the plan's angles.
    np.testing.assert_allclose(plan.v_decoupled_pu, plan.v_ac_pu, atol=1e-6)
    np.testing.assert_allclose(plan.v_model_pu, plan.v_ac_pu, atol=1e-6)
    assert plan.status == "feasible"
    assert np.isnan(plan.lower_bound)


@pytest.mark.parametrize(
    ("case", "band"), [("case300", None), ("case1354pegase", None), ("case33bw", (0.95, 1.1)), ("case69", (0.95, 1.1))]
)
def test_holds_where_the_linear_plan_does_not(case, band):
    problem = ps.Problem(case, band=band)
    assert not ps.solve(problem).secure_ac
    assert_holds(ps.solve(problem, "ac"))


@pytest.mark.parametrize("case", ["case30", "case118", "case33bw", "case94pi"])
def test_is_about_as_good_as_the_linear_optimum(case):
    linear, ac = ps.compare(ps.Problem(case), ["linear", "ac"]).stress.values
    assert ac < 1.25 * linear


@pytest.mark.parametrize(
    ("make", "q_limits"), [(pn.case118, False), (pn.case118, True), (pn.create_cigre_network_mv, False)]
)
@pytest.mark.filterwarnings("ignore:tap_dependency_table")  # pandapower's own case118 is older than its reader
def test_pandapower_confirms_the_plan(make, q_limits):
    net = make()
    plan = ps.solve(ps.Problem(net, band=0.05, q_limits=q_limits), "ac")
    planned = ps.apply(plan, net)
    pp.runpp(planned, enforce_q_lims=q_limits, numba=False)
    np.testing.assert_allclose(planned.res_bus.vm_pu.loc[plan.bus.values], plan.v_ac_pu, atol=1e-6)
    assert_holds(plan)


def test_generators_beyond_their_limits_are_named_or_held():
    free, held = (ps.solve(ps.Problem("case118", q_limits=q_limits), "ac") for q_limits in (False, True))
    beyond = free.bus[free.q_limit_excess_mvar != 0].values
    assert len(beyond)
    assert all(f"at bus {bus}" in free.generators_beyond_limits.item() for bus in beyond)
    assert held.at_q_limit.any()


def test_a_grid_with_no_base_solution_is_made_secure():
    with pytest.warns(ps.StressWarning, match="approximate"):
        problem = ps.Problem(ps.load_grid("case30").scaled(6), capacity_mvar=500)
    plan = ps.solve(problem, "ac")
    assert plan.v_before_pu.isnull().all()
    assert_holds(plan)
    assert_holds(ps.place(problem, 14, "reweighted", polish="ac"))


def test_sites_that_fail_on_the_ac_flow_are_chosen_again():
    problem = ps.Problem("case33bw", band=(0.95, 1.1))
    first = ps.place(problem)
    with pytest.raises(ps.InfeasibleError):
        ps.solve(ps.Problem("case33bw", band=(0.95, 1.1), candidates=first.bus[first.placed]), "ac")
    assert_holds(ps.place(problem, polish="ac"))


def test_nonconvex_polish_keeps_the_sites_and_claims_no_bound():
    problem = ps.Problem("case30")
    linear, polished = (ps.place(problem, 3, polish=polish) for polish in ("linear", "nonconvex"))
    assert (polished.placed == linear.placed).all()
    assert polished.stress == pytest.approx(polished.stress_decoupled.item())
    assert polished.stress <= linear.stress_decoupled + 1e-8
    assert polished.status == "feasible"


@pytest.mark.parametrize(("case", "method"), [("case145", "linear"), ("case145", "nonconvex"), ("case16ci", "ac")])
def test_the_cures_that_an_error_names_do_cure(case, method):
    with pytest.raises(ps.InfeasibleError) as raised:
        ps.solve(ps.Problem(case), method)
    text = str(raised.value)
    band = tuple(map(float, re.search(r"band=\(([\d.]+), ([\d.]+)\)", text).groups()))
    capacity = float(re.search(r"capacity_mvar=([\d.]+)", text)[1])
    assert ps.solve(ps.Problem(case, band=band), method).model_violation_pu < 1e-6
    assert ps.solve(ps.Problem(case, capacity_mvar=capacity), method).n_devices > 0
    with pytest.raises(ps.InfeasibleError):
        ps.solve(ps.Problem(case, capacity_mvar=0.97 * capacity), method)

    soft = ps.solve(ps.Problem(case, soft_band=True), method)
    assert soft.least_violating
    assert soft.status == "feasible"
    assert soft.model_violation_pu == pytest.approx(float(re.search(r"bus \d+ ([\d.]+) p", text)[1]), rel=1e-2)


def test_a_soft_band_changes_nothing_where_the_band_can_be_held():
    hard, soft = (ps.place(ps.Problem("case30", soft_band=soft_band), 3) for soft_band in (False, True))
    assert (soft.q_mvar == hard.q_mvar).all()
    assert not soft.least_violating


def test_too_few_devices_under_a_soft_band_violate_less_the_more_there_are():
    problem = ps.Problem("case_ieee30", "lossless", 0.05, soft_band=True)
    result = ps.frontier(problem, [2, 5, 6], methods=["exact"]).squeeze("method")
    assert result.least_violating.values.tolist() == [True, True, False]
    assert (np.diff(result.model_violation_pu) < 0).all()


def test_a_stress_out_of_reach_gives_the_least_there_is():
    with pytest.raises(ps.InfeasibleError, match=r"stress is 0\.002648"):
        ps.place(ps.Problem("case30", "lossless", 0.05), max_stress=0.002)


@pytest.mark.parametrize("devices", [2, None])
def test_a_soft_band_chooses_sites_again_before_it_gives_way(devices):
    hard, soft = (
        ps.place(ps.Problem("case33bw", band=0.05, capacity_mvar=1, soft_band=soft_band), devices, polish="ac")
        for soft_band in (False, True)
    )
    assert_holds(soft)
    assert not soft.least_violating
    assert (soft.placed == hard.placed).all()


@pytest.mark.parametrize(("case", "band"), [("case85", 0.091), ("case33bw", 0.0738)])
def test_one_device_is_found_where_few_sites_can_hold_the_band(case, band):
    assert_holds(ps.place(ps.Problem(case, band=band, capacity_mvar=1), 1, polish="ac"))


def test_the_nearest_sites_on_the_ac_flow_are_reported_or_returned():
    settings = {"band": 0.05, "capacity_mvar": 1}
    pair = ps.solve(ps.Problem("case69", candidates=[61, 64], soft_band=True, **settings), "ac")
    with pytest.raises(ps.InfeasibleError) as raised:
        ps.place(ps.Problem("case69", **settings), 2, polish="ac")
    assert float(re.search(r"wider by ([\d.]+)", str(raised.value))[1]) < pair.band_violation_pu + 2e-4
    soft = ps.place(ps.Problem("case69", soft_band=True, **settings), 2, polish="ac")
    assert soft.least_violating
    assert soft.band_violation_pu < pair.band_violation_pu + 1e-5


def test_a_polished_frontier_never_rises():
    problem = ps.Problem("case33bw", band=0.05, capacity_mvar=1)
    result = ps.frontier(problem, [2, 3], ["exact"], polish="ac").squeeze("method")
    assert result.secure_ac.all()
    assert result.stress[1] <= result.stress[0]


def test_the_capacity_named_for_a_feeder_holds_on_the_ac_flow():
    with pytest.raises(ps.InfeasibleError) as raised:
        ps.solve(ps.Problem("case33bw", band=0.05, capacity_mvar=0.05), "ac")
    capacity = float(re.search(r"capacity_mvar=([\d.]+)", str(raised.value))[1])
    assert_holds(ps.solve(ps.Problem("case33bw", band=0.05, capacity_mvar=capacity), "ac"))


def test_an_open_circuit_voltage_far_from_one_is_pointed_out():
    plan = ps.solve(ps.Problem("case69", band=0.05, capacity_mvar=1, candidates=[63, 64, 65]), "ac")
    assert f"V* is {plan.v_open_pu.min():.2f} p.u. at bus {plan.v_open_pu.idxmin():.0f}" in plan.message.item()
    assert "V* is" not in ps.solve(ps.Problem("case30")).message.item()


def test_a_branch_of_next_to_no_impedance_does_not_stop_the_optimiser():
    """case16am has an admittance of 1.6e9 p.u., whose rounding is more than the usual tolerance on the balance."""
    problem = ps.Problem("case16am")
    plan = ps.solve(problem, "ac")
    assert plan.secure_ac
    assert plan.stress.item() == pytest.approx(ps.solve(problem).stress.item(), rel=0.02)
    own = ps.solve_instance(ps.models.ac().create_instance(ps.models.data(problem)), problem)
    assert own.stress.item() == pytest.approx(plan.stress.item(), rel=0.02)
