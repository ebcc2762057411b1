from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps

EXAMPLE = Path(__file__).parents[2] / "cases" / "daily_profile.csv"


def test_each_row_of_the_example_holds_until_it_is_replaced(paper):
    result = ps.simulate(paper, plant="linear", steps=1600, profile=EXAMPLE, record_every=299)
    assert result.status == "converged"
    assert (result.distance_pu[1:] < 1e-4).all()
    np.testing.assert_allclose(result.p_load_mw.sel(bus=30), [7.42, 7.42, 9.54, 11.13, 14, 10.6, 8.48])
    np.testing.assert_allclose(result.q_load_mvar.sel(bus=8), [21, 21, 27, 31.5, 31.5, 30, 24])


def test_generation_follows_the_load_as_in_a_scenario(paper):
    result = ps.simulate(paper, steps=1, profile=pd.DataFrame({"step": [0], "factor": [1.3]}))
    before = np.abs(ps.Problem(paper.grid, scenarios=[1.3]).states[0].before)
    assert np.abs(result.q_mvar).max() < 0.1
    np.testing.assert_allclose(result.v_pu[0], before, atol=1e-4)


def test_a_buss_own_row_wins_and_a_blank_keeps_the_load(paper):
    table = pd.DataFrame({"step": [1, 1], "bus": [30, None], "factor": [None, 0.5], "q_mvar": [4, None]})
    last = ps.simulate(paper, plant="linear", steps=2, profile=table).isel(step=-1).sel(bus=30)
    assert (float(last.p_load_mw), float(last.q_load_mvar)) == pytest.approx((5.3, 4))


def test_it_recovers_from_a_spell_without_a_feasible_plan(paper):
    table = pd.DataFrame({"step": [30, 80], "factor": [2.5, 1]})
    result = ps.simulate(paper, plant="linear", steps=500, profile=table)
    assert result.status == "infeasible"
    assert "from 30 to 79" in result.message.item()
    assert result.distance_pu[-1] < 1e-4


def test_rows_past_the_end_are_mentioned(paper):
    with pytest.warns(ps.StressWarning, match="goes on to step 1500"):
        ps.simulate(paper, plant="linear", steps=2, profile=EXAMPLE)


def test_all_faults_are_reported_together(paper, tmp_path):
    rows = ["1.5,,1,", "2,,-1,", "3,99,1,", "4,,,7", "5,8,1,7", "6,8,,", "7,8,1,", "7,8,2,", "8,8,much,"]
    (tmp_path / "loads.csv").write_text("\n".join(["step,bus,factor,p_mw", *rows]))
    with pytest.raises(ps.InputError, match="has 8 errors") as caught:
        ps.simulate(paper, profile=tmp_path / "loads.csv")
    assert all(f"line {line}:" in str(caught.value) for line in (2, 3, 4, 5, 6, 7, 9, 10))
