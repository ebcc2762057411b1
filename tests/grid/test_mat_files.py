import h5py
import numpy as np
import pytest
from scipy.io import savemat

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.grid.loading import load_grid
from tests.grid.samples import four_bus_tables

CASE = four_bus_tables()
CLEAN = load_grid(CASE).fingerprint
NAMES = ["Köln", "b", "c c", "d"]


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"mpc": CASE | {"version": "2"}}, {}),
        ({"winter": CASE | {"version": "1"}, "remark": "x"}, {"do_compression": True}),
        (CASE, {}),
        (CASE | {"baseMVA": np.uint8(100)}, {"format": "4"}),
    ],
    ids=["mpc", "other name", "loose", "version 4 file"],
)
def test_layouts(tmp_path, variables, options):
    savemat(tmp_path / "case.MAT", variables, appendmat=False, **options)
    assert load_grid(tmp_path / "case.MAT").fingerprint == CLEAN


@pytest.mark.parametrize("names", [np.array(NAMES, dtype=object), np.array(NAMES)], ids=["cells", "characters"])
def test_bus_names(tmp_path, names):
    savemat(tmp_path / "case.mat", {"mpc": CASE | {"bus_name": names}})
    assert load_grid(tmp_path / "case.mat").buses.name.tolist() == NAMES


def test_version_73_is_hdf5(tmp_path):
    with h5py.File(tmp_path / "case.mat", "w", userblock_size=512) as file:

        def add(name, values, kind):
            file.create_dataset(name, data=np.atleast_2d(values).T).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for name, values in CASE.items():
            add(f"mpc/{name}", values, "double")
        cells = [add(f"#refs#/{name}", np.array([*map(ord, name)], dtype="u2"), "char") for name in NAMES]
        add("mpc/bus_name", np.array(cells, dtype=h5py.ref_dtype), "cell")
    grid = load_grid(tmp_path / "case.mat")
    assert grid.buses.name.tolist() == NAMES
    assert (grid.ybus != load_grid(CASE).ybus).nnz == 0


def test_two_cases_are_ambiguous(tmp_path):
    savemat(tmp_path / "case.mat", {"summer": CASE, "winter": CASE})
    with pytest.raises(InputError, match="several cases"):
        load_grid(tmp_path / "case.mat")


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": CASE})
    content = path.read_bytes()
    for length in range(0, len(content), 37):
        path.write_bytes(content[:length])
        with pytest.raises(InputError):
            load_grid(path)


def test_a_damaged_file_loads_or_is_refused(tmp_path):
    path, random = tmp_path / "case.mat", np.random.default_rng(0)
    savemat(path, {"mpc": CASE | {"bus_name": np.array(NAMES, dtype=object)}})
    content, refused = path.read_bytes(), 0
    for _ in range(400):
        damaged = bytearray(content)
        damaged[random.integers(128, len(content))] = random.integers(256)
        path.write_bytes(damaged)
        try:
            load_grid(path)
        except InputError:
            refused += 1
    assert refused > 50


def test_the_size_limit_holds_unpacked(tmp_path, monkeypatch):
    savemat(tmp_path / "case.mat", {"mpc": CASE, "padding": np.zeros(10**5)}, do_compression=True)
    monkeypatch.setattr(limits, "GRID_BYTES", 10**5)
    with pytest.raises(InputError, match="unpacked, is too large"):
        load_grid(tmp_path / "case.mat")
