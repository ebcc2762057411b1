"""A study on a real cluster gives what the single calls give."""

import logging
import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import pyomo_stress as ps
from pyomo_stress.study import jobs
from pyomo_stress.study.assembly import assemble
from pyomo_stress.study.inputs import Inputs
from pyomo_stress.study.record import Record

TWO_BUS = 'cases = "two_bus.m"\nband = 0.2\ncapacity_mvar = 20\n'


def assert_holds(cell, plan):
    own = cell.sel({dim: plan[dim].values for dim in plan.dims})
    for name, expected in plan.data_vars.items():
        if expected.dtype.kind == "f" and name != "solve_seconds":
            np.testing.assert_allclose(own[name], expected, atol=1e-9, err_msg=name)
        elif expected.dtype.kind != "f":
            np.testing.assert_array_equal(own[name], expected, err_msg=name)


def test_each_cell_is_the_single_call(cluster, write_study, tmp_path, caplog):
    text = 'cases = ["case14", "case9"]\nnetworks = ["effective", "lossless"]\nload_factors = [1, 1.2]\nband = 0.1'
    with caplog.at_level(logging.INFO, "pyomo_stress.progress"):
        result = ps.run_study(write_study(text), scheduler=cluster.address)
    assert result.stress.dims == ("case", "network", "method", "solver", "load_factor")
    for case, network, factor in [("case14", "lossless", 1), ("case9", "effective", 1.2), ("case9", "lossless", 1)]:
        plan = ps.solve(ps.Problem(ps.load_grid(case).scaled(factor), network, band=0.1))
        assert_holds(result.sel(case=case, network=network, load_factor=factor).squeeze(), plan)
    nine = result.sel(case="case9")
    assert nine.bus[nine.in_case].values.tolist() == list(range(1, 10))
    assert nine.q_mvar.sel(bus=14).isnull().all()
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in result.variables.values())
    assert all(type(value) in (str, int, float) for value in result.attrs.values())
    xr.testing.assert_identical(ps.open_result(tmp_path / "study.nc"), result)
    assert any(message.startswith("Run 8 of 8 is optimal") for message in caplog.messages)


def test_dispatch_runs_once_beside_the_device_counts(cluster, write_study):
    text = 'cases = "case30"\nmethods = ["linear", "exact"]\ndevices = [1, 3]'
    result = ps.run_study(write_study(text), scheduler=cluster.address).squeeze()
    assert result.attrs["runs"] == 3
    assert result.repeated.values.tolist() == [[False, True], [False, False]]
    assert_holds(result.sel({"method": "exact", "devices": 3}), ps.place(ps.Problem("case30"), 3))
    assert result.stress.sel({"method": "linear"}).values == pytest.approx(ps.solve(ps.Problem("case30")).stress.item())


def test_gamma_is_a_dimension(cluster, write_study):
    text = 'cases = "case30"\nmethods = ["reweighted", "exact"]\ngamma = [0, 1e-3]'
    result = ps.run_study(write_study(text), scheduler=cluster.address).squeeze().sel(gamma=1e-3)
    assert_holds(result.sel({"method": "reweighted"}), ps.place(ps.Problem("case30"), gamma=1e-3))
    assert "gamma belongs to" in result.message.sel({"method": "exact"}).item()


def test_tables_travel_and_each_case_may_have_its_own(cluster, write_study, tmp_path):
    (tmp_path / "sites.csv").write_text("bus,q_min_mvar,q_max_mvar\n5,0,20\n9,-5,30\n")
    (tmp_path / "loads.csv").write_text("scenario,bus,q_mvar\nday,5,40\nnight,5,10\n")
    text = """
        band = 0.2
        cases = [{case = "case9", candidates = "sites.csv", scenarios = "loads.csv"}, "two_bus.m"]
        capacity_mvar = 20
    """
    result = ps.run_study(write_study(text), scheduler=cluster.address).squeeze()
    problem = ps.Problem("case9", band=0.2, candidates=tmp_path / "sites.csv", scenarios=tmp_path / "loads.csv")
    assert_holds(result.sel(case="case9"), ps.solve(problem))
    assert result.scenario.values.tolist() == ["day", "night", "base"]
    assert result.q_mvar.sel(case="two_bus", scenario="base", bus=2) == pytest.approx(20)
    assert result.q_mvar.sel(case="two_bus", scenario="day").isnull().all()


def test_runs_without_a_plan_have_their_reasons(cluster, write_study):
    path = write_study(TWO_BUS + 'methods = ["linear", "nonconvex"]\nsolvers = "highs"\nload_factors = [1, 3]')
    with pytest.warns(ps.StressWarning, match="2 of 4 runs failed"):
        result = ps.run_study(path, scheduler=cluster.address).squeeze()
    assert result.status.values.tolist() == [["optimal", "infeasible"], ["failed", "failed"]]
    assert "highs cannot solve this NLP" in result.message[1, 0].item()
    assert result.stress.isnull().values.tolist() == [[False, True], [True, True]]
    assert ps.run_study(path).attrs["runs_reused"] == 4


def test_a_failure_that_may_pass_is_tried_again(cluster, write_study):
    path = write_study(TWO_BUS + 'solvers = ["raising", "highs", "absent"]')
    first = ps.run_study(path, scheduler=cluster.address).squeeze()
    assert first.status.values.tolist() == ["failed", "optimal", "failed"]
    assert "the licence server is down" in first.message[0].item()
    cluster.open_gate()
    second = ps.run_study(path, scheduler=cluster.address).squeeze()
    assert second.status.values.tolist() == ["optimal", "optimal", "failed"]
    assert second.attrs["runs_reused"] == 1


def test_a_study_with_no_plan_at_all_is_still_a_result(cluster, write_study):
    result = ps.run_study(write_study(TWO_BUS + "load_factors = 3"), scheduler=cluster.address)
    assert result.status.item() == "infeasible"
    assert math.isnan(result.stress.item()) and not result.secure_ac.item()


def test_only_what_changed_or_was_damaged_runs_again(cluster, write_study, tmp_path):
    path = write_study(TWO_BUS.replace('"two_bus.m"', '["two_bus.m", "case9"]'))
    first = ps.run_study(path, scheduler=cluster.address).squeeze()
    xr.testing.assert_equal(ps.run_study(path).squeeze(), first)

    case = tmp_path / "two_bus.m"
    case.write_text(case.read_text().replace("0   50 ", "0   60 "))
    second = ps.run_study(path, scheduler=cluster.address).squeeze()
    assert second.attrs["runs_reused"] == 1
    # Q_crit is -1 p.u., so the stress is a quarter of the load that the device leaves.
    assert (first.stress[0], second.stress[0]) == pytest.approx((0.3 / 4, 0.4 / 4))
    assert second.solve_seconds[1] == first.solve_seconds[1]

    for stored in (tmp_path / "study.runs").glob("*.npz"):
        stored.write_bytes(stored.read_bytes()[:200])
    with pytest.warns(ps.StressWarning, match="damaged, so it is run again"):
        third = ps.run_study(path, scheduler=cluster.address).squeeze()
    xr.testing.assert_allclose(third.stress, second.stress)


def test_a_client_stays_open_and_the_places_can_be_chosen(cluster, write_study, tmp_path):
    path = write_study(TWO_BUS + 'per_bus = false\noutput = "results/mine.nc"')
    with Client(cluster.address, set_as_default=False) as client:
        result = ps.run_study(path, scheduler=client, store=tmp_path / "kept")
        assert client.status == "running"
    assert "bus" not in result.dims
    assert ps.open_result(tmp_path / "results" / "mine.nc").stress.item() == pytest.approx(0.075)
    assert len(list((tmp_path / "kept").glob("*.npz"))) == 1


def test_integer_and_text_labels_share_the_bus_dimension(tmp_path):
    numbered = ps.load_grid("case9")
    named = replace(numbered, buses=replace(numbered.buses, label=np.array([*"abcdefgh", "1"])))
    cases = [Inputs("numbered", numbered, {}), Inputs("named", named, {})]
    plans = {inputs.name: ps.solve(ps.Problem(inputs.grid)) for inputs in cases}
    records = {name: Record.from_bytes(Record.of_plan(plan, per_bus=True).to_bytes()) for name, plan in plans.items()}
    axes = {"case": list(plans), "network": ["effective"], "load_factor": [1.0]}
    ps.save(assemble(axes, cases, list(plans), records, {"per_bus": True}), tmp_path / "both.nc")
    result = ps.open_result(tmp_path / "both.nc").squeeze()
    assert result.bus.values.tolist() == [*"123456789", *"abcdefgh"]
    for name, plan in plans.items():
        assert_holds(result.sel(case=name), plan.assign_coords(bus=plan.bus.astype(str)))


def test_a_worker_with_another_version_refuses():
    with pytest.raises(ps.SolverError, match=r"the study needs 0\.0"):
        jobs.execute("0.0", b"")
