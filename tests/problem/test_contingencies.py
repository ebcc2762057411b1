"""Outages of several elements, from lists, tables and PSS/E's .con files."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.problem.outages import make_outages, members_of
from pyomo_stress.problem.problem import count_states
from tests.grid.nets import untidy
from tests.grid.samples import four_bus_tables, voltages

CASE57 = ps.load_grid("case57")
CON = """/PSS(R)E 35
COM written by hand
CONTINGENCY 'Both 4-18'   / a comment, and O'Neill's
  OPEN BRANCH FROM BUS   4 TO BUS  18 CIRCUIT 1
  disconnect line from bus 18 to bus 4 ckt '2 '  /* the other
END
CONTINGENCY 'O'Neill/2'
\tREMOVE MACHINE 1 FROM BUS 8
END
CONTINGENCY busbar
  DISCONNECT BUS 33
END
CONTINGENCY busbar
  TRIP BRANCH FROM BUS 1 TO BUS 2
  DECREASE BUS 9 LOAD BY 10 PERCENT DISPATCH
    BUS 1
  END
END
END
"""


def members(contingencies, grid=CASE57):
    return {str(outage): members_of(outage) for outage in make_outages([grid], contingencies)}


def written(folder, text, name="list.con"):
    (folder / name).write_text(text)
    return folder / name


def test_a_con_file(tmp_path):
    assert members(str(written(tmp_path, CON))) == {
        "Both 4-18": ("branch:19", "branch:20"),
        "O'Neill/2": ("gen:5",),
        "busbar": ("branch:45",),
        "busbar (2)": ("branch:1",),
    }


def test_an_outage_that_cannot_be_modelled_is_not_called_secure(tmp_path):
    text = CON[CON.index("CONTINGENCY 'O'") :]
    with pytest.warns(ps.StressWarning):
        problem = ps.Problem(CASE57, band=0.2, contingencies=written(tmp_path, text))
        plan = ps.solve(problem)
    assert "DECREASE BUS 9" in problem.skipped["busbar (2)"]
    assert not plan.secure_ac
    ps.save(plan, tmp_path / "plan.nc")
    assert ps.open_result(tmp_path / "plan.nc").scenario.values.tolist() == ["base", "O'Neill/2", "busbar"]


def test_the_elements_of_an_outage_fail_together():
    problem = ps.Problem(four_bus_tables(), contingencies={"storm": ["1-2", "gen:2"]})
    case = four_bus_tables()
    case["branch"][0, 10] = case["gen"][1, 7] = 0
    state = pickle.loads(pickle.dumps(problem)).states[1]
    assert (state.name, members_of(state.outage)) == ("storm", ("branch:1", "gen:2"))
    assert np.abs(state.before) == pytest.approx(voltages(ps.load_grid(case)).values)
    assert members(["branch:1 + 2-3", "gen:2"]) == {"branch:1+branch:2": ("branch:1", "branch:2"), "gen:2": ("gen:2",)}


def test_a_con_file_may_list_what_is_out_already_and_whole_sets(tmp_path):
    case = four_bus_tables()
    case["branch"][0, 10] = 0
    text = "CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nSINGLE BRANCH IN SUBSYSTEM 'x'\nSKIP\n4 TO 3 CKT 1\nEND"
    with pytest.warns(ps.StressWarning, match="SINGLE takes all branches"):
        found = members(written(tmp_path, text), ps.load_grid(case))
    assert found == {"a": (), "branch:2": ("branch:2",), "branch:3": ("branch:3",)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CIRCUIT 1", "CIRCUIT 3", "line 4: there is no circuit 3 between buses 4, 18: there are 1, 2"),
        ("BUS 33", "BUS 99", "line 11: unknown bus 99"),
        ("MACHINE 1 FROM BUS 8", "MACHINE 1 FROM BUS 7", "line 8: there is no machine 1 at bus 7"),
        ("REMOVE MACHINE", "REMOVE MACHIN", "line 8: .* is not understood"),
        ("BUS 33\nEND", "BUS 33", "line 12: the contingency of line 10 has no END"),
        ("END\nEND\nEND\n", "", "line 13 has no END"),
        ("COM written", "DOUBLE BRANCH", "line 2: .* is not read"),
        ("CONTINGENCY 'Both 4-18'", "CONTINGENCY base", "'base' stands for something else"),
    ],
)
def test_a_fault_in_a_con_file_is_named(tmp_path, old, new, message):
    with pytest.raises(ps.InputError, match=message):
        members(written(tmp_path, CON.replace(old, new)))


def test_a_table(tmp_path):
    text = "Name;Equipment;From bus;To bus;Ckt\na b;;4;18;2.0\nc;gen:2;-;-;n/a\na  b;branch:1;;;\n"
    assert members(written(tmp_path, text, "list.csv")) == {"a b": ("branch:20", "branch:1"), "c": ("gen:2",)}
    for name, message in (("", "has no name"), ("C", "'C' is nearly 'c'")):
        with pytest.raises(ps.InputError, match=f"line 5: .*{message}"):
            members(written(tmp_path, f"{text}{name};;2;3;", "list.csv"))
    assert list(members(pd.DataFrame({"outage": ["gen:2", "1-2"]}))) == ["gen:2", "branch:1"]
    with pytest.raises(ps.InputError, match="row 2: branch:19, branch:20 all join"):
        members(pd.DataFrame({"from_bus": [1, 4], "to_bus": [2, 18]}))


def test_states_are_counted_and_bounded_before_any_flow():
    assert count_states(CASE57, scenarios=[0.5, 1], contingencies="generators") == 16
    many = pd.DataFrame({"scenario": range(20_001), "bus": 5, "p_mw": 1})
    for scenarios in (many, range(10**12)):
        with pytest.raises(ps.InputError, match="the limit on a grid of 57 buses is 20,000"):
            ps.Problem(CASE57, scenarios=scenarios)
    with pytest.raises(ps.InputError, match="the limit is 1,000,000"):
        ps.Problem("case1354pegase", scenarios=np.linspace(0.5, 1, 500), contingencies="n-1")


def test_a_bus_with_a_double_circuit_cannot_be_disconnected(tmp_path):
    with pytest.warns(ps.StressWarning, match="island"):
        grid = ps.load_grid(untidy())
    (outage,) = make_outages([grid], written(tmp_path, "CONTINGENCY a\nDISCONNECT BUS 7\nEND"))
    assert outage.beyond_the_model.endswith("circuits of line:9")
