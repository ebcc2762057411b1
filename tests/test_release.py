"""A program written against the first release keeps working, and its studies resume. Never write these files again."""

import json
import shutil

import pytest

import pyomo_stress as ps
from tests.planning import ROOT
from tests.surface import flags, signatures

FORMAT_1 = ROOT / "tests" / "data" / "format_1"
SIGNATURES, FLAGS = (json.loads((FORMAT_1 / name).read_text()) for name in ("signatures.json", "flags.json"))
# None stands for the released default wherever the release could solve the problem.
NOW_CHOSEN = {("solve", "method"): "None", ("frontier", "methods"): "None"}


def test_every_released_call_means_what_it_meant():
    now = signatures()
    assert set(SIGNATURES) <= set(now)
    for function, released in SIGNATURES.items():
        present = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now[function])}
        for position, (name, kind, default) in enumerate(released):
            assert name in present, (function, name)
            if kind == "KEYWORD_ONLY":
                assert present[name][1] in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"), (function, name)
            else:
                assert present[name][:2] == (position, kind), (function, name)
            if default is not None:
                assert present[name][2] in (default, NOW_CHOSEN.get((function, name), default)), (function, name)
        for name, kind, default in now[function]:
            is_new = name not in [parameter[0] for parameter in released]
            assert not is_new or default is not None or kind.startswith("VAR_"), (function, name)


def test_the_methods_that_are_now_chosen_are_the_released_ones():
    assert ps.solve(ps.Problem("case9")).attrs["method"] == "linear"
    assert ps.frontier(ps.Problem("case9"), [1]).method.values.tolist() == ["exact", "reweighted"]


def test_every_released_flag_takes_what_it_took():
    now = flags()
    for command, released in FLAGS.items():
        assert released.items() <= now[command].items(), command


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "stored")


def test_a_finished_study_is_not_run_again(stored):
    before = ps.open_result(stored / "finished.nc")
    after = ps.run_study(stored / "finished.toml")
    assert after.attrs["runs_reused"] == after.attrs["runs"] == 3
    for name in before.data_vars:
        assert after[name].equals(before[name]), name
    run = after.sel(method="exact", devices=2).squeeze()
    assert ps.margin("case9", run).max_load_factor > 1


def test_a_stopped_study_runs_only_what_it_lacks(stored):
    result = ps.run_study(stored / "stopped.toml", workers=1)
    assert (result.attrs["runs_reused"], result.attrs["runs"]) == (1, 2)
    assert (result.status == "optimal").all()
    for factor in (1.0, 1.2):
        ps.save(result.sel(load_factor=factor).squeeze(), stored / "run.csv")
        assert "branch:2" in (stored / "run.csv").read_text()
