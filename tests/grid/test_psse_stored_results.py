"""Plans and studies of the first release name their RAW file by its fingerprint."""

import pytest

import pyomo_stress as ps
from pyomo_stress.results.writeback import made_for, missing_load_factor
from tests.grid.samples import load_text

# Buses 2 and 5 are one voltage level of a substation, and the line from 3 to 4 joins two base voltages.
CASE = """0,100.0,33,0,1,50.0


1,'A',220,3,1,1,1,1.0,12.5,1.06,0.94
2,'B',110,1,1,1,1,1.0,10.0,1.06,0.94
3,'C',110,2,1,1,1,1.0,10.0,1.06,0.94
4,'D',115,1,2,1,1,1.0,10.0,1.06,0.94
5,'E',110,1,1,1,1,1.0,10.0,1.06,0.94
6,'F',20,1,1,1,1,1.0,10.0,1.06,0.94
0
2,'1',1,1,1,31.7,12.3,0,0,0,0,1,1
4,'1',1,1,1,40.1,15.9,0,0,0,0,1,1
4,'2',1,1,1,7.3,-2.2,0,0,0,0,1,1
6,'1',1,1,1,11.2,3.7,0,0,0,0,1,1
0
4,'1',1,0.3,5.7
0
1,'1',50,0,90,-90,1.037,0,100,0,1,0,0,1,1,100,200,0,1,1
3,'1',40,5,40,-0.0,1.013,{regulated},100,0,1,0,0,1,1,100,100,0,1,1
0
2,3,'1',0.013,0.081,0.021,0,0,0,0,0,0,0,1,1,0,1,1
3,4,'1',0.021,0.123,0.033,0,0,0,0,0.011,0,-0.007,1,1,0,1,1
4,5,'1',0.011,0.097,0.019,0,0,0,0,0,0,0,1,1,0,1,1
0
1,2,0,'1',2,3,2,45000,0.003,2,'MAIN',1,1,1
210000,0.117,120
{tap},220,0,0,0,0,1,2,242,198,1.1,0.9,16,0,0,0,0
112,110
1,5,6,'1',1,2,1,0.0002,-0.0011,2,'',1,1,1
0.003,0.11,90,0.004,0.07,40,0.005,0.19,40,1,0
0.9875,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,{shift},0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.01,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
{empty}5,1,0,1,1.05,0.95,0,100,'',{mvar},3,1.1,1,4.7
0
0
0
Q
"""


def read(folder, **changes):
    fields = {"regulated": 0, "tap": 221.3, "shift": 0, "mvar": 0, "empty": "0\n" * 11} | changes
    return load_text(folder, CASE.format(**fields), "case.raw")


@pytest.mark.parametrize(
    ("changes", "released"),
    [
        ({}, "14ad12b6b180b551"),
        ({"tap": 218.533}, "50a39d208e7153ca"),
        ({"shift": 2.5}, "655b8c93ab64cc0e"),
        ({"mvar": 3.3}, "751480be4722a82a"),
    ],
    ids=["plain", "tap on a step", "phase shift", "shunt on a step"],
)
def test_the_fingerprint_is_that_of_the_first_release(tmp_path, changes, released):
    grid = read(tmp_path, **changes)
    assert grid.fingerprint.startswith(released)
    assert grid.notes == ("Taps and switched shunts are held as they stand, and do not regulate (MAIN, B5-SwSH1).",)


@pytest.mark.parametrize(
    "scenarios", [None, [0.9, 1.05], {"low": 0.9, "2030": 1.05}], ids=["one state", "factors", "names"]
)
def test_a_plan_with_remote_regulation_is_known_without_its_hash(tmp_path, scenarios):
    grid = read(tmp_path, regulated=6)
    plan = ps.solve(ps.Problem(grid.scaled(1.1), band=0.2, scenarios=scenarios)).assign_attrs(
        case="its name in a study",
        case_hash="lost",
        notes="Held at the operating point of pypowsybl's flow: the terminal voltage of generators that regulate...",
    )
    plan["v_before_pu"] = plan.v_before_pu + 2e-5
    assert made_for(plan, grid.scaled(1.1))
    assert missing_load_factor(grid, plan.assign_coords(load_factor=1.1)) == 1.1
    assert not made_for(plan, read(tmp_path).scaled(1.1))
    assert not made_for(plan.assign_attrs(notes=""), grid.scaled(1.1))
