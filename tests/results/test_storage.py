import json

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.results import storage


@pytest.fixture(scope="module")
def plan():
    return ps.solve(ps.Problem("case9", band=0.1, scenarios={"Höchstlast 峰": 1.1, "=night": 0.7}))


@pytest.fixture(scope="module")
def part(plan):
    """A variable of each type and shape. HDF5 takes its time over each one."""
    return plan[["q_mvar", "placed", "kind", "stress", "secure_ac", "n_devices", "message", "solve_seconds"]]


@pytest.fixture(scope="module")
def comparison():
    return ps.compare(ps.Problem("case9", band=0.1), ["linear", "ac"])


def reopened(result, folder):
    ps.save(result, folder / "result.nc")
    return ps.open_result(folder / "result.nc")


@pytest.mark.parametrize(
    "pick",
    [
        lambda plan: plan.sel(scenario="Höchstlast 峰"),
        lambda plan: plan.sel(bus=5),
        lambda plan: plan.isel(scenario=[]),
        lambda plan: plan.isel(bus=[]),
        lambda plan: plan.isel(bus=[3], scenario=[0]),
        lambda plan: plan.assign_coords(bus=np.array([f"Süd {n}" for n in range(8)] + [""], dtype=object)),
        lambda plan: plan.assign_attrs(case="Süd", notes="one\ntwo"),
    ],
)
def test_any_selection_comes_back_identical(part, pick, tmp_path):
    result = pick(part)
    back = reopened(result, tmp_path)
    xr.testing.assert_identical(back, result)
    for name, variable in result.variables.items():
        assert back[name].dtype.kind.replace("U", "O") == variable.dtype.kind.replace("U", "O"), name
    assert {name: type(v) for name, v in back.attrs.items()} == {name: type(v) for name, v in result.attrs.items()}
    xr.testing.assert_identical(reopened(back, tmp_path), result)


def test_a_plan_and_a_sweep_come_back_identical(plan, comparison, tmp_path):
    for result in (plan, comparison):
        xr.testing.assert_identical(reopened(result, tmp_path), result)


def test_the_file_is_closed_after_opening(part, tmp_path):
    back = reopened(part, tmp_path)
    h5py.File(tmp_path / "result.nc", "w").close()  # HDF5 refuses to truncate a file that is open
    assert back.q_mvar.equals(part.q_mvar)


def test_a_failed_save_leaves_the_old_file(part, tmp_path):
    ps.save(part, tmp_path / "plan.nc")
    with pytest.raises(ps.InputError, match="netCDF cannot"):
        ps.save(part.assign(odd=("scenario", np.array([{}, 1], dtype=object))), tmp_path / "plan.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["plan.nc"]
    xr.testing.assert_identical(ps.open_result(tmp_path / "plan.nc"), part)


def test_a_newer_format_is_refused(part, tmp_path):
    with pytest.raises(ps.InputError, match=r"format 99.*Upgrade"):
        reopened(part.assign_attrs(format_version=99), tmp_path)


def test_an_older_format_is_migrated_step_by_step(part, tmp_path, monkeypatch):
    now = storage.FORMAT_VERSION
    monkeypatch.setattr(storage, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(storage._MIGRATIONS, now, lambda result: result.rename(stress="first"))
    monkeypatch.setitem(storage._MIGRATIONS, now + 1, lambda result: result.rename(first="second"))
    back = reopened(part, tmp_path)
    assert (back.second.item(), back.attrs["format_version"]) == (part.stress.item(), now + 2)


def test_files_that_are_no_results(part, tmp_path):
    path = tmp_path / "plan.nc"
    with pytest.raises(ps.InputError, match="no file"):
        ps.open_result(path)
    with pytest.raises(ps.InputError, match="not a regular file"):
        ps.open_result(tmp_path)
    ps.save(part, path)
    whole = path.read_bytes()
    for content, cause in ((b"", "empty"), (b"bus,q\n", "not a netCDF"), (whole[: len(whole) // 2], "damaged")):
        path.write_bytes(content)
        with pytest.raises(ps.InputError, match=cause):
            ps.open_result(path)
    for engine in ("h5netcdf", "scipy"):
        xr.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(path, engine=engine)
        with pytest.raises(ps.InputError, match="no result of pyomo_stress"):
            ps.open_result(path)


def test_damage_is_noticed_even_in_text(part, tmp_path):
    path = tmp_path / "plan.nc"
    ps.save(part, path)
    path.write_bytes(path.read_bytes().replace(b"statcom", b"reactor"))
    with pytest.raises(ps.InputError, match="damaged"):
        ps.open_result(path)


def test_other_programs_can_read_the_file_and_edit_it(part, tmp_path):
    path = tmp_path / "plan.nc"
    ps.save(part, path)
    assert xr.load_dataset(path, engine="h5netcdf").q_mvar.equals(part.q_mvar)
    with h5py.File(path, "r+") as file:
        file["stress"][()] = 0.5
    assert ps.open_result(path).stress == 0.5


def test_what_cannot_be_saved(plan, tmp_path):
    for result, name, cause in (
        (plan, "plan.txt", r"ends in \.nc"),
        (plan, "missing/plan.nc", "no folder"),
        (plan.q_mvar, "plan.nc", "not DataArray"),
        (plan.drop_attrs(), "plan.nc", "no result"),
        (plan.assign_attrs(case_hash="0"), "plan.m", "grid="),
    ):
        with pytest.raises(ps.InputError, match=cause):
            ps.save(result, tmp_path / name)


def test_save_writes_pages_pictures_and_cases(tmp_path):
    single = ps.solve(ps.Problem("case9"))
    for name, start in (("a.html", b"<!DOCTYPE"), ("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")):
        ps.save(single, tmp_path / name)
        assert (tmp_path / name).read_bytes().strip().startswith(start)
    for grid in (None, "case9", ps.Problem("case9")):
        ps.save(single, tmp_path / f"{type(grid).__name__}.m", grid=grid)
        again = ps.assess(ps.Problem(tmp_path / f"{type(grid).__name__}.m"))
        assert again.v_ac_pu.values == pytest.approx(single.v_ac_pu.values, abs=1e-6)


def test_json_is_strict(plan, tmp_path):
    ps.save(plan.assign(gap=np.nan, v_max_pu=plan.v_max_pu * np.inf), tmp_path / "plan.json")
    content = json.loads((tmp_path / "plan.json").read_text(), parse_constant=pytest.fail)
    assert content["gap"] is None
    assert content["v_max_pu"][0][0] is None
    assert content["q_mvar"] == plan.q_mvar.values.tolist()
    assert content["scenario"] == ["Höchstlast 峰", "=night"]
    assert content["secure_ac"] is True
    assert content["schema"]["q_mvar"]["dims"] == ["scenario", "bus"]
    assert content["attrs"] == plan.attrs


def test_csv_has_a_row_for_each_bus_or_for_each_plan(plan, comparison, tmp_path):
    ps.save(plan, tmp_path / "plan.csv")
    rows = pd.read_csv(tmp_path / "plan.csv", float_precision="round_trip")
    assert rows.q_mvar.tolist() == plan.q_mvar.values.ravel().tolist()
    assert rows.placed.tolist() == plan.placed.values.tolist() * 2
    assert rows.scenario.iloc[-1] == "'=night"
    ps.save(comparison, tmp_path / "sweep.csv")
    rows = pd.read_csv(tmp_path / "sweep.csv", index_col="method", float_precision="round_trip")
    assert rows.stress.tolist() == comparison.stress.values.tolist()
    placed = comparison.placed.sel({"method": "ac"}).values
    assert rows.sites["ac"].split() == [str(bus) for bus in comparison.bus.values[placed]]
    ps.save(comparison.sel({"method": "ac"}), tmp_path / "point.csv")
    assert pd.read_csv(tmp_path / "point.csv").bus.tolist() == comparison.bus.values.tolist()


def test_a_workbook_holds_every_variable_and_no_formula(plan, tmp_path):
    ps.save(plan, tmp_path / "plan.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "plan.xlsx") for row in sheet.rows for cell in row]
    assert {cell.value for cell in cells} >= {*plan.data_vars, *plan.attrs, "=night"} - {"linked_to"}
    assert all(cell.data_type != "f" for cell in cells)
