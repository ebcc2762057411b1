import inspect
import subprocess
import sys
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.cli.control import ControlFlags
from pyomo_stress.cli.flags import ProblemFlags

COMMANDS = ["solve", "compare", "place", "frontier", "assess", "margin", "control", "study", "report", "solvers"]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pyomo_stress", "place", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in ran.stderr.splitlines()}
    assert "max-stress" in ran.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "xarray", "pyomo", "matplotlib", "pandapower", "dask", "casadi"}


def test_help_and_version(cli):
    listed = cli("--help").out
    for name in COMMANDS:
        assert f" {name} " in listed
        assert f"pyomo-stress {name}" in cli(f"{name} --help").out
    assert cli("--version").out == f"pyomo-stress {version('pyomo-stress')}\n"


def test_flags_mirror_the_python_arguments():
    for flags, function in ((ProblemFlags, ps.Problem), (ControlFlags, ps.simulate)):
        own = {field.name for field in fields(flags)} - {"case", "matpower_rule"}
        assert own == set(list(inspect.signature(function).parameters)[1:])


def test_solve_gives_what_python_gives(cli):
    ran = cli(
        "solve case30 --network lossless --band 0.95,1.06 --capacity-mvar -5,20 --candidates 7,8,19,30 --q-limits "
        "--soft-band --objective excess --scenarios 0.8 --scenarios 1 --contingencies branch:1,branch:2 "
        "--contingency-band 0.1 --solver highs --solver-option presolve=off --time-limit 500 --gap 1e-3 --json"
    )
    more = {"q_limits": True, "soft_band": True, "objective": "excess", "scenarios": [0.8, 1], "contingency_band": 0.1}
    problem = ps.Problem(
        "case30", "lossless", (0.95, 1.06), (-5.0, 20.0), [7, 8, 19, 30], contingencies=["branch:1", "branch:2"], **more
    )
    plan = ps.solve(problem, solver="highs", solver_options={"presolve": "off"}, time_limit=500, gap=1e-3)
    assert ran.code == 0
    assert ran.json["q_mvar"] == plan.q_mvar.values.tolist()
    typed = {"candidates": '["7", "8", "19", "30"]', "problem_arguments": ""}  # a name may look like a number
    assert ran.json["attrs"] | {"problem_arguments": ""} == plan.attrs | typed


def test_every_format_is_written_and_a_saved_plan_serves_other_commands(cli):
    names = ["plan.nc", "plan.json", "plan.csv", "plan.xlsx", "planned.m"]
    ran = cli("solve case9 --band 0.05 --plot v.PNG --plot grid=g.svg " + " ".join(f"-o {name}" for name in names))
    plan = ps.open_result("plan.nc")
    assert ran.code == 0
    assert ran.prose.endswith(" ".join(plan.message.item().split()))
    assert {path.name for path in Path().iterdir()} == {*names, "v.PNG", "g.svg"}
    assert Path("v.PNG").read_bytes().startswith(b"\x89PNG")
    assert "devices on the grid" in Path("g.svg").read_text()
    assert cli("assess planned.m --json").json["v_ac_pu"] == pytest.approx(plan.v_ac_pu.values, abs=1e-6)
    assert cli("assess case9 --plan plan.nc --qv-bus 7 --json").json["qv_bus"] == "7"
    margin = cli("margin case9 --plan plan.nc --direction 5,7 --q-limits --json").json
    assert margin["max_load_factor"] == ps.margin("case9", plan, True, direction=[5, 7]).max_load_factor.item()
    assert cli("report plan.nc").out == ran.out


def test_compare_and_its_report(cli):
    ran = cli("compare case9 --methods linear,nonconvex --solver linear=ipopt -o both.nc")
    assert "Solver ipopt ipopt" in ran.prose
    assert "Ipopt" not in ran.out + ran.err
    assert cli("report both.nc -o both.html").code == 0
    assert "methods compared" in Path("both.html").read_text(encoding="utf-8")
    assert "a plan for each method" in cli("margin case9 --plan both.nc").err


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--devices 2 --method milp --polish nonconvex", {"devices": 2, "method": "milp", "polish": "nonconvex"}),
        ("--max-stress 0.03", {"max_stress": 0.03}),
        ("--gamma 1e-2", {"gamma": 1e-2, "method": "reweighted"}),
        ("--gamma 0,1e-2", {"gamma": [0, 1e-2], "method": "reweighted"}),
    ],
)
def test_place_gives_what_python_gives(cli, flags, arguments):
    result, found = ps.place(ps.Problem("case9"), **arguments), cli(f"place case9 {flags} --json").json
    assert found["placed"] == result.placed.values.tolist()
    assert found["attrs"]["result"] == result.attrs["result"]


def test_tables_serve_as_band_candidates_and_scenarios(cli):
    Path("band.csv").write_text("bus,v_min_pu\n9,0.93\n")
    Path("sites, priced.csv").write_text("bus,fixed_cost\n5,10\n9,30\n")
    Path("loads.csv").write_text("scenario,bus,q_mvar\nhigh,9,60\nlow,9,10\n")
    found = cli("place case9 --band band.csv --candidates 'sites, priced.csv' --scenarios loads.csv --budget 30 --json")
    assert found.json["scenario"] == ["high", "low"]
    assert found.json["v_min_pu"][0][-1] == 0.93
    assert found.json["total_cost"] == 30


def test_frontier(cli):
    ran = cli("frontier case9 --devices 1-2,4 --method exact -o frontier.csv")
    rows = pd.read_csv("frontier.csv")
    assert rows.devices.tolist() == [1, 2, 4]
    assert all(f"{stress:.6f}" in ran.out for stress in rows.stress)


def test_control(cli):
    found = cli("control case9 --plant linear --steps 20 --jump 0.1 --seed 3 --record-every 5 --json").json
    result = ps.simulate(ps.Problem("case9"), plant="linear", steps=20, jump=0.1, seed=3, record_every=5)
    assert found["q_mvar"] == result.q_mvar.values.tolist()
    assert cli("control case9 --band 0.001 --capacity-mvar 0 --steps 3").code == 3


def test_study(cli):
    Path("s.toml").write_text('cases = ["case9"]\nmethods = ["linear", "exact"]\ndevices = [1, 2]\n')
    ran = cli("study s.toml --workers 1 -o out.nc -o out.html")
    result = ps.open_result("out.nc")
    assert ran.code == 0
    assert not Path("s.nc").exists()
    assert "3 runs: 3 optimal." in ran.out
    assert f"linear - optimal {result.stress.values.min():.6f}" in ran.prose
    assert f"exact 1 optimal {result.stress.values.max():.6f}" in ran.prose
    assert Path("out.html").read_text(encoding="utf-8").count("<img") == 2
    assert "not both" in cli("study s.toml --workers 1 --scheduler tcp://127.0.0.1:1").err


def test_solvers(cli):
    assert "highs LP, MILP" in cli("solvers").prose
    assert {row["name"]: row["solves"] for row in cli("solvers --json").json}["ipopt"] == ["LP", "NLP"]
