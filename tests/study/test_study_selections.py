"""A study's result in use: one run as a plan, and all of them in a plot."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pyomo_stress as ps
from pyomo_stress.results.plots import figure_of, plots_of
from pyomo_stress.results.selection import as_plan
from pyomo_stress.results.tables import summarise
from pyomo_stress.study.assembly import assemble
from pyomo_stress.study.inputs import Inputs
from pyomo_stress.study.record import Record
from tests.grid.nets import example
from tests.grid.samples import assert_same_voltages, runpp_voltages

STATES = {"scenarios": [0.8, 1.1], "contingencies": ["gen:1", "4-5"]}
AXES = {"network": ["effective"], "method": ["linear", "exact"], "devices": [1, 2], "load_factor": [1.0, 1.2]}


@pytest.fixture(scope="module")
def made():
    """A study, and each run's own plan. Its cases differ in their buses, their kind of label and their states."""
    nine = ps.load_grid("case9")
    named = replace(nine, buses=replace(nine.buses, label=np.array([*"abcdefgh", "1"])))
    cases = [
        Inputs("north", ps.load_grid(example("case9")), {"band": 0.1}),
        Inputs("states", nine, {"band": 0.2, **STATES}),
        Inputs("named", named, {"band": 0.1}),
    ]
    plans = {}
    with warnings.catch_warnings(action="ignore", category=ps.StressWarning):
        for case, _, method, devices, factor in itertools.product(cases, *AXES.values()):
            problem = case.problem("effective", factor)
            plan = ps.solve(problem) if method == "linear" else ps.place(problem, devices)
            plans[case.name, method, devices, factor] = plan
    records = {str(key): Record.of_plan(plan, per_bus=True) for key, plan in plans.items()}
    axes = {"case": [case.name for case in cases], **AXES}
    return assemble(axes, cases, list(records), records, {"per_bus": True, "study": "s.toml"}), plans


def run_of(study, case, factor=1.0):
    return study.sel({"case": case, "method": "exact", "devices": 2, "load_factor": factor}).squeeze()


def drawn(result, kind=None):
    return ps.plot(result, kind, Figure().subplots())


@pytest.mark.parametrize("case", ["north", "states", "named"])
def test_a_run_is_its_plan(made, case):
    run, plan = run_of(made[0], case), made[1][case, "exact", 2, 1.0]
    own = as_plan(run).reset_coords(drop=True).sel(bus=plan.bus)
    assert dict(own.sizes) == dict(plan.sizes)
    assert {name: v.dims for name, v in own.items()} == {name: v.dims for name, v in plan.items()}
    xr.testing.assert_equal(own[["q_mvar", "v_ac_pu", "regulated"]], plan[["q_mvar", "v_ac_pu", "regulated"]])
    assert summarise(run, 25).title == f"{case}: plan by the exact method"
    assert plots_of(run) == plots_of(plan)
    for kind in plots_of(run):
        assert drawn(run, kind).get_title("left").startswith(case)


@pytest.mark.filterwarnings("error::pyomo_stress.errors.StressWarning")
def test_a_run_is_applied_and_its_margin_found(made):
    (study, plans), net = made, example("case9")
    run = run_of(study, "north")
    assert_same_voltages(runpp_voltages(ps.apply(run, net)), plans["north", "exact", 2, 1.0].v_ac_pu.to_series())
    assert ps.margin(net, run).max_load_factor == ps.margin(net, plans["north", "exact", 2, 1.0]).max_load_factor
    assert ps.assess(ps.Problem(net, band=0.1), plan=run).collapse_index == pytest.approx(run.collapse_index.item())


def test_a_run_keeps_its_load_factor(made):
    (study, plans), net = made, example("case9")
    run, expected = run_of(study, "north", 1.2), plans["north", "exact", 2, 1.2].v_ac_pu.values
    for grid in (net, ps.load_grid(net).scaled(1.2)):
        with warnings.catch_warnings(action="error"):
            assert ps.margin(grid, run).curve_v_pu[0].values == pytest.approx(expected)
    with pytest.warns(ps.StressWarning, match=r"1\.2 times this grid's load"):
        ps.apply(run, net)


def test_what_a_selection_lacks_is_named(made):
    study, net = made[0], example("case9")
    run = run_of(study, "north")
    for result, cause in (
        (study, r"\.sel\(\{?'?case'?[:=] ?'north'"),
        (run.drop_dims("bus").assign_attrs(per_bus=0), "per_bus = false"),
        (run.sel(scenario="0.8"), r"no scenario 0\.8"),
        (run.assign(status="infeasible"), "its status is 'infeasible'"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            ps.apply(result, net)
        with pytest.raises(ps.InputError, match=cause):
            drawn(result, "grid")


def test_the_plot_shows_each_run_once_and_those_without_a_limit_apart(made):
    ax = drawn(made[0])
    rows = [label.get_text() for label in ax.get_yticklabels()]
    dots = {
        (line.get_label(), rows[round(y)]): x
        for line in ax.lines[:2]
        for x, y in zip(line.get_xdata(), line.get_ydata(), strict=True)
    }
    expected = {}
    for (case, method, devices, factor), plan in made[1].items():
        limit = "no device limit" if method == "linear" else f"devices {devices}"
        expected[method, f"{case} / load factor {factor:g} / {limit}"] = plan.stress.item()
    assert dots == pytest.approx(expected)
    assert sum(len(line.get_xdata()) for line in ax.lines[:2]) == len(rows) == 18


def test_lines_are_drawn_only_while_their_colours_differ(made):
    ax = drawn(made[0].sel({"method": "exact"}))
    assert ax.get_xlabel() == "New devices allowed"
    assert len({line.get_color() for line in ax.lines[:6]}) == 6
    only_linear = drawn(made[0].sel({"method": "linear", "devices": 1}))
    assert only_linear.lines[0].get_label() == "north / no device limit"


def test_no_case_is_left_out_of_a_large_study(made):
    many = made[0].isel(case=np.arange(30) % 3).assign_coords(case=[f"c{number}" for number in range(30)])
    figure = figure_of(many, None)
    rows = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert {row.split(" / ")[0] for row in rows} == set(many.case.values)
    assert figure.get_figheight() > 0.2 * len(rows)
