import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from tests.planning import reference

LOSSES = {row.case: row for row in reference("losses")}


def least_losses(case, controls, **more):
    return ps.solve(ps.Problem(case, candidates=[], objective="losses", controls=controls, **more), gap=0.5)


@pytest.mark.parametrize("case", ["case14", "case30", "case57", "case118"])
def test_set_points_give_the_reference_losses(case):
    plan = least_losses(case, ["set_points"])
    assert plan.secure_ac
    assert plan.losses_before_mw == pytest.approx(float(LOSSES[case].before_mw), abs=1e-3)
    assert plan.losses_mw == pytest.approx(float(LOSSES[case].set_points_mw), rel=1e-4)


@pytest.mark.parametrize("case", ["case14", "case57"])
def test_taps_on_real_positions_come_near_continuous_ones_and_are_written_back(case, tmp_path):
    plan = least_losses(case, ["set_points", "taps"])
    assert 0.9999 < plan.losses_mw / float(LOSSES[case].set_points_and_taps_mw) < 1.01
    moved = plan.tap_position[plan.tap_position != plan.tap_position_before]
    assert len(moved)
    assert np.isin(moved.round(9), [*range(-8, 9), *plan.tap_position_before.values.round(9)]).all()
    ps.save(plan, tmp_path / "planned.m", grid=case)
    written = ps.assess(ps.Problem(tmp_path / "planned.m"))
    assert written.secure_ac
    assert written.losses_mw == pytest.approx(plan.losses_mw.item(), abs=1e-6)


def test_settings_stay_after_an_outage_unless_they_are_corrective():
    table = pd.DataFrame({"equipment": ["branch:8", "branch:9", "branch:10"], "corrective": [False, False, True]})
    problem = ps.Problem(
        "case14",
        band=(0.98, 1.075),
        candidates=[],
        controls=table,
        scenarios=[0.8, 1.1],
        contingencies=["branch:13"],
        objective="margin",
    )
    plan = ps.solve(problem, gap=0.5)
    assert plan.secure_ac
    position = plan.tap_position.to_pandas()
    for scenario in ("0.8", "1.1"):
        assert (position.loc[scenario] == position.loc[f"{scenario} branch:13"]).iloc[:2].all()
    assert (position.loc["1.1"] != position.loc["1.1 branch:13"]).iloc[2]


def test_taps_stay_where_the_worst_outage_gains_nothing_by_them():
    """Without the line from 9 to 14, bus 14 hangs on the generator at bus 6, and collapses whatever the taps do."""
    problem = ps.Problem(
        "case14", band=0.1, candidates=[], controls=["taps"], contingencies=["branch:17"], objective="margin"
    )
    plan = ps.solve(problem, gap=0.5)
    assert plan.secure_ac
    assert np.abs(plan.tap_position - plan.tap_position_before).max() < 1e-9


def test_a_control_that_gains_nothing_stays_where_it_is():
    problem = ps.Problem("case118", candidates=[], controls=["taps"], band=0.1)
    plan = ps.solve(problem, gap=0.5)
    moved = np.abs(plan.tap_position - plan.tap_position_before) > 1e-9
    assert moved.any()
    assert not moved.all()


def test_taps_are_used_before_a_device_is_bought():
    settings = {"band": (0.95, 1.06), "capacity_mvar": 10}
    assert ps.place(ps.Problem("case57", **settings)).n_devices > 0
    plan = ps.place(ps.Problem("case57", controls=["taps"], **settings))
    assert (plan.n_devices, plan.secure_ac, plan.status) == (0, True, "optimal")


@pytest.mark.parametrize("case", ["case14", "case39"])
def test_controls_do_not_lower_the_stress_at_the_cost_of_the_margin(case):
    problem = ps.Problem(case, band=0.1, candidates=[], controls=["set_points"])
    plan = ps.solve(problem)
    margin = ps.margin(problem, plan)
    assert plan.stress < ps.assess(problem).stress
    assert margin.max_load_factor >= margin.max_load_factor_before - 1e-4


def test_ratings_hold_or_the_overload_is_named():
    free, held = (
        ps.solve(
            ps.Problem("case30", objective="margin", ratings=flag, candidates=[7, 8, 28], capacity_mvar=80), gap=0.5
        )
        for flag in (False, True)
    )
    assert free.max_loading_percent > 101
    assert held.max_loading_percent == pytest.approx(100, abs=1e-2)
    assert held.secure_ac
    with pytest.raises(ps.InfeasibleError, match=r"overload of branch:10 \(6–8\) at 108\.8%"):
        ps.solve(ps.Problem("case30", ratings=True, candidates=[30]))


@pytest.mark.parametrize("row", reference("feeder_losses")[:5], ids=lambda row: f"{row.case}-{row.devices}")
def test_capacitors_on_a_feeder_are_proven(row):
    problem = ps.Problem(row.case, band=0.3, objective="losses", capacity_mvar=(0, float(row.capacity_mvar)))
    plan = ps.place(problem, int(row.devices))
    assert plan.status == "optimal"
    assert 1000 * plan.losses_mw == pytest.approx(float(row.best_kw), rel=2e-4)
    assert plan.losses_bound_mw <= plan.losses_mw


def test_the_plan_that_pays_best_beats_every_count():
    problem = ps.Problem("case14", band=0.1, objective="losses", capacity_mvar=20, fixed_cost=120_000, energy_price=50)
    plan = ps.place(problem)
    assert 0 < plan.n_devices < 4
    free = problem.changed(energy_price=None)
    for count in range(4):
        other = ps.place(free, count, gap=0.5)
        assert plan.lifetime_cost <= 120_000 * other.n_devices + other.losses_mw * 8760 * 50 * 10 + 100
    assert plan.payback_years == pytest.approx((plan.total_cost / plan.yearly_saving).item())


def test_prices_are_what_a_small_change_gains():
    def losses(mvar, v_max):
        table = pd.DataFrame({"bus": [9, 14], "q_min_mvar": [0, 0], "q_max_mvar": [100, mvar]})
        band = pd.DataFrame(
            {"bus": range(1, 15), "v_min_pu": 0.9, "v_max_pu": np.where(np.arange(1, 15) == 9, v_max, 1.1)}
        )
        return ps.solve(ps.Problem("case14", band=band, candidates=table, objective="losses"), gap=0.5)

    plan = losses(1, 1.06)
    assert plan.mvar_price.sel(bus=14) == pytest.approx(
        (plan.losses_mw - losses(1.05, 1.06).losses_mw).item() / 0.05, rel=0.02
    )
    assert plan.v_max_price.sel(bus=9) == pytest.approx(
        (plan.losses_mw - losses(1, 1.0601).losses_mw).item() / 1e-4, rel=0.02
    )


def test_generators_behind_short_branches_keep_their_limits_when_taps_move_too():
    plan = least_losses("case1354pegase", ["set_points", "taps"])
    assert plan.secure_ac
    assert plan.losses_mw == pytest.approx(float(LOSSES["case1354pegase"].set_points_and_taps_mw), rel=0.01)
