import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pyomo_stress as ps

GRID = ps.load_grid("case30")
NAN = float("nan")


def frame(**columns):
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"network": "lossles"}, "Did you mean 'lossless'"),
        ({"band": 5}, "fraction"),
        ({"band": NAN}, "finite"),
        ({"band": (1.05, 0.95)}, "min below max"),
        ({"band": (95, 105)}, "per unit"),
        ({"band": frame(bus=[8], v_min_pu=[1.2])}, "1.2 to 1.05"),
        ({"band": frame(bus=[8, 8], v_min_pu=[0.9, 0.9])}, "also in"),
        ({"capacity_mvar": (5, -5)}, "q_min above q_max"),
        ({"capacity_mvar": 1e20}, "above 1e"),
        ({"capacity_mvar": -1}, "zero or more"),
        ({"capacity_mvar": (NAN, 1)}, "finite"),
        ({"candidates": [8, 99]}, "unknown bus 99"),
        ({"candidates": [2]}, "bus 2 is regulated"),
        ({"candidates": [8, 8.0]}, "twice"),
        ({"candidates": 8}, "list of buses"),
        ({"candidates": "missing.csv"}, "missing.csv"),
        ({"candidates": frame(bus=[8], q_min_mvar=[3], q_max_mvar=[1])}, "q_min_mvar is above"),
        ({"candidates": frame(bus=[8], q_max_mvar=[np.inf])}, "finite"),
        ({"candidates": frame(bus=[8], kind=["capasitor"])}, "Did you mean 'capacitor'"),
        ({"candidates": frame(bus=[8], kind=["reactor"], q_max_mvar=[5])}, "only absorbs"),
        ({"candidates": frame(bus=[8], step_mvar=[40])}, "no multiple"),
        ({"candidates": frame(bus=[8], fixed_cost=[-1])}, "negative"),
        ({"scenarios": []}, "empty"),
        ({"scenarios": [1, 1.0]}, "twice"),
        ({"scenarios": [NAN]}, "finite"),
        ({"scenarios": ["case14"]}, "same energised buses"),
        ({"scenarios": frame(scenario=["peak", "Peak"], bus=[7, 8], p_mw=[1, 2])}, "row 2: .*nearly 'peak' of row 1"),
        ({"scenarios": frame(scenario=["peak", "peak."], bus=[7, 8], p_mw=[1, 2])}, "nearly 'peak'"),
        ({"contingencies": "n-2"}, "n-1"),
        ({"contingencies": ["branch:99"]}, "branch:99"),
        ({"contingencies": [(1, 30)]}, "no branch"),
        ({"contingency_band": 0.1}, "needs contingencies"),
        ({"q_limits": "no"}, "True or False"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.Problem(GRID, **arguments)


def test_all_of_a_tables_errors_come_together(tmp_path):
    (tmp_path / "sites.csv").write_text("bus;q_min_mvar;q_max_mvar\n99;0;1\n8;2,5;1\n7;x;1\n")
    with pytest.raises(ps.InputError, match=r"(?s)3 errors(?=.*line 2)(?=.*line 3)(?=.*line 4)"):
        ps.Problem(GRID, candidates=tmp_path / "sites.csv")


def test_defaults_are_the_papers():
    result = ps.solve(ps.Problem(GRID))
    assert (result.q_max_mvar == 15 * ~result.regulated).all()
    assert result.v_max_pu.sel(bus=[2, 8]).values.tolist() == [1.1, 1.05]


def test_tables_override_only_what_they_give():
    sites = frame(bus=[30, 8], q_max_mvar=[2, None], kind=["", "capacitor"])
    result = ps.solve(ps.Problem(GRID, band=frame(bus=[8], v_min_pu=[0.97]), candidates=sites)).sel(bus=[7, 8, 30])
    assert result.v_min_pu.values.tolist() == [0.95, 0.97, 0.95]
    assert result.q_min_mvar.values.tolist() == [0, 0, -15]
    assert result.q_max_mvar.values.tolist() == [0, 15, 2]


def test_no_candidate_gives_the_grid_as_it_is():
    result = ps.compare(ps.Problem(GRID, candidates=[]))
    assert (result.n_devices == 0).all()
    np.testing.assert_allclose(result.v_ac_pu - result.v_before_pu, 0, atol=1e-9)


def test_the_effective_model_is_exact_at_the_operating_point():
    (state,) = ps.Problem("case300").states
    np.testing.assert_allclose(state.magnitudes(state.model.nonlinear()), np.abs(state.before), atol=1e-9)


def test_factors_tables_and_grids_give_the_same_scenario():
    load = GRID.nodes.load * GRID.base_mva * 1.2
    table = frame(scenario="peak", bus=GRID.buses.label, p_mw=load.real, q_mvar=load.imag)
    first, *others = (
        ps.solve(ps.Problem(GRID, scenarios=given)) for given in ({"peak": 1.2}, table, {"peak": GRID.scaled(1.2)})
    )
    for other in others:
        np.testing.assert_allclose(other.v_before_pu.sel(scenario="peak"), first.v_before_pu[0], atol=1e-9)


def test_scenario_grids_may_differ_in_base_and_order():
    net, other = pn.case9(), pn.case9()
    other.sn_mva, other.bus = 7.0, other.bus.iloc[::-1]
    result = ps.solve(ps.Problem(net, scenarios=[net, other]))
    np.testing.assert_allclose(result.q_mvar[0], result.q_mvar[1], atol=1e-4)


def test_outages_by_label_or_by_their_buses():
    problem = ps.Problem(GRID, contingencies=["Branch: 1", (3, 1), "6-8", ("gen", 2)], contingency_band=0.1)
    assert [state.name for state in problem.states] == ["base", "branch:1", "branch:2", "branch:10", "gen:2"]
    assert [state.band.v_min[7] for state in problem.states] == [0.95, *[0.9] * 4]


def test_outage_labels_with_capitals():
    labels = np.array(["line:L-1-2", "line:Ab", "line:AB", *GRID.branches.label[3:]])
    grid = replace(GRID, branches=replace(GRID.branches, label=labels))
    problem = ps.Problem(grid, contingencies=["line:L-1-2", "LINE:l-1-2", ("line", "AB")])
    assert [state.name for state in problem.states] == ["base", "line:L-1-2", "line:AB"]
    with pytest.raises(ps.InputError, match="any of line:Ab, line:AB"):
        ps.Problem(grid, contingencies=["line:ab"])


def test_scenario_names_that_look_the_same_are_one():
    table = frame(scenario=["été sec", "e\u0301te\u0301\xa0sec"], bus=[7, 8], p_mw=[1, 2])
    assert [state.name for state in ps.Problem(GRID, scenarios=table).states] == ["été sec"]


def test_fused_buses_are_one_site_unless_both_are_listed():
    net = pn.case9()
    twin = pp.create_bus(net, net.bus.vn_kv[4])
    pp.create_switch(net, 4, twin, "b")
    assert twin not in ps.Problem(net).sites.label
    assert ps.Problem(net, candidates=[4, twin]).sites.label.tolist() == [4, twin]
    result = ps.solve(ps.Problem(net, candidates=[twin]))
    assert result.bus[result.placed].values.tolist() == [twin]
    assert result.v_ac_pu.sel(bus=4) == result.v_ac_pu.sel(bus=twin)


def test_a_problem_pickles():
    problem = ps.Problem(GRID, scenarios=[1, 1.1])
    assert ps.solve(problem).stress == ps.solve(pickle.loads(pickle.dumps(problem))).stress


def test_numbers_are_all_labels_or_all_names():
    grid = ps.load_grid(pn.case14())  # labelled from 0 and named from 1
    for arguments in (
        {"candidates": [9, 14]},
        {"candidates": ["14", "9"]},
        {"band": frame(bus=[9, 14], v_min_pu=0.9)},
        {"scenarios": frame(scenario=["a", "b"], bus=[9, 14], p_mw=1)},
        {"contingencies": ["9-14"]},
        {"contingencies": [(3, 4), (14, 13)]},
    ):
        with pytest.raises(ps.InputError, match=r"are mixed.*14 is only the name of the bus labelled 13"):
            ps.Problem(grid, **arguments)
    with pytest.raises(ps.InputError, match="the bus named 9 has the label 8"):
        ps.margin(grid, direction=[9, 14])
    assert ps.Problem(grid, candidates=[9, 13]).sites.label.tolist() == [9, 13]
    names = np.array([*map(str, range(10)), "North", "111", "112", "113"], dtype=object)
    renamed = replace(grid, buses=replace(grid.buses, name=names))
    assert ps.Problem(renamed, candidates=[9, "North", 111, 113]).sites.label.tolist() == [9, 10, 11, 13]


def test_one_outage_without_its_list_gets_one_hint():
    for given, hint in (
        ((6, 8), r"\[\(6, 8\)\]"),
        (["6", "8"], r"contingencies=\[\(6, 8\)\]"),
        (("gen", 2), "'gen:2'"),
    ):
        with pytest.raises(ps.InputError, match=f"^contingencies is a list.*{hint}"):
            ps.Problem(GRID, contingencies=given)


@pytest.mark.filterwarnings("ignore:tap_dependency_table")  # pandapower's own cases are older than its reader
@pytest.mark.parametrize(("table", "circuits"), [("line", 2), ("line", 3), ("trafo", 2)])
def test_an_outage_takes_one_of_parallel_circuits(table, circuits):
    net = pn.case14()
    net.trafo[["pfe_kw", "i0_percent"]] = 500.0, 0.05
    net[table].loc[1, "parallel"] = circuits
    ends = net[table].filter(like="_bus").loc[1].tolist()
    problem = ps.Problem(net, band=0.1, contingencies=[f"{table}:1", ends])
    assert [state.name for state in problem.states] == ["base", f"{table}:1"]
    for state, left in zip(problem.states, (circuits, circuits - 1), strict=True):
        net[table].loc[1, "parallel"] = left
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(state.by_bus(np.abs(state.before)), net.res_bus.vm_pu, atol=1e-8)
