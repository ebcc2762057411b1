from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.physics.acflow import Flow, held_at_limits, mismatch, newton, solve_flow
from pyomo_stress.physics.stability import is_stable, stable_flow

ROOT = Path(__file__).parents[2]
TWO_BUS = ROOT / "cases" / "two_bus.m"
MATPOWER = pd.read_csv(ROOT / "tests" / "data" / "matpower_margin.csv", comment="#", index_col="case")
REGULATED = pd.read_csv(ROOT / "tests" / "data" / "regulated_margin.csv", comment="#", index_col="case")
grid_of = cache(ps.load_grid)


@cache
def plan30():
    return ps.solve(ps.Problem(grid_of("case30")))


def factor(*arguments, **options):
    return ps.margin(*arguments, **options).max_load_factor.item()


def device(bus, mvar, kind):
    return xr.Dataset({"q_mvar": ("bus", [mvar]), "kind": ("bus", [kind])}, coords={"bus": [bus]})


@pytest.mark.parametrize("case", MATPOWER.index)
def test_matches_matpower(case):
    assert factor(grid_of(case)) == pytest.approx(MATPOWER.max_load_factor[case], abs=1e-4)


@pytest.mark.parametrize("case", MATPOWER.dropna().index)
def test_matches_matpower_with_reactive_limits(case):
    assert factor(grid_of(case), q_limits="matpower") == pytest.approx(MATPOWER.max_load_factor_qlim[case], abs=1e-4)


@pytest.mark.parametrize("case", REGULATED.index)
def test_generators_that_leave_a_limit_again(case):
    assert factor(grid_of(case), q_limits=True) == pytest.approx(REGULATED.max_load_factor[case], abs=1e-4)


def test_a_grid_brings_its_own_rule():
    grid = replace(grid_of("case9"), q_limits="matpower")
    assert factor(grid) == pytest.approx(MATPOWER.max_load_factor_qlim["case9"], abs=1e-4)
    assert factor(grid, q_limits=True) == pytest.approx(REGULATED.max_load_factor["case9"], abs=1e-4)


def test_the_limit_is_reported_where_the_curve_goes_on_along_the_unstable_branch():
    grid = grid_of("case9")
    result = ps.margin(grid, q_limits="matpower")
    ours, theirs = result.limit_load_factor.item(), MATPOWER.max_load_factor_qlim["case9"]
    assert (result.ending.item(), result.limiting_bus.item()) == ("nose", "2")
    assert "Rely on no more than 2.5656" in result.message.item()
    flow, _ = stable_flow(grid.scaled(ours))
    assert mismatch(flow.grid, flow.voltage).imag[1] == pytest.approx(grid.generators.q_max[1], abs=1e-4)

    # MATPOWER's figure is the nose with that generator fixed at its limit...
    fixed = held_at_limits(grid, (grid.buses.label == 2).astype(int))
    near = replace(fixed.scaled(ours), nodes=replace(grid.scaled(ours).nodes, v_start=flow.voltage))
    assert factor(near) * ours == pytest.approx(theirs, abs=1e-4)
    # ...but on the way there even the lower branch has it at full output above its set point, as no regulator would.
    between = fixed.scaled((ours + theirs) / 2)
    lower = Flow(between, newton(between, flow.voltage))
    assert not is_stable(lower)
    assert abs(lower.voltage[1]) > grid.v_set[1] + 0.01


@pytest.mark.parametrize("case", ["case57", "case69", "case145", "case16ci", "pandapower:example_multivoltage"])
def test_the_flow_is_solvable_just_below_the_nose_and_not_above(case):
    grid = grid_of(case)
    result = ps.margin(grid)
    nose = result.max_load_factor.item()
    below = solve_flow(grid.scaled(nose * 0.999))
    assert below is not None
    assert solve_flow(grid.scaled(nose * 1.001), [below.voltage]) is None
    middle = result.isel(point=result.sizes["point"] // 2)
    flow, _ = stable_flow(grid.scaled(middle.curve_load_factor.item()))
    assert np.abs(flow.voltage)[grid.buses.node] == pytest.approx(middle.curve_v_pu.values, abs=1e-7)


def test_two_bus_curve_is_the_parabola():
    result = ps.margin(TWO_BUS)
    v = result.curve_v_pu.sel(bus=2).values
    assert result.curve_load_factor.values == pytest.approx(8 * v * (1 - v), abs=1e-8)
    assert (v[-1], result.margin_mvar.item()) == pytest.approx((0.5, 50), abs=1e-4)
    assert (result.ending.item(), result.critical_bus.item(), result.status.item()) == ("nose", "2", "complete")


@pytest.mark.parametrize(
    ("mvar", "kind", "expected"),
    [(40, "statcom", 2.8), (40, "capacitor", 8 / 3.6), (-40, "reactor", 8 / 4.4), (-60, "statcom", 0.8)],
)
def test_a_shunt_goes_with_the_voltage_squared_and_a_statcom_does_not(mvar, kind, expected):
    result = ps.margin(TWO_BUS, device(2, mvar, kind))
    assert (result.max_load_factor.item(), result.max_load_factor_before.item()) == pytest.approx((expected, 2))


def test_two_feeders_that_collapse_together():
    bus = [[n, 3 if n == 1 else 1, 0, 50 * (n > 1), 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for n in (1, 2, 3)]
    branch = [[1, n, 0, 0.25, 0, 0, 0, 0, 0, 0, 1] for n in (2, 3)]
    case = {"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], "branch": branch}
    assert factor(case) == pytest.approx(2)


def test_a_grid_without_load_buses_ends_at_a_right_angle():
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 2, 100, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]
    gen = [[n, 0, 0, 999, -999, 1, 100, 1, 999, 0] for n in (1, 2)]
    result = ps.margin({"baseMVA": 100, "bus": bus, "gen": gen, "branch": [[1, 2, 0, 0.25, 0, 0, 0, 0, 0, 0, 1]]})
    assert (result.max_load_factor.item(), result.critical_bus.item()) == (pytest.approx(4), "2")


def test_generators_on_one_bus_pool_their_limits():
    grid = grid_of("case14")
    g = grid.generators.take(np.tile(np.arange(len(grid.generators)), 2))
    share = np.repeat([0.1, 0.9], len(grid.generators))
    split = replace(g, power=g.power / 2, q_min=g.q_min * share[::-1], q_max=g.q_max * share)
    result = ps.margin(replace(grid, generators=split), q_limits=True)
    assert result.max_load_factor.item() == pytest.approx(MATPOWER.max_load_factor_qlim["case14"], abs=1e-4)
    assert result.bus[result.at_q_limit].values.tolist() == [2, 3, 6, 8]


def test_a_problem_brings_its_reactive_limits():
    assert factor(ps.Problem(grid_of("case14"), q_limits=True)) == factor(grid_of("case14"), q_limits=True)


def test_curves_start_at_the_plans_own_voltages(tmp_path):
    result = ps.margin(grid_of("case30"), plan30())
    assert result.curve_v_pu[0].values == pytest.approx(plan30().v_ac_pu.values, abs=1e-8)
    assert result.curve_v_before_pu[0].values == pytest.approx(plan30().v_before_pu.values, abs=1e-8)
    assert result.max_load_factor > result.max_load_factor_before
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in result.variables.values())
    ps.save(result, tmp_path / "margin.nc")
    assert ps.open_result(tmp_path / "margin.nc").identical(result)


def test_a_grid_without_a_solution_has_a_factor_below_one_until_a_plan_lifts_it():
    heavy = grid_of("case30").scaled(6)
    result = ps.margin(heavy, ps.solve(ps.Problem(heavy, capacity_mvar=300)))
    assert 6 * result.max_load_factor_before.item() == pytest.approx(MATPOWER.max_load_factor["case30"], abs=1e-4)
    assert result.max_load_factor > 1
    assert "Without it, the grid has no solution" in result.message.item()
    assert 6 * factor(heavy, q_limits=True) == pytest.approx(MATPOWER.max_load_factor_qlim["case30"], abs=1e-4)


def test_curves_without_a_nose_say_so():
    with pytest.warns(ps.StressWarning, match="no nose"):
        endless = ps.margin(TWO_BUS, direction={2: (0, -50)})
    assert (endless.ending.item(), endless.status.item(), endless.critical_bus.item()) == ("cap", "incomplete", "")
    assert endless.sizes["point"] <= 100
    with pytest.warns(ps.StressWarning, match="no stable solution"):
        hopeless = ps.margin(TWO_BUS, device(2, -150, "statcom"))
    assert hopeless.ending == "unsolvable"
    assert np.isnan(hopeless.max_load_factor)
    assert hopeless.max_load_factor_before.item() == pytest.approx(2)


def test_directions_in_every_form_agree(tmp_path):
    grid, path = grid_of("case30"), tmp_path / "growth.csv"
    path.write_text("bus,p_mw,q_mvar\n7,22.8,10.9\n8,30,30\n")
    forms = [[7, 8], np.array([8, 7]), {7: (22.8, 10.9), "8": (30, 30)}, path, pd.DataFrame({"bus": [7, 8]})]
    assert [factor(grid, direction=form) for form in forms] == pytest.approx([factor(grid, direction=[7, 8])] * 5)
    assert factor(grid, direction=grid.buses.label) == pytest.approx(factor(grid))


def test_active_growth_on_one_line():
    # With a reactive load Q, a lossless line carries at most P² = (b/2)² − b Q.
    assert ps.margin(TWO_BUS, direction={2: 10}).margin_mw.item() == pytest.approx(100 * np.sqrt(2))


@pytest.mark.parametrize(
    ("direction", "words"),
    [
        ([8, 99], "unknown bus 99"),
        ([8, 8], "twice"),
        ([], "lists no bus"),
        ([1], "adds no load"),
        ({8: "much"}, "bus 8"),
        ({8: (1, np.inf)}, "bus 8"),
        (8, "list of buses"),
        (pd.Series({8: 10}), "buses or MW"),
    ],
)
def test_bad_directions(direction, words):
    with pytest.raises(ps.InputError, match=words):
        ps.margin(grid_of("case30"), direction=direction)


def test_plans_that_do_not_fit():
    grid = grid_of("case30")
    with pytest.raises(ps.InputError, match="made for case30, not for case_ieee30"):
        ps.margin("case_ieee30", plan30())
    with pytest.raises(ps.InputError, match="lacks buses"):
        ps.margin(replace(grid_of("case57"), name="case30"), plan30())
    with pytest.raises(ps.InputError, match=r"\.sel"):
        ps.margin(grid, ps.compare(ps.Problem(grid), ["linear"]))
    with pytest.raises(ps.InputError, match="A plan is"):
        ps.margin(grid, True)
    with pytest.warns(ps.StressWarning, match="data differ"):
        assert 2 * factor(grid.scaled(2), plan30()) == pytest.approx(factor(grid, plan30()))


def test_scenarios():
    grid = grid_of("case30")
    problem = ps.Problem(grid, band=0.1, scenarios=[1, 1.3], contingencies=["branch:10", "branch:13"])
    plan = ps.solve(problem)
    for name in ("1.3", "1 branch:10", "1.3 branch:13"):  # the last cuts bus 11 off
        result = ps.margin(problem, plan, scenario=name)
        assert result.curve_v_pu[0].values == pytest.approx(plan.v_ac_pu.sel(scenario=name).values, nan_ok=True)
    assert factor(problem, plan, scenario=1.3) == factor(problem, plan.sel(scenario="1.3"))
    assert ps.margin(problem, plan).attrs["scenario"] == ps.assess(problem, plan=plan).attrs["scenario"] != "1"
    with pytest.warns(ps.StressWarning, match="loads and branches are those of case30"):
        assert factor(grid, plan, scenario="1.3") == pytest.approx(1.3 * factor(problem, plan, scenario="1.3"))
    with pytest.raises(ps.InputError, match="Unknown scenario 'peak'"):
        ps.margin(problem, plan, scenario="peak")


def test_settings_never_meet_another_scenarios_load_by_default():
    grid = grid_of("case30")
    plan = ps.solve(ps.Problem(grid, band=0.1, scenarios=[0.5, 1.3], contingencies=[(6, 8), "gen:2"]))
    for source in (grid, ps.Problem(grid), ps.Problem(grid, scenarios=[1.1])):
        with pytest.raises(ps.InputError, match=r"--scenarios 0\.5,1\.3 --contingencies 6-8,gen:2"):
            ps.margin(source, plan)
    with pytest.warns(ps.StressWarning, match=r"Left out 1 state .*: 1\.1"):
        assert ps.margin(ps.Problem(grid, scenarios=[1.1, 0.5]), plan).attrs["scenario"] == "0.5"
    with pytest.raises(ps.InputError, match="--scenarios FILE"):
        ps.margin(grid, ps.solve(ps.Problem(grid, band=0.1, scenarios={"base": 0.5})))
    outages = ps.solve(ps.Problem(grid, band=0.1, contingencies=["gen:2"]))
    assert ps.margin(grid, outages).curve_v_pu[0].values == pytest.approx(outages.v_ac_pu.sel(scenario="base").values)


def test_a_forgotten_grid():
    with pytest.raises(ps.InputError, match=r"margin\(grid, plan\)"):
        ps.margin(plan30())
