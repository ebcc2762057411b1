import re

import numpy as np
import pytest

from pyomo_stress.errors import InputError
from pyomo_stress.grid.loading import load_grid
from tests.grid.raw_files import FORMS, as_matpower, in_form, random_grid, three_buses
from tests.grid.samples import assert_same_voltages, load_text, voltages
from tests.grid.test_psse import EVERYTHING

JUNK = ["", "0", "-1", "1e308", "1e-300", "1e200", "nan", "x", "'", '"', "/", "Q", "999999999999", "0.5", "4", "é", ","]


@pytest.mark.parametrize("form", FORMS)
def test_a_random_grid_reads_back_the_same(tmp_path, form, seeds=range(6)):
    for seed in seeds:
        records = random_grid(seed)
        grid = load_text(tmp_path, *in_form(records, form, seed))
        expected = voltages(load_grid(as_matpower(records))).drop(9999, errors="ignore")
        assert_same_voltages(voltages(grid), expected, 1e-9)
        assert grid.buses.name[0] == f"O'Hare {grid.buses.label[0]}, /"
        b, is_line = grid.branches, np.char.startswith(grid.branches.label, "line:")
        assert (b.rating_from == 2).all() and (b.emergency_factor == 1.2).all()
        assert (b.rates_current == (is_line & (form not in (29, 30)))).all()
        np.testing.assert_allclose(b.tap_ratio[~is_line], 0.89 + 0.01 * b.tap_position[~is_line], atol=2.1e-4)
        assert (b.tap_max == 21 * ~is_line).all()
        assert [steps.tolist() for steps in grid.shunts.steps] == [[-1, 0, 1, 2]] * 2


def damaged(text, rng):
    lines = text.split("\n")
    at, harm = rng.integers(len(lines)), rng.integers(8)
    if harm == 0:
        return text[: rng.integers(1, len(text))]
    if harm < 3:
        lines[at : at + 1] = [lines[at]] * (2 * (harm - 1))
    else:
        cells = re.split(r"([,\s]+)", lines[at])
        cells[2 * rng.integers((len(cells) + 1) // 2)] = rng.choice(JUNK)
        lines[at] = "".join(cells)
    return "\n".join(lines)


def read_damaged(folder, seed):
    rng = np.random.default_rng(seed)
    text, name = in_form(random_grid(seed, 5), FORMS[seed // 2 % len(FORMS)], seed)
    if seed % 2:
        text, name = three_buses(**EVERYTHING), "case.raw"
    try:
        assert len(load_text(folder, damaged(text, rng), name).buses)
    except InputError as error:
        assert re.search(r"line \d+|row \d+|table \"|RAWX", str(error)), seed


def test_a_damaged_file_gives_a_grid_or_an_error_with_its_line(tmp_path, seeds=range(120)):
    for seed in seeds:
        read_damaged(tmp_path, seed)
