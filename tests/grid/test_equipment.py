"""Ratings, taps, shunts and options, against pandapower with the same thing really done."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.grid.pandapower.working import quietly
from pyomo_stress.physics.acflow import solve_flow
from pyomo_stress.problem.outages import without
from tests.grid.nets import example, untidy
from tests.grid.samples import assert_same_voltages, four_bus_tables, runpp_voltages, voltages

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stress.StressWarning")


@pytest.mark.parametrize(
    ("name", "released"),
    [("case14", "6099970c85b14e09"), ("case300", "46035bc4afe8e9a5"), ("pandapower:case9", "a9b4f08165ad18b4")],
)
def test_the_fingerprint_is_that_of_the_first_release(name, released):
    assert ps.load_grid(name).fingerprint.startswith(released)


def test_a_rating_changes_only_the_second_hash():
    case = four_bus_tables()
    plain = ps.load_grid(case)
    case["branch"][:3, 5:8] = [[50, 60, 70], [50, 60, 0], [50, 0, 0]]
    rated = ps.load_grid(case)
    assert (rated.fingerprint == plain.fingerprint, rated.equipment_hash == plain.equipment_hash) == (True, False)
    assert rated.branches.rating_to.tolist() == [0.5, 0.5, 0.5, np.inf]
    assert rated.branches.emergency_factor.tolist() == [1.4, 1.2, 1, 1]
    assert (rated.branches.from_bus[3], rated.branches.to_bus[3]) == ("3", "4")


def loading(grid):
    b, v = grid.branches, solve_flow(grid).voltage
    at_from, at_to = v[b.from_node], v[b.to_node]
    ends = (
        (b.y_ff * at_from + b.y_ft * at_to, at_from, b.rating_from),
        (b.y_tf * at_from + b.y_tt * at_to, at_to, b.rating_to),
    )
    percent = [100 * np.abs(current * np.where(b.rates_current, 1, end)) / rating for current, end, rating in ends]
    return pd.Series(np.maximum(*percent)).groupby(b.equipment).max()


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
def test_loading_equals_runpp_also_on_the_circuit_that_is_left(trafo_loading):
    net = untidy()
    net.trafo[["vn_lv_kv", "df"]] = 21.0, 0.9
    pp.set_user_pf_options(net, trafo_loading=trafo_loading)
    grid = ps.load_grid(net)
    ours = loading(without(grid, "line:9"))
    net.line.loc[9, "parallel"] = 1
    with quietly():
        pp.runpp(net, numba=False)
    for kind, index in (("line", 9), ("line", 5), ("line", 8), ("trafo", 0), ("trafo3w", 4)):
        assert ours[f"{kind}:{index}"] == pytest.approx(net[f"res_{kind}"].loading_percent[index], abs=1e-5)
    legs = grid.branches.take(grid.branches.label == "trafo3w:4")
    assert (legs.from_bus.tolist(), legs.to_bus.tolist()) == (["1000", "", ""], ["", "3", "4"])


def _tabular(net):
    steps = np.arange(-9, 10)
    listed = {"voltage_ratio": 1 + 0.012 * steps + 2e-4 * steps**2, "vk_percent": 16 + 0.1 * steps, "vkr_percent": 0.3}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "step": steps, "angle_deg": 0.0} | listed)
    net.trafo[["tap_dependency_table", "id_characteristic_table", "tap_changer_type"]] = True, 0, "Tabular"


def _stepped_shunt(net):
    listed = {"id_characteristic": 0, "step": range(6), "q_mvar": [0, -1, -1.5, -4, -5, -7], "p_mw": 0.01}
    net["shunt_characteristic_table"] = pd.DataFrame(listed)
    net.shunt[["step_dependency_table", "id_characteristic_table"]] = True, 0


CHANGES = {
    "as it is": {},
    "low side": {"trafo": {"tap_side": "lv", "parallel": 2}, "trafo3w": {"tap_side": "mv"}},
    "star point": {"trafo3w": {"tap_at_star_point": True, "tap_step_degree": 0.0}},
    "low star point": {"trafo3w": {"tap_at_star_point": True, "tap_step_degree": 0.0, "tap_side": "lv"}},
    "tabular": _tabular,
    "stepped shunt": _stepped_shunt,
}


@pytest.mark.parametrize("change", CHANGES)
def test_controls_equal_runpp_with_the_equipment_moved(change):
    net = untidy()
    if callable(CHANGES[change]):
        CHANGES[change](net)
    else:
        for table, values in CHANGES[change].items():
            net[table] = net[table].assign(**values)
    problem = ps.Problem(net, controls=["gen:2", "taps", "shunts"])
    controls = problem.controls
    assert controls.label.tolist() == ["gen:2", "trafo:0", "trafo3w:4", "shunt:0"]
    assert controls.positions[1].tolist() == list(range(-9, 10))
    halfway = controls.applied(problem.grid, np.array([1.0, 1, -1, np.nan]))
    moved = controls.applied(halfway, np.array([1.03, 4, -3, controls.positions[3][5]]))
    net.gen["vm_pu"], net.trafo["tap_pos"], net.trafo3w["tap_pos"], net.shunt["step"] = 1.03, 4, -3, 5
    assert_same_voltages(voltages(moved), runpp_voltages(net), 1e-8)
    assert moved.shunts.step.tolist() == [5]
    assert moved.branches.tap_ratio == pytest.approx(ps.load_grid(net).branches.tap_ratio)


def test_a_phase_shifter_is_no_control_and_a_tap_without_a_type_is_noted():
    net = untidy()
    net.trafo["tap_step_degree"], net.trafo3w["tap_changer_type"] = 30.0, None
    grid = ps.load_grid(net)
    assert not grid.branches.tap_end.any()
    assert any("tap_changer_type" in note and "(trafo3w 4)" in note for note in grid.notes)


def test_parallel_transformers_with_other_steps_are_held():
    net = example("mv_oberrhein")
    assert len(ps.Problem(net, controls="taps").controls) == 2
    net.trafo.loc[7] = net.trafo.iloc[0]
    assert ps.Problem(net, controls="taps").controls.members[0] == ("trafo:114", "trafo:7")
    net.trafo.loc[7, "tap_side"] = "lv"
    problem = ps.Problem(net, controls="taps")
    assert problem.controls.label.tolist() == ["trafo:142"]
    assert any("trafo:114, trafo:7 are held" in note for note in problem.notes)


def test_a_scenario_on_another_base_has_the_same_equipment():
    net = untidy()
    grid = ps.load_grid(net)
    net.sn_mva = 100
    other = ps.Problem(grid, scenarios=[net]).states[0].scenario
    assert other.branches.rating_from == pytest.approx(grid.branches.rating_from)
    assert other.shunts.admittances[0] == pytest.approx(grid.shunts.admittances[0])
    assert other.bus_load == pytest.approx(grid.bus_load)


def test_a_scenario_table_leaves_the_loads_of_fused_buses_alone():
    net = pp.create_empty_network()
    source, a, b, c = pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, a, 50, 0.1, 0.4, 0, 1)
    pp.create_switches(net, [a, b], [b, c], "b")
    pp.create_loads(net, [a, b, c], [10, 20, 15], [5, 10, 8])
    table = pd.DataFrame({"scenario": ["peak"], "bus": [b], "p_mw": [25], "q_mvar": [12]})
    peak = ps.Problem(net, scenarios=table).states[0].scenario
    assert voltages(peak)[b] == pytest.approx(0.9304, abs=1e-4)
    assert peak.scaled(2).bus_load == pytest.approx([0, 20 + 10j, 50 + 24j, 30 + 16j])


def _limited(net):
    pp.create_sgen(net, 3, 10, 90, min_q_mvar=-5, max_q_mvar=5)
    pp.create_dcline(net, 7, 20, 50, 1, 0, 1.05, 1.0, min_q_to_mvar=-10, max_q_from_mvar=10)
    pp.set_user_pf_options(net, enforce_q_lims=True, delta_q=2)


def _curve(net):
    listed = {"id_q_capability_curve": 0, "p_mw": [0, 1000], "q_min_mvar": [-50, 0], "q_max_mvar": [200, 50]}
    net["q_capability_curve_table"] = pd.DataFrame(listed)
    net.gen.loc[1, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    pp.control.create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def _capped(net):
    net.gen.loc[1, "max_p_mw"] = 400
    pp.set_user_pf_options(net, enforce_p_lims=True)


OPTIONS = {
    "limits": _limited,
    "capability curve": _curve,
    "active limits": _capped,
    "svc": lambda net: pp.create_svc(net, 7, 100, -1000, 1.0, 140),
}


@pytest.mark.parametrize("option", OPTIONS)
def test_a_plans_voltages_are_runpps_under_the_nets_own_options(option):
    net = example("case39")
    with quietly():
        OPTIONS[option](net)
    plan = ps.solve(ps.Problem(net, band=0.1, capacity_mvar=60))
    assert_same_voltages(plan.v_before_pu.to_series(), runpp_voltages(net))
    assert_same_voltages(plan.v_ac_pu.to_series(), runpp_voltages(ps.apply(plan, net)))
