import pickle
import re

import numpy as np
import pandapower as pp
import pytest

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.pandapower.working import quietly
from tests.grid.nets import example, untidy
from tests.grid.samples import assert_same_voltages, runpp_voltages, voltages

EXAMPLES = [
    "case89pegase",
    "create_cigre_network_hv",
    "create_cigre_network_lv",
    "mv_oberrhein",
    "example_multivoltage",
]


@pytest.mark.parametrize("name", EXAMPLES)
def test_flow_equals_runpp(name):
    grid = load_grid(example(name))
    assert_same_voltages(voltages(grid), runpp_voltages(example(name)))
    assert grid.notes == ()


def test_an_untidy_net():
    net = untidy()
    before = pickle.dumps(net)
    with pytest.warns(StressWarning, match="buses 55, 56, in an island.*9 MW"):
        grid = load_grid(net)
    assert pickle.dumps(net) == before
    assert len(grid.notes) == 1
    assert_same_voltages(voltages(grid), runpp_voltages(net))
    assert {"line:9", "trafo:0", "trafo3w:4", "impedance:0", "switch:17"} < set(grid.branches.label)
    assert set(grid.generators.label) == {"ext_grid:6", "gen:2", "sgen:0", "sgen:1", "asymmetric_sgen:0", ""}
    assert (grid.generators.q_max[grid.generators.label == "gen:2"] * 37).tolist() == [12]
    row = {label: row for row, label in enumerate(grid.buses.label)}
    assert grid.buses.node[row[12]] == grid.buses.node[row[13]]
    np.testing.assert_array_equal(grid.buses.v_min[[row[3], row[7]]], [0.93, np.nan])
    np.testing.assert_array_equal(grid.buses.v_max[[row[3], row[7]]], [np.nan, 1.08])
    assert grid.buses.position[row[7]] == 7 + 2.5j
    assert pickle.loads(pickle.dumps(grid)).fingerprint == grid.fingerprint


def _zip_loads(net):
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0


def _dc_link(net):
    for bus, mode, value in ((1000, "vm_pu", 1.0), (13, "p_mw", 5.0)):
        terminal = pp.create_bus_dc(net, 110)
        pp.create_vsc(net, bus, terminal, 0.1, 5, 0.1, 0, "q_mvar", 1.0, mode, value)
    pp.create_line_dc_from_parameters(net, 0, 1, 10, 0.1, 1)


def _bridge(net):
    pp.create_tcsc(net, 7, 55, 1, -10, 5, 170, controllable=False)


HELD = {
    "voltage-dependent loads .load 0, 1": _zip_loads,
    "svc 0": lambda net: pp.create_svc(net, 1000, 100, -1000, 1.01, 140),
    "ssc 0": lambda net: pp.create_ssc(net, 1000, 0.1, 5, 1.01),
    "tcsc 0": _bridge,
    "vsc 0, 1": _dc_link,
    "dcline 0": lambda net: pp.create_dcline(net, 1000, 13, -8, 2, 0.1, 1.01, 1.012),
    "controller 0": lambda net: pp.control.ContinuousTapControl(net, 0, 1.0),
    "distributed_slack": lambda net: pp.set_user_pf_options(net, distributed_slack=True),
}


@pytest.mark.parametrize("named", HELD)
def test_what_the_model_lacks_is_held_and_named(named):
    net = untidy()
    with quietly():
        net.impedance["in_service"] = net.xward["in_service"] = False
        for table in (net.trafo, net.trafo3w):  # pandapower starts flat when a net has FACTS devices
            table[list(table.filter(like="shift"))] = 0.0
        HELD[named](net)
    with pytest.warns(StressWarning) as caught:
        grid = load_grid(net)
    assert any(re.search(named, str(warning.message)) for warning in caught)
    assert_same_voltages(voltages(grid), runpp_voltages(net))


def test_the_nets_own_options_count():
    net = untidy()
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="star", algorithm="bfsw")
    grid = load_grid(net)
    del net.user_pf_options["algorithm"]
    assert_same_voltages(voltages(grid), runpp_voltages(net), 1e-8)


def test_a_huge_index_and_nan_out_of_service_do_no_harm():
    net = example("case9")
    expected = runpp_voltages(net).rename({8: 10**15})
    net.bus = net.bus.rename({8: 10**15})
    for table, column in (("line", "from_bus"), ("line", "to_bus"), ("load", "bus")):
        net[table][column] = net[table][column].astype("int64").replace(8, 10**15)
    net.load.loc[9] = net.load.loc[0]
    net.load.loc[9, ["p_mw", "in_service"]] = np.nan, False
    assert_same_voltages(voltages(load_grid(net)), expected)


def test_a_net_with_no_solution_loads_unless_something_must_be_held():
    net = example("case9")
    net.load["scaling"] = 9.0
    assert load_grid(net).nodes.load.real.sum() == pytest.approx(9 * 3.15)
    _zip_loads(net)
    with pytest.raises(InputError, match=r"voltage-dependent loads.*finds none"):
        load_grid(net)


@pytest.mark.parametrize(
    ("table", "columns", "value", "message"),
    [
        ("load", "q_mvar", np.nan, "load 0 has q_mvar = nan"),
        ("load", "bus", 77, "load 0 has bus = 77, an unknown bus"),
        ("line", "in_service", "False", "line 0 has in_service = 'False'"),
        ("line", ["r_ohm_per_km", "x_ohm_per_km"], 0.0, "line 0 has zero impedance"),
        ("bus", "vn_kv", 0.0, "bus 0 has vn_kv = 0"),
        ("ext_grid", "in_service", False, "no reference"),
    ],
)
def test_bad_data_is_named(table, columns, value, message):
    net = example("case9")
    net[table][columns] = value
    with pytest.raises(InputError, match=message):
        load_grid(net)


def test_names_from_pandapowers_library():
    assert load_grid("pandapower:case9").buses.label.tolist() == list(range(9))
    with pytest.raises(InputError, match="Did you mean 'mv_oberrhein'"):
        load_grid("pandapower:oberrhein")
