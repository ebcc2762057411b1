"""Studies whose cases differ in their objectives, equipment and states."""

import shutil

import pytest
import xarray as xr
from matplotlib.figure import Figure

import pyomo_stress as ps
from pyomo_stress.results.plots import plots_of
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.tables import summarise
from tests.planning import ROOT
from tests.study.test_study_files import keys_of

OWN = {
    "case9": {"objective": "margin"},
    "case14": {"objective": "losses", "controls": ["taps"]},
    "valley": {"min_load_factor": 1.2, "contingencies": [ROOT / "cases" / "valley.con"], "candidates": [15, 17]},
}
STUDY = """
band = 0.1
devices = [1]
cases = [
    { case = "case9", objective = "margin" },
    { case = "case14", objective = "losses", controls = ["taps"] },
    { case = "valley.raw", min_load_factor = 1.2, contingencies = ["valley.con"], candidates = [15, 17] },
]
"""


@pytest.fixture
def path(write_study, tmp_path):
    for name in ("valley.raw", "valley.con"):
        shutil.copy(ROOT / "cases" / name, tmp_path)
    return write_study(STUDY)


def test_each_run_is_the_plan_of_its_own_case(path, cluster, tmp_path):
    ps.run_study(path, scheduler=cluster.address)
    study = ps.open_result(tmp_path / "study.nc")
    for case, own in OWN.items():
        plan = ps.place(ps.Problem(tmp_path / "valley.raw" if case == "valley" else case, band=0.1, **own), 1)
        run = as_plan(study.sel(case=case, method="ac").squeeze(["network", "solver", "devices", "load_factor"]))
        assert {name: v.sizes for name, v in run.items()} == {name: v.sizes for name, v in plan.items()}
        assert run.attrs["objective"] == plan.attrs["objective"]
        xr.testing.assert_allclose(run.q_mvar.reset_coords(drop=True).sel(bus=plan.bus), plan.q_mvar, atol=1e-3)
        assert summarise(run, 25).verdict == summarise(plan, 25).verdict
    assert {"Nose at", "Losses MW"} <= {column.heading for column in summarise(study, 25).tables[-1].columns}
    assert {"margin", "losses"} <= set(plots_of(study))
    drawn = ps.plot(study, "losses", Figure().subplots()).lines[0].get_xdata()
    assert list(drawn) == study.losses_mw.values.ravel().tolist()
    ps.save(study, tmp_path / "study.xlsx")


def test_a_changed_rating_or_outage_list_runs_again(path, tmp_path):
    keys = [keys_of(path)[-1]]
    for name, old, new in (("valley.raw", "110, 132", "100, 132"), ("valley.con", "14 TO BUS 15", "15 TO BUS 16")):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        keys.append(keys_of(path)[-1])
    assert len(set(keys)) == 3


def test_beside_another_placement_ac_places_only_if_asked(write_study):
    text = 'cases = "case9"\nmethods = ["exact", "ac"]\ndevices = [1, 2]\n'
    with pytest.warns(ps.StressWarning, match="ac_places = true"):
        assert len(set(keys_of(write_study(text)))) == 3
    assert len(set(keys_of(write_study(text + "ac_places = true")))) == 4
