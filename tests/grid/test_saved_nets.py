"""pandapower nets as its older versions and its exporters saved them."""

import json
import os
import subprocess
import sys

import pandapower as pp
import pytest
import scipy.io
from pandapower.control import SplineCharacteristic
from pandapower.converter.matpower import to_mpc

import pyomo_stress as ps
from pyomo_stress.grid.pandapower.working import quietly
from pyomo_stress.results.writeback import write_case
from tests.grid.nets import example
from tests.grid.samples import assert_same_voltages, runpp_voltages, voltages
from tests.results.test_writeback import plan_for


def small_net():
    net = pp.create_empty_network(sn_mva=100)
    a, b, c = pp.create_buses(net, 3, [110, 110, 20])
    pp.create_ext_grid(net, a)
    pp.create_impedance(net, a, b, 0.02, 0.1, 100, rtf_pu=0.03, xtf_pu=0.13, bf_pu=0.01, bt_pu=0.04, gt_pu=0.01)
    pp.create_transformer(net, b, c, "25 MVA 110/20 kV", tap_pos=-3)
    pp.create_load(net, c, 18, 8)
    return net


def test_the_extra_branch_fields_of_to_mpc_count(tmp_path):
    net = small_net()
    with quietly():
        case = to_mpc(net, init="flat")["mpc"]
    scipy.io.savemat(tmp_path / "net.mat", {"mpc": {key: case[key] for key in case if key != "internal"}})
    with pytest.warns(ps.StressWarning, match="extra branch data.*branch_x_asym"):
        grid = ps.load_grid(tmp_path / "net.mat")
    assert voltages(grid).values == pytest.approx(runpp_voltages(net).values, abs=1e-8)
    plan = plan_for(grid, {3: ("statcom", 5.0)})
    with pytest.warns(ps.StressWarning, match="depends on the direction"):
        write_case(plan, grid, tmp_path / "planned.m")
    assert_same_voltages(voltages(ps.load_grid(tmp_path / "planned.m")), plan.v_ac_pu.to_series())
    with pytest.warns(ps.StressWarning):
        assert "branch_g" in ps.load_grid(case | {"branch_g": [0, 0, 1e-3]}).doubts[0]


def test_an_impedance_that_follows_the_tap_is_read_as_points(tmp_path):
    net = small_net()
    spline = SplineCharacteristic(net, [-9, 0, 9], [9.0, 12.0, 17.0])
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=spline.index)
    text = pp.to_json(net).replace("pandapower.control.util.characteristic", "no.such.module")
    (tmp_path / "net.json").write_text(text)
    problem = ps.Problem(tmp_path / "net.json", controls="taps")
    net.trafo["tap_pos"] = 5
    assert_same_voltages(
        voltages(problem.controls.applied(problem.grid, problem.controls.low + 14)), runpp_voltages(net)
    )
    (tmp_path / "net.json").write_text(text.replace("SplineCharacteristic", "OwnCurve"))
    with pytest.raises(ps.InputError, match="trafo 0 has vk_percent_characteristic = 0"):
        ps.load_grid(tmp_path / "net.json")


def version_1_4(**changes):
    """In kW, by columns, and with its scalars in a table."""
    line = {"length_km": 50, "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "c_nf_per_km": 0, "max_i_ka": 1, "parallel": 1}
    rows = {
        "bus": [{"vn_kv": 110, "name": "a", "type": "b"}, {"vn_kv": 110, "name": "b", "type": "b"}],
        "ext_grid": [{"bus": 0, "vm_pu": 1, "va_degree": 0}],
        "line": [{"from_bus": 0, "to_bus": 1, "df": 1} | line],
        "load": [{"bus": 1, "p_kw": 50_000, "q_kvar": 25_000, "scaling": 1}],
        "gen": [{"bus": 1, "p_kw": 0, "vm_pu": 1, "scaling": 1, "in_service": False}],
        "sgen": [{"bus": 1, "p_kw": 0, "q_kvar": 0, "scaling": 1, "type": "PV"}],
    }
    rows = {name: [{"in_service": True} | row for row in table] for name, table in rows.items()}
    tables = {
        name: {key: dict(enumerate(row[key] for row in table)) for key in table[0]} for name, table in rows.items()
    }
    return json.dumps(tables | {"parameters": {"parameter": {"version": 1.4, "f_hz": 50, "sn_kva": 1000}}} | changes)


def test_a_file_of_version_1_4(tmp_path):
    (tmp_path / "old.json").write_text(version_1_4())
    assert voltages(ps.load_grid(tmp_path / "old.json"))[1] == pytest.approx(0.9304, abs=1e-4)


UNDER_A_CAP = """
import resource
import pyomo_stress as ps

resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
for arguments in ({"grid": "sparse.json"}, {"grid": "case300", "scenarios": "many.csv"}):
    try:
        ps.Problem(**arguments)
    except ps.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_small_files_that_would_fill_the_memory_are_refused(tmp_path):
    (tmp_path / "sparse.json").write_text(version_1_4(load={f"c{n}": {n: 1} for n in range(40_000)}))
    (tmp_path / "many.csv").write_text("scenario,bus,p_mw\n" + "".join(f"{n},1,9\n" for n in range(300_000)))
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # each has buffers of its own
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], cwd=tmp_path, env=one_thread, capture_output=True, text=True, check=True
    )
    assert "40,000 rows and 40,000 columns are nearly all blank: the limit is" in run.stdout
    assert "300,000 scenarios, and the limit" in run.stdout


def test_a_file_is_checked_against_its_saved_results(tmp_path):
    net = example("case9")
    with quietly():
        pp.runpp(net, numba=False)
    pp.to_json(net, tmp_path / "net.json")
    assert ps.load_grid(tmp_path / "net.json").doubts == ()
    net.load.loc[0, "q_mvar"] += 30
    assert ps.load_grid(net).doubts == ()
    pp.to_json(net, tmp_path / "net.json")
    with pytest.warns(ps.StressWarning, match="differs from the voltages saved.*bus 4"):
        assert ps.load_grid(tmp_path / "net.json").doubts
