from pathlib import Path

import pytest

import pyomo_stress as ps
from pyomo_stress.advice import Advice
from pyomo_stress.cli import values
from pyomo_stress.cli.advice import in_flags


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("solve cas30", 2, "Did you mean 'case30'"),
        ("solve case9 --band 5%", 2, "--band takes a width"),
        ("solve case9 --band 0,05", 2, "decimals with a point"),
        ("solve case9 --band 0.9,1,1.1", 2, "--band takes"),
        ("solve case9 --band limits.csv", 2, "no file limits.csv"),
        ("solve case9 --capacity-mvar 5,-5", 2, "q_min above q_max"),
        ("solve case9 --candidates 5,[red]99", 2, "'[red]99'"),
        ("solve case9 --candidates ,", 2, "--candidates is empty"),
        ("solve case9 --method nonconvex --solver highs", 2, "Use ipopt"),
        ("solve case9 --solver-option presolve", 2, "NAME=VALUE"),
        ("solve case9 --time-limit soon", 2, "time-limit"),
        ("solve case9 --rows -1", 2, "--rows"),
        ("frontier case9 --devices 5-2", 2, "write 2-5"),
        ("frontier case9 --devices 1.5", 2, "whole numbers"),
        ("frontier case9 --devices 1-999999999", 2, "more than"),
        ("solve case9 --contingency-band 0.1", 2, "needs --contingencies"),
        ("solve case9 --contingencies 4,5", 2, "--contingencies 4-5"),
        ("margin case9 --scenario 1.2", 2, "Give --scenarios"),
        ("place case9 --gamma 0 --method exact", 2, "--method reweighted"),
        ("report plan.nc", 2, "no file plan.nc"),
        ("solve case9 --band 0.001 --capacity-mvar 0 --json", 3, "band"),
        ("solve case9 --solver ipopt --solver-option max_iter=1", 4, "ipopt"),
    ],
)
def test_a_mistake_gets_its_cause_and_exit_code(cli, line, code, cause):
    ran = cli(line)
    assert (ran.code, ran.out) == (code, "")
    assert cause in ran.err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve case9 -o nowhere/plan.nc", "no folder"),
        ("solve case9 -o plan.txt", "ends in .nc"),
        ("solve case9 -o plan.png", "--plot"),
        ("solve case9 --plot plan.doc", "ends in .png"),
        ("solve case9 --plot grd=plan.png", "Did you mean 'grid'"),
        ("solve case9 --plot a.png --plot grid=./a.png", "twice"),
        ("solve case9 --candidates sites.csv -o ./sites.csv", "never overwritten"),
        ("margin case9 --direction sites.csv -o sites.csv", "never overwritten"),
        ("control case9 --profile sites.csv -o sites.csv", "never overwritten"),
        ("solve case9 -o planned.raw", "read from a PSS/E file"),
        ("solve case9 --plot map=map.png", "ends in .html"),
        ("compare case9 -o planned.m", "one plan"),
        ("place case9 --gamma 0,1 -o planned.m", "one plan"),
    ],
)
def test_outputs_are_checked_before_the_work(cli, monkeypatch, line, cause):
    for name in ("solve", "compare", "place", "margin", "simulate"):
        monkeypatch.setitem(vars(ps), name, lambda *_, **__: pytest.fail("the work began"))
    Path("sites.csv").write_text("bus\n5\n")
    ran = cli(line)
    assert ran.code == 2
    assert cause in ran.err
    assert Path("sites.csv").read_text() == "bus\n5\n"


def test_a_saved_result_is_an_input_too(cli):
    Path("kept").mkdir()
    cli("margin case9 -o kept/margin.nc")
    assert "never overwritten" in cli("report kept/margin.nc -o kept/../kept/margin.nc").err


def test_a_sweep_without_any_plan_fails_after_its_table(cli):
    ran = cli("compare case9 --methods linear --band 0.001 --capacity-mvar 0 -o none.json")
    assert ran.code == 3
    assert "Status infeasible" in ran.prose
    assert Path("none.json").exists()
    assert cli("compare case9 --methods linear --solver ipopt --solver-option max_iter=1").code == 4
    assert cli("frontier case9 --band 0.03 --devices 0,3 --method exact").code == 0


def test_one_output_that_fails_loses_nothing_else(cli):
    ran = cli("solve case9 --plot states=states.png -o plan.csv")
    assert ran.code == 2
    assert "needs a plan with scenarios" in ran.err
    assert "Secure" in ran.out
    assert [path.name for path in Path().iterdir()] == ["plan.csv"]


def test_ctrl_c_ends_without_a_traceback(cli, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(ps), "solve", interrupted)
    ran = cli("solve case9")
    assert (ran.code, ran.err.splitlines()[-1]) == (130, "Interrupted.")


def test_values_of_flags():
    assert values.counts("", "1-3, 8,10-30:10") == [1, 2, 3, 8, 10, 20, 30]
    assert values.scenarios(["0.6,1", "peak.m"]) == [0.6, 1.0, "peak.m"]
    assert values.numbers("", "0,4e-4,0.05", "") == [0, 4e-4, 0.05]
    options = values.solver_options(["a=1", "b=1e-3", "c=true", "d=off", "e=x=y"])
    assert [(type(value), value) for value in options.values()] == [
        (int, 1),
        (float, 1e-3),
        (bool, True),
        (str, "off"),
        (str, "x=y"),
    ]


def test_a_saved_plan_in_the_wrong_place(cli):
    cli("solve case9 --band 0.1 --scenarios 0.5,1.2 -o plan.nc")
    for line, cause in (
        ("margin case9 --plan plan.nc", "--scenarios 0.5,1.2"),
        ("assess case9 --plan plan.nc", "--scenarios 0.5,1.2"),
        ("margin case14 --plan plan.nc", "made for case9, and lacks buses 10"),
        ("margin plan.nc", "--plan"),
        ("report plan.nc -o plan.m", "a saved plan does not hold"),
    ):
        ran = cli(line)
        assert (ran.code, cause in ran.err, "drop_attrs" in ran.err) == (2, True, False), ran.err


@pytest.mark.parametrize(
    ("advice", "words"),
    [
        (Advice("band", (0.9, 1.05)), "--band 0.9,1.05"),
        (Advice("capacity_mvar", 7.500000000000001), "--capacity-mvar 7.5"),
        (Advice("soft_band", True), "--soft-band"),
        (Advice("step_size"), "--step-size"),
        (Advice("q_limits", "matpower"), "--q-limits matpower"),
        (Advice("candidates", []), "--candidates none"),
        (Advice("contingencies", [(4, 5), "gen:2"]), "--contingencies 4-5,gen:2"),
        (Advice("scenario", "1.2 branch:7"), "--scenario '1.2 branch:7'"),
        (Advice("solver_options", {"tol": 1e-9}), "--solver-option tol=1e-09"),
    ],
)
def test_advice_is_worded_as_it_is_typed(advice, words):
    assert in_flags(advice) == words


def test_the_users_own_text_is_not_reworded(cli):
    assert "'soft_band=True'" in cli("solve case9 --candidates soft_band=True").err
