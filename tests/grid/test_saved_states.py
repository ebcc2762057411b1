import numpy as np
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.errors import InputError, StressWarning
from tests.grid.samples import FOUR_BUS, assert_same_voltages, load_text, voltages
from tests.grid.test_psse import read, saved

CDF = """ 08/19/93 AN ARCHIVE           100.0  1962 W Four buses
BUS DATA FOLLOWS                             4 ITEMS
   1 North     HV  1  1  3 1.000    0.0      0.0      0.0      0.0     0.0   110.0  1.030    90.0   -90.0   0.0    0.0        0
   2 East      HV  1  1  2 1.000    0.0     20.0      5.0     50.0     0.0   110.0  1.010    40.0   -40.0   0.0    0.0        0
   3 South     HV  1  1  0 1.000    0.0     60.0     25.0                    110.0                          0.0    0.05
   4 West      HV  1  1  0 1.000    0.0     40.0     15.0      0.0     0.0   110.0  0.0       0.0     0.0   0.0    0.0        0
-999
BRANCH DATA FOLLOWS                          4 ITEMS
   1    2  1  1 1 0  0.01      0.08        0.02     120   140     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0
   1    3  1  1 1 0  0.02      0.12        0.03
   2    4  1  1 1 0  0.01      0.10        0.02       0     0     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0
   3    4  1  1 1 2  0.0       0.09        0.04       0     0     0    4 0  0.98      2.0 0.9    1.1     0.01   0.0   0.0
-999
END OF DATA
"""  # noqa: E501


def with_state(text, grid, digits):
    for row, state in zip(FOUR_BUS.split("\n")[4:8], saved(grid), strict=True):
        v, angle = state.split(",")
        text = text.replace(row, row.replace("1  1  0  110", f"1  {float(v):.{digits}f}  {angle}  110"))
    return text


def test_a_changed_case_names_its_worst_bus_and_the_cause(tmp_path):
    state = saved(read(tmp_path))
    assert read(tmp_path, voltages=state).notes == ()
    with pytest.warns(StressWarning, match=r"most at bus 3 \(.*injection at bus 3 \(0.0 MW, 10.0 MVAr\)"):
        grid = read(tmp_path, voltages=state, load="3,'2',1,1,1,0,10")
    assert grid.doubts == grid.notes
    assert "does not converge" in read(tmp_path, voltages=state, load="3,'2',1,1,1,900,0").doubts[0]


def test_a_state_that_was_solved_with_limits_is_no_mismatch(tmp_path):
    limited = {"kinds": (3, 1, 2), "generator": "3,'1',0,0,10,-10,1"}
    grid = read(tmp_path, voltages=saved(read(tmp_path, **limited), True), **limited)
    assert not grid.doubts
    assert "1 plant at a reactive limit" in grid.notes[0]


def test_matpower_files_are_checked_unless_their_voltages_are_a_start(tmp_path):
    grid = load_text(tmp_path, FOUR_BUS)
    assert load_text(tmp_path, with_state(FOUR_BUS, grid, 5)).notes == ()
    changed = FOUR_BUS.replace("-40  1.01", "-40  1.02")
    assert "set point at bus 2" in load_text(tmp_path, with_state(changed, grid, 5)).doubts[0]
    assert load_text(tmp_path, with_state(changed, grid, 3)).notes == ()
    assert load_text(tmp_path, with_state(changed.replace("1.02", "1.06"), grid, 3)).doubts
    assert load_text(tmp_path, with_state(changed, grid, 2)).notes == load_text(tmp_path, changed).notes == ()


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case_RTS_GMLC", "pandapower:case30"])
def test_library_cases_raise_no_alarm(name):
    assert ps.load_grid(name).doubts == ()


@pytest.mark.parametrize("name", ["four.cdf", "four.txt"])
def test_ieee_cdf_equals_the_same_case_in_matpower(tmp_path, name):
    grid = load_text(tmp_path, CDF, name)
    assert_same_voltages(voltages(grid), voltages(load_text(tmp_path, FOUR_BUS)), 1e-10)
    b = grid.branches
    assert (grid.buses.name[2], b.rating_from[0], b.tap_position[3], b.tap_max[3]) == ("South     HV", 1.2, 9, 21)
    for text, message in [(CDF.replace("0.12", "0.l2"), "line 10: '0.l2'"), (CDF[:-20], "not a whole IEEE CDF")]:
        with pytest.raises(InputError, match=message):
            load_text(tmp_path, text, name)


def test_a_pypsa_network_is_told_from_a_result(tmp_path):
    network = xr.Dataset({"buses_v_nom": ("buses_i", np.ones(2))}, attrs={"network_pypsa_version": "0.35.0"})
    network.to_netcdf(tmp_path / "network.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"PyPSA network.*convert"):
        ps.load_grid(tmp_path / "network.nc")
