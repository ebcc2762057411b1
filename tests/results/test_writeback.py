import pickle

import numpy as np
import pytest
import xarray as xr

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.physics.acflow import compensated, solve_flow
from pyomo_stress.results.writeback import apply, write_case
from tests.grid.nets import example, untidy
from tests.grid.samples import FOUR_BUS, assert_same_voltages, four_bus_tables, load_text, runpp_voltages, voltages


def plan_for(grid, devices):
    """A plan with the given kind and MVAr at each bus."""
    kind, q = map(np.array, zip(*(devices.get(bus, ("", 0.0)) for bus in grid.buses.label.tolist()), strict=True))
    constant, shunt = (
        np.bincount(grid.buses.node, q * chosen / grid.base_mva, len(grid.nodes))
        for chosen in (kind == "statcom", kind != "statcom")
    )
    v = np.abs(solve_flow(compensated(grid, constant, shunt)).voltage)[grid.buses.node]
    variables = {"q_mvar": q, "placed": q != 0, "kind": kind, "v_ac_pu": v}
    attrs = {"case": grid.name, "case_hash": grid.fingerprint}
    return xr.Dataset({name: ("bus", values) for name, values in variables.items()}, {"bus": grid.buses.label}, attrs)


UNTIDY_DEVICES = {13: ("statcom", 6.5), 3: ("capacitor", 2.0), 4: ("reactor", -1.0), 1000: ("statcom", -3.0)}
FOUR_BUS_DEVICES = {3: ("statcom", 12.25), 4: ("capacitor", 5.0)}


def test_apply_gives_the_plans_voltages_on_a_copy():
    net = untidy()
    plan, before = plan_for(load_grid(net), UNTIDY_DEVICES), pickle.dumps(net)
    planned = apply(plan, net)
    assert pickle.dumps(net) == before
    assert (len(planned.sgen) - len(net.sgen), len(planned.shunt) - len(net.shunt)) == (2, 2)
    assert_same_voltages(runpp_voltages(planned), plan.v_ac_pu.to_series())


def test_scenarios_pick_the_settings():
    net = example("case9")
    plans = [plan_for(load_grid(net), {4: ("statcom", q)}) for q in (10.0, -5.0)]
    plan = xr.concat(plans, "scenario", data_vars=["q_mvar"], coords="minimal", compat="override").assign_coords(
        scenario=["peak", "night"]
    )
    with pytest.warns(StressWarning, match="first state, peak"):
        assert apply(plan, net).sgen.q_mvar.tolist() == [10]
    assert apply(plan, net, scenario="night").sgen.q_mvar.tolist() == [-5]
    with pytest.raises(InputError, match="choose from peak, night"):
        apply(plan, net, scenario="noon")


def test_what_is_not_one_plan_for_this_grid_is_refused(tmp_path):
    grid = load_grid("case9")
    plan = plan_for(grid, {5: ("statcom", 10.0)})
    for wrong, message in [
        (plan.expand_dims(method=["exact"]), r"\.sel\(\{'method': 'exact'\}\)"),
        (plan.assign(q_mvar=plan.q_mvar * np.nan), "no plan"),
        (plan.drop_vars("q_mvar"), "A plan is"),
    ]:
        with pytest.raises(InputError, match=message):
            write_case(wrong, grid, tmp_path / "planned.m")
    with pytest.raises(InputError, match=r"lacks its bus 9.*numbered differently"):
        apply(plan, example("case9"))
    with pytest.raises(InputError, match="pandapowerNet"):
        apply(plan, grid)
    assert not list(tmp_path.iterdir())
    with pytest.warns(StressWarning, match="made for case9, whose data differ"):
        write_case(plan, "case14", tmp_path / "planned.m")


def test_a_matpower_case_keeps_its_data(tmp_path):
    grid = load_grid("case_RTS_GMLC")
    plan = plan_for(grid, {103: ("statcom", 20.0), 308: ("capacitor", 15.0)})
    write_case(plan, grid, tmp_path / "2030 plan.m")
    planned = load_grid(tmp_path / "2030 plan.m")
    assert_same_voltages(voltages(planned), plan.v_ac_pu.to_series(), 1e-9)
    assert (tmp_path / "2030 plan.m").read_text().startswith("function mpc = case_2030_plan\n")
    np.testing.assert_array_equal(planned.source.branch, grid.source.branch)
    np.testing.assert_array_equal(planned.nodes.load, grid.nodes.load)
    np.testing.assert_array_equal(planned.source.others["gencost"][:-1], grid.source.others["gencost"])
    assert planned.buses.name.tolist() == grid.buses.name.tolist()


def test_islands_dc_lines_and_an_idle_pv_bus(tmp_path):
    case = four_bus_tables() | {"dcline": [[3, 4, 1, 10, 0, 2, 3, 1, 1, 0, 99, -9, 9, -9, 9, 1, 0.05]]}
    case["bus"] = np.vstack([case["bus"], [9, *case["bus"][3, 1:]]])
    case["gen"][1, 7] = 0
    grid = load_grid(case)
    plan = plan_for(grid, FOUR_BUS_DEVICES | {2: ("statcom", 4.0)})
    with pytest.warns(StressWarning, match="isolated|DC lines"):
        write_case(plan, grid, tmp_path / "planned.m")
    planned = load_grid(tmp_path / "planned.m")
    assert_same_voltages(voltages(planned), plan.v_ac_pu.to_series(), 1e-9)
    assert not planned.nodes.fixed_injection.any()


@pytest.mark.parametrize("name", ["untidy", "example_multivoltage"])
def test_a_pandapower_net_becomes_a_matpower_case(tmp_path, name):
    grid = load_grid(untidy() if name == "untidy" else example(name))
    plan = plan_for(grid, UNTIDY_DEVICES if name == "untidy" else {33: ("statcom", 5.0), 40: ("capacitor", 1.0)})
    with pytest.warns(StressWarning, match="depends on the direction" if name == "untidy" else "own plus 1"):
        write_case(plan, grid, tmp_path / "planned.m")
    numbers = grid.buses.label + (name != "untidy")
    assert voltages(load_grid(tmp_path / "planned.m"))[numbers].values == pytest.approx(plan.v_ac_pu.values, abs=1e-8)


def test_names_never_become_code(tmp_path):
    names = ["a'}; mpc.baseMVA = 1; x = {'", "b\nmpc.baseMVA = 2;", "%{", "\x1b[31md"]
    grid = load_grid(four_bus_tables() | {"bus_name": names, "x = 1; y": 2.0})
    write_case(plan_for(grid, FOUR_BUS_DEVICES), grid, tmp_path / "planned.m")
    planned = load_grid(tmp_path / "planned.m")
    assert planned.base_mva == 100
    assert planned.buses.name.tolist() == [names[0], "b mpc.baseMVA = 2;", "%{", "d"]


def test_the_input_is_never_overwritten(tmp_path):
    grid = load_text(tmp_path, FOUR_BUS)
    with pytest.raises(InputError, match="never overwritten"):
        write_case(plan_for(grid, FOUR_BUS_DEVICES), grid, tmp_path / "case.m")
    assert (tmp_path / "case.m").read_text() == FOUR_BUS
