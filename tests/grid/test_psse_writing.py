import json

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.errors import InputError
from pyomo_stress.grid.psse.writing import write_raw
from pyomo_stress.physics.acflow import compensated
from pyomo_stress.problem.controls import with_set_points, with_shunts, with_taps
from tests.grid.raw_files import FORMS, in_form, random_grid, three_buses
from tests.grid.samples import assert_same_voltages, load_text, voltages
from tests.grid.test_psse import EVERYTHING, read, saved


def with_devices(grid, devices):
    q, susceptance = np.zeros((2, len(grid.nodes)))
    for bus, kind, mvar in devices:
        (q if kind == "statcom" else susceptance)[grid.buses.node[grid.buses.label == bus]] += mvar / grid.base_mva
    return compensated(grid, q, susceptance)


@pytest.mark.parametrize("form", FORMS)
def test_devices_and_settings_are_read_back(tmp_path, form):
    text, name = in_form(random_grid(3), form)
    grid, path = load_text(tmp_path, text, name), tmp_path / f"planned{name}"
    buses, taps = grid.buses.label[-3:].tolist(), np.flatnonzero(grid.branches.tap_end)
    devices = list(zip(buses, ("statcom", "capacitor", "reactor"), (7.25, 4.5, -3), strict=True))
    moved = with_taps(with_set_points(grid, np.array([0, 1]), np.array([1.04, 1.01])), taps, 9.0 + taps % 4)
    moved = with_shunts(moved, np.array([1]), np.array([0.08]))
    assert write_raw(grid, path, devices, moved) == []
    planned = ps.load_grid(path)
    assert_same_voltages(voltages(planned), voltages(with_devices(moved, devices)), 1e-9)
    np.testing.assert_allclose(planned.nodes.load * (form not in (29, 30)), grid.nodes.load * (form not in (29, 30)))
    # A second plan, on top of the first.
    write_raw(planned, tmp_path / f"again{name}", devices, with_set_points(planned, np.array([0]), np.array([1.03])))
    twice = with_devices(with_set_points(moved, np.array([0]), np.array([1.03])), devices * 2)
    assert_same_voltages(voltages(ps.load_grid(tmp_path / f"again{name}")), voltages(twice), 1e-9)


def test_a_tap_with_a_correction_table_is_read_back(tmp_path):
    grid = read(tmp_path, transformer=EVERYTHING["transformer"], correction=EVERYTHING["correction"])
    moved = with_taps(grid, np.array([2]), np.array([4.0]))
    assert write_raw(grid, tmp_path / "planned.raw", [], moved) == []
    assert "\n0.93,0,0," in (tmp_path / "planned.raw").read_text()
    assert_same_voltages(voltages(ps.load_grid(tmp_path / "planned.raw")), voltages(moved), 1e-9)


def test_the_set_point_of_a_swing_bus_without_a_generator_is_its_voltage(tmp_path):
    text = three_buses(voltages=saved(read(tmp_path))).replace("1,'1',70,0,300,-300,1.02\n", "")
    grid = load_text(tmp_path, text, "bare.raw")
    moved = with_set_points(grid, np.array([0]), np.array([1.05]))
    write_raw(grid, tmp_path / "planned.raw", [], moved)
    assert_same_voltages(voltages(ps.load_grid(tmp_path / "planned.raw")), voltages(moved), 1e-9)


def test_all_else_is_untouched_byte_for_byte(tmp_path):
    text = three_buses().replace("N2", "Köln").replace("\n", "\r\n")
    write_raw(load_text(tmp_path, text, "case.raw", "cp1252"), tmp_path / "planned.raw", [(3, "capacitor", 12.5)])
    added = b"3,'Q1',1,0,12.5 / planned with pyomo_stress\r\n"
    assert (tmp_path / "planned.raw").read_bytes().split(added) == [
        part.encode("cp1252") for part in (text[: text.index("0\r\n1,'1',70")], text[text.index("0\r\n1,'1',70") :])
    ]


def test_rawx_keeps_its_other_values(tmp_path):
    text, name = in_form(random_grid(3), "rawx")
    grid = load_text(tmp_path, text, name)
    write_raw(grid, tmp_path / "planned.rawx", [(grid.buses.label[-1], "capacitor", 12.5)])
    network = json.loads((tmp_path / "planned.rawx").read_text())["network"]
    assert 12.5 in network["fixshunt"]["data"].pop()
    assert network == json.loads(text)["network"]


@pytest.mark.parametrize("is_solved", [False, True])
def test_held_equipment_stays_where_the_plan_had_it(tmp_path, is_solved):
    grid, devices = read(tmp_path, **EVERYTHING), [(3, "statcom", 9.0)]
    if is_solved:
        grid = read(tmp_path, voltages=saved(grid, True), **EVERYTHING)
    assert "will respond" in write_raw(grid, tmp_path / "planned.raw", devices)[0]
    planned = ps.load_grid(tmp_path / "planned.raw")
    assert_same_voltages(voltages(planned), voltages(with_devices(grid, devices)), 1e-9)
    assert not planned.doubts

    moved = with_set_points(grid, np.array([1]), np.array([1.0]))
    assert "their own bus" in write_raw(grid, tmp_path / "moved.raw", [], moved)[0]
    assert_same_voltages(voltages(ps.load_grid(tmp_path / "moved.raw")), voltages(moved), 1e-9)


def test_a_plan_from_solve_is_written_by_save(tmp_path):
    grid = read(tmp_path)
    plan = ps.solve(ps.Problem(grid, capacity_mvar=40))
    ps.save(plan, tmp_path / "planned.raw", grid=grid)
    assert_same_voltages(voltages(ps.load_grid(tmp_path / "planned.raw")), plan.v_ac_pu.to_series(), 1e-9)


def test_only_the_users_own_format_is_written(tmp_path):
    with pytest.raises(InputError, match="not read from one"):
        write_raw(ps.load_grid("case9"), tmp_path / "planned.raw", [])
    with pytest.raises(InputError, match=r"from a \.raw file"):
        write_raw(read(tmp_path), tmp_path / "planned.rawx", [])
