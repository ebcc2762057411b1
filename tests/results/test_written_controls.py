"""Set points, taps and shunt steps in the files and nets that a plan is written to."""

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.results.writeback import made_for, write_case
from tests.grid.nets import untidy
from tests.grid.samples import assert_same_voltages, runpp_voltages, voltages
from tests.results.test_writeback import plan_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stress.StressWarning")


def plan_with(problem, settings, devices):
    controls, settings = problem.controls, np.array(settings, dtype=float)
    plan = plan_for(controls.applied(problem.grid, settings), devices).assign_attrs(case_hash=problem.grid.fingerprint)
    for kind, name, dimension, unit in (
        ("set_point", "v_set_pu", "generator", 1),
        ("tap", "tap_position", "tap", 1),
        ("shunt", "shunt_mvar", "shunt", problem.grid.base_mva),
    ):
        own = {
            label: unit * settings[c] for c in np.flatnonzero(controls.kind == kind) for label in controls.members[c]
        }
        plan[name] = pd.Series(own).rename_axis(dimension).to_xarray()
    return plan


def test_a_net_and_its_matpower_case_take_the_settings(tmp_path):
    net = untidy()
    net.trafo["parallel"] = 2
    problem = ps.Problem(net, controls=["set_points", "taps", "shunts"])
    plan = plan_with(problem, [1.03, 1.025, 3, -2, problem.controls.positions[4][1]], {13: ("statcom", 6.5)})
    planned = ps.apply(plan, net)
    assert planned.ext_grid.vm_pu.tolist() == [1.03, 0.9]
    assert (planned.trafo.tap_pos[0], planned.trafo3w.tap_pos[4], planned.shunt.step[0]) == (3, -2, 1)
    assert_same_voltages(runpp_voltages(planned), plan.v_ac_pu.to_series())
    write_case(plan, net, tmp_path / "planned.m")
    again = ps.load_grid(tmp_path / "planned.m")
    assert voltages(again)[plan.bus.values].values == pytest.approx(plan.v_ac_pu.values, abs=1e-8)
    assert np.isfinite(again.branches.rating_from).any()


def test_a_matpower_case_changes_only_what_moves(tmp_path):
    problem = ps.Problem("case57", controls=["gen:2", "branch:19", "shunt:18"])
    plan = plan_with(problem, [1.02, 2, 0], {31: ("capacitor", 3.0)})
    write_case(plan, problem.grid, tmp_path / "planned.m")
    planned, own = ps.load_grid(tmp_path / "planned.m"), problem.grid.source
    assert_same_voltages(voltages(planned), plan.v_ac_pu.to_series(), 1e-9)
    assert np.argwhere(planned.source.branch != own.branch).tolist() == [[18, 8], [19, 8]]
    assert np.argwhere(planned.source.gen != own.gen).tolist() == [[1, 5]]
    assert (planned.source.branch[18, 8], planned.source.bus[17, 5]) == (1.025, 0)
    assert "branch:20: ratio from 0.978 to 1.025" in (tmp_path / "planned.m").read_text()


def test_a_responding_device_carries_its_size(tmp_path):
    net = untidy()
    plan = plan_for(ps.load_grid(net), {13: ("statcom", 2.0)}).assign_attrs(devices_respond=1)
    plan = plan.assign(size_mvar=plan.placed * 10.0, q_min_mvar=plan.placed * -4.0, q_max_mvar=plan.placed * 15.0)
    planned = ps.apply(plan, net)
    assert planned.sgen.iloc[-1][["q_mvar", "min_q_mvar", "max_q_mvar", "sn_mva"]].tolist() == [2, -4, 10, 10]
    write_case(plan, net, tmp_path / "planned.m")
    gen = ps.load_grid(tmp_path / "planned.m").source.gen[-1]
    assert gen[2:6] == pytest.approx([2, 10, -4, plan.v_ac_pu.sel(bus=13).item()])


def test_a_plan_is_known_by_its_voltages_where_the_hash_has_changed():
    grid = ps.load_grid("case9")
    plan = ps.solve(ps.Problem(grid)).assign_attrs(case_hash="of another release")
    assert made_for(plan, grid)
    assert not made_for(plan, grid.scaled(1.01))
