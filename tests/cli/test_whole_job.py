"""From a grid file to a report, and the flags of the AC problems."""

import html
import json
import shutil
from pathlib import Path

import openpyxl
import pytest

import pyomo_stress as ps
from tests.planning import ROOT


def test_three_commands_take_a_raw_file_to_a_report(cli):
    Path("in").mkdir()
    for name in ("valley.raw", "valley.con"):
        shutil.copy(ROOT / "cases" / name, "in")
    problem = "in/valley.raw --band 0.05 --contingencies in/valley.con"
    banks = "--kind capacitor --candidates 15,17 --capacity-mvar 20 --step-mvar 5 --fixed-cost 100"
    assert "NOT SECURE" in cli(f"assess {problem} -o a.nc").out
    assert cli(f"place {problem} --method ac {banks} -o p.nc --plot map=map.html").code == 0
    ran = cli("report a.nc p.nc -o all.html")
    plan, page = ps.open_result("p.nc"), html.unescape(Path("all.html").read_text(encoding="utf-8"))
    assert (ran.code, plan.secure_ac.item(), plan.total_cost.item()) == (0, True, 100 * plan.n_devices.item())
    for text in ("<td>capacitor</td>", "OAKRIDGE-LAKESIDE", "Load factor at collapse", "valley: the grid as it is"):
        assert text in page
    assert "pyomo-stress assess valley.raw --band 0.05 --contingencies valley.con -o a.nc" in page
    assert "Plotly.newPlot" in Path("map.html").read_text(encoding="utf-8")
    assert [one["attrs"]["result"] for one in cli("report a.nc p.nc --json").json] == ["assessment", "plan"]
    assert "only as a report" in cli("report a.nc p.nc -o all.csv").err

    state = "OAKRIDGE-LAKESIDE"
    assert cli(f"report p.nc --grid in/valley.raw --scenario {state} -o planned.raw").code == 0
    again = ps.solve(ps.Problem("planned.raw", band=0.2, candidates=[], contingencies="in/valley.con"))
    assert again.v_ac_pu.sel(scenario=state).values == pytest.approx(plan.v_ac_pu.sel(scenario=state).values, abs=1e-6)


def test_without_a_method_the_library_chooses_and_every_flag_arrives(cli):
    ran = cli(
        "solve case14 --objective losses --candidates none --controls set-points,taps --band 0.1 --ratings "
        "--scenarios 0.9,1 --hours 6000,2760 --energy-price 50 --years 5 --json -o plan.xlsx"
    )
    assert (ran.code, ran.json["attrs"]["method"]) == (0, "ac")
    assert json.loads(ran.json["attrs"]["problem_arguments"]) == {
        **{"grid": "case14", "objective": "losses", "candidates": [], "controls": ["set_points", "taps"], "band": 0.1},
        **{"ratings": True, "scenarios": [0.9, 1], "hours": [6000, 2760], "energy_price": 50, "years": 5},
    }
    assert ran.json["losses_mw"] < ran.json["losses_before_mw"]
    assert {"by scenario, tap", "by scenario, generator"} <= set(openpyxl.load_workbook("plan.xlsx").sheetnames)
    assert "--objective losses" in cli("solve case14 --objective losses --method linear").err


def test_margin_flags(cli):
    found = cli("place case9 --objective margin --devices 1 --direction 5,9 --devices-respond --json").json
    assert (found["attrs"]["method"], found["attrs"]["devices_respond"]) == ("ac", 1)
    assert found["max_load_factor_before"] == pytest.approx(ps.margin("case9", direction=[5, 9]).max_load_factor.item())
    assert len(cli("compare case9 --methods linear --load-factor --json").json["max_load_factor"]) == 1
    assert "max_load_factor" in cli("frontier case9 --devices 1 --methods exact --load-factor --json").json


@pytest.mark.parametrize(
    ("line", "factor"),
    [("--q-limits case9", 2.566), ("case9 --q-limits matpower", 2.582), ("--q-limits=matpower case9", 2.582)],
)
def test_q_limits_is_bare_or_names_matpowers_rule(cli, line, factor):
    assert cli(f"margin {line} --json").json["max_load_factor"] == pytest.approx(factor, abs=1e-3)


def test_the_nose_plot_shows_the_band_and_the_required_factor(cli):
    assert cli("margin case9 --band 0.07 --min-load-factor 1.5 --plot nose.svg").code == 0
    assert all(f"<!-- {words} -->" in Path("nose.svg").read_text() for words in ("band", "required: 1.5"))
