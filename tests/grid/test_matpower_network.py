"""What the tables mean: MATPOWER's rules for equipment that is off, isolated or unusual."""

import numpy as np
import pytest

from pyomo_stress.errors import StressWarning
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.lookup import find_buses
from tests.grid.samples import assert_same_voltages, four_bus_tables, voltages

PLAIN = voltages(load_grid(four_bus_tables()))


def with_rows(**rows):
    case = four_bus_tables()
    return case | {table: np.vstack([added, case[table]]) for table, added in rows.items()}


def load_bus(number, kind=1):
    return [number, kind, 7, 2, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]


def line(start, end, status=1):
    return [start, end, 0.01, 0.1, 0, 0, 0, 0, 0, 0, status]


def test_tap_and_shift_are_at_the_from_bus():
    branches, series, tap = load_grid(four_bus_tables()).branches, 1 / 0.09j, 0.98 * np.exp(2j * np.pi / 180)
    found = [branches.y_ff[3], branches.y_ft[3], branches.y_tf[3], branches.y_tt[3]]
    assert found == pytest.approx([(series + 0.02j) / 0.98**2, -series / tap.conj(), -series / tap, series + 0.02j])


def test_bus_numbers_are_only_labels():
    case, numbers = four_bus_tables(), np.array([0, 900_000_000_001, 17, 5, 40])
    for table, columns in {"bus": 1, "gen": 1, "branch": 2}.items():
        case[table][:, :columns] = numbers[case[table][:, :columns].astype(int)]
    case["bus"] = case["bus"][::-1]
    assert_same_voltages(voltages(load_grid(case)), PLAIN.set_axis(numbers[1:]), 1e-10)


def test_equipment_out_of_service_is_left_out_and_rows_keep_their_numbers():
    grid = load_grid(with_rows(gen=[[2, 99, 0, 9, -9, 0.9, 100, 0, 99, 0]], branch=[line(1, 4, status=0)]))
    assert_same_voltages(voltages(grid), PLAIN, 1e-10)
    assert grid.generators.label.tolist() == ["gen:2", "gen:3"]
    assert grid.branches.label[0] == "branch:2"


def test_a_pv_bus_with_no_generator_on_is_a_load_bus():
    case = four_bus_tables()
    case["gen"][1, 7] = 0
    assert load_grid(case).regulated.tolist() == [True, False, False, False]


def test_a_generator_at_a_pq_bus_is_a_negative_load():
    case = four_bus_tables()
    case["bus"][3, 2:4] -= 10, 4
    grid = load_grid(with_rows(gen=[[4, 10, 4, 9, -9, 1.09, 100, 1, 99, 0]]))
    assert_same_voltages(voltages(grid), voltages(load_grid(case)), 1e-10)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ({"bus": [load_bus(9, kind=4)], "branch": [line(1, 9)]}, "isolated bus 9"),
        ({"bus": [load_bus(9), load_bus(8)], "branch": [line(8, 9)]}, "island.*buses 9, 8; 14 MW"),
    ],
)
def test_dead_buses_are_reported_and_left_out(rows, note):
    with pytest.warns(StressWarning, match=note):
        grid = load_grid(with_rows(**rows))
    assert_same_voltages(voltages(grid), PLAIN, 1e-10)
    assert "not energised" in find_buses(grid, [9])[1][0]


def test_a_dc_line_becomes_terminal_injections():
    case = four_bus_tables()
    case["bus"][2:, 2:4] += [[10, -2], [-8.5, -3]]
    with pytest.warns(StressWarning, match="DC line"):
        grid = load_grid(four_bus_tables() | {"dcline": [[3, 4, 1, 10, 0, 2, 3, 1, 1, 0, 99, -9, 9, -9, 9, 1, 0.05]]})
    assert_same_voltages(voltages(grid), voltages(load_grid(case)), 1e-10)


def test_a_flat_start_converges_behind_a_150_degree_shift():
    case = with_rows(bus=[load_bus(9)], branch=[line(4, 9)])
    unshifted = voltages(load_grid(case))
    case["branch"][0, 8:10] = 1, 150
    assert_same_voltages(voltages(load_grid(case)), unshifted, 1e-9)


def test_buses_are_found_by_label_before_name():
    grid = load_grid(four_bus_tables() | {"bus_name": ["North  Bay", "4", "Twin", "twin"]})
    rows, faults = find_buses(grid, [3, 3.0, "3.0", " north bay", "4", "twin", "TWIN", 3.5, True, "Nort Bay"])
    assert rows.tolist() == [2, 2, 2, 0, 3, 3, -1, -1, -1, -1]
    assert "ambiguous" in faults[6]
    assert "Did you mean 'North  Bay'" in faults[9]
