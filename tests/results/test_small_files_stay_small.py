"""A small file that would take gigabytes is refused, in a process that is not allowed to take them."""

import json
import subprocess
import sys

import h5netcdf
import h5py
import numpy as np
import pytest

import pyomo_stress as ps

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
CAPPED = """
import json, resource, sys
import psutil
from pyomo_stress import InputError, open_result, run_study

cap = psutil.Process().memory_info().vms + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
said = {}
for path in sys.argv[1:]:
    try:
        said[path] = str(dict((run_study if path.endswith(".toml") else open_result)(path).sizes))
    except InputError as error:
        said[path] = str(error)
print(json.dumps(said))
"""


def result_with(path, size, **how):
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(result="plan", format_version=1)
        file.dimensions = {"bus": size}
        variable = file.create_variable("q_mvar", ("bus",), **{"dtype": float, **how})
        if variable.dtype == object and "fillvalue" not in how:
            variable[0] = "x" * 50_000


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("small"), h5py.string_dtype()
    result_with(folder / "packed.nc", 10**9, chunks=(10**6,), compression="gzip")
    result_with(folder / "crumbs.nc", 10**7, chunks=(1,))
    result_with(folder / "filled.nc", 10**5, dtype=text, chunks=(1000,), fillvalue="x" * 50_000)
    result_with(folder / "one_long_text.nc", 10**5, dtype=text, chunks=(1000,))
    factors = (1 + np.arange(10**4) / 1e5).tolist()
    (folder / "runs.toml").write_text(f'cases = ["case9"]\ndevices = {list(range(10**4))}\nload_factors = {factors}')
    (folder / "buses.toml").write_text(f'cases = ["case300"]\ncontingencies = "n-1"\nload_factors = {factors[:1000]}')
    names = [path.name for path in folder.iterdir()]
    assert max(path.stat().st_size for path in folder.iterdir()) < 200_000
    ran = subprocess.run(
        [sys.executable, "-c", CAPPED, *names], cwd=folder, capture_output=True, text=True, timeout=120
    )
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("packed.nc", "MB. The limit for a result of its size is 257 MB"),
        ("crumbs.nc", "would unpack to"),
        ("filled.nc", "would unpack to"),
        ("one_long_text.nc", "{'bus': 100000}"),
        ("runs.toml", "100,000,000 runs (10,000 devices × 10,000 load_factors). The limit is 100,000"),
        ("buses.toml", "1,000 runs × 481 states × 300 buses"),
    ],
)
def test_under_a_cap_on_memory(said, name, words):
    assert words in said[name]


def test_the_most_packed_result_that_save_writes_still_opens(made, tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_stress.results.storage._UNPACKED_BYTES", 0)
    ps.save(made("plan")[["stress"]].assign(zeros=(("point", "step"), np.zeros((10**4, 1000)))), tmp_path / "zeros.nc")
    assert ps.open_result(tmp_path / "zeros.nc").sizes["point"] == 10**4
