"""Files that a release wrote open, whole, in every later one. Never write these again."""

import json

import pytest

import pyomo_stress as ps
from pyomo_stress.results.tables import summarise
from tests.planning import ROOT

FORMAT_1 = ROOT / "tests" / "data" / "format_1"
CONTENTS = json.loads((FORMAT_1 / "contents.json").read_text())


@pytest.mark.parametrize("name", CONTENTS)
def test_a_stored_result_opens_whole(name, tmp_path):
    result = ps.open_result(FORMAT_1 / name)
    assert set(CONTENTS[name]["attributes"]) <= set(result.attrs)
    for variable, total in CONTENTS[name]["sums"].items():
        assert total is None or result[variable].sum().item() == pytest.approx(total)
        assert result[variable].attrs["long_name"]
    ps.save(result, tmp_path / "again.json")
    assert summarise(result, 25).verdict


def test_a_stored_plan_over_outages_gives_a_report(tmp_path):
    ps.report([FORMAT_1 / "states.nc"], tmp_path / "report.html")
    assert "<td>capacitor</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_stored_plan_still_goes_into_its_grid():
    plan = ps.open_result(FORMAT_1 / "plan.nc")
    margin = ps.margin(ROOT / "cases" / "two_bus.m", plan)
    assert margin.max_load_factor == pytest.approx(2.5, abs=1e-3)
