import json

from typer.testing import CliRunner

import pyomo_stress as ps
from pyomo_stress.cli import app


def control(words):
    ran = CliRunner().invoke(app, ["control", *words.split()])
    assert ran.exit_code == 0, ran.output
    return ran.stdout


def test_the_flags_reach_the_controller(tmp_path):
    problem = ps.Problem("case9", band=0.1, candidates=[5, 7], capacity_mvar=20, step_mvar=5)
    ps.save(plan := ps.solve(problem), tmp_path / "plan.nc")
    settings = {"measure": "voltage", "agents": "devices", "neighbours": 2, "noise_pu": 0.001, "dead_band": 0.1}
    settings |= {"switch_delay": 1, "steps": 30}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())
    more = f"--plan {tmp_path / 'plan.nc'} --sensors 9,4 --events 6-7@10,device:5@20 --json"
    found = json.loads(control(f"case9 --band 0.1 {flags} {more}"))
    run = ps.simulate(problem, plan=plan, sensors=[9, 4], events={10: (6, 7), 20: "device:5"}, **settings)
    assert run.n_operations > 0
    assert found["q_mvar"] == run.q_mvar.values.tolist()


def test_droop_is_summed_up():
    printed = control(
        "case9 --band 0.1 --algorithm droop --droop-curve 0.95,1.04,1.05,1.1 --steps 60 --events gen:3@30"
    )
    assert "At step 30 gen:3 is lost" in printed
    assert "From rest" in printed
