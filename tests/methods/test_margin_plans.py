import logging
import os
import signal
from itertools import combinations

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.methods import timing
from pyomo_stress.methods.dispatch.ac.solver import start_nlp
from pyomo_stress.methods.dispatch.ac.states import Dispatcher
from pyomo_stress.methods.dispatch.ac.task import Task
from pyomo_stress.methods.placement.ac.greedy import grow
from pyomo_stress.methods.placement.goal import Goal
from tests.planning import reference

SMALL = [row for row in reference("margin_plans") if row.case in ("case14", "case30", "case57")]


def unbroken(case):
    states = ps.Problem(case, contingencies="branches").states
    return [str(state.outage) for state in states if state.outage and (state.bus_node >= 0).all()]


@pytest.mark.parametrize("row", SMALL, ids=lambda row: f"{row.case}-{row.q_limits}")
def test_the_reference_margins_are_reached(row):
    q_limits, before, best = row.q_limits == "1", float(row.before), float(row.best_found)
    plan = ps.place(
        ps.Problem(row.case, band=float(row.band), objective="margin", q_limits=q_limits), int(row.devices), gap=0.2
    )
    assert plan.secure_ac
    assert plan.n_devices <= int(row.devices)
    assert plan.max_load_factor >= before + 0.98 * (best - before)
    assert plan.max_load_factor == pytest.approx(ps.margin(row.case, plan, q_limits).max_load_factor.item(), abs=1e-4)
    assert plan.load_factor_bound >= best


@pytest.mark.parametrize(
    ("case", "devices", "more"), [("case9", 2, {"q_limits": True}), ("case14", 1, {"kind": "capacitor"})]
)
def test_the_best_of_all_sets_of_sites_is_found_and_bounded(case, devices, more):
    problem = ps.Problem(case, band=0.1, objective="margin", capacity_mvar=20, **more)
    every = combinations(problem.sites.label.tolist(), devices)
    best = max(ps.solve(problem.changed(candidates=list(sites)), gap=0.5).max_load_factor.item() for sites in every)
    plan = ps.place(problem, devices)
    assert plan.max_load_factor == pytest.approx(best, abs=1e-4)
    assert plan.load_factor_bound >= best
    assert (plan.status == "optimal") == (plan.gap <= 1e-4)


def test_one_device_gives_case30_a_required_margin_under_every_outage():
    problem = ps.Problem(
        "case30", band=0.1, capacity_mvar=15, contingencies=unbroken("case30"), min_load_factor=2, q_limits=True
    )
    plan = ps.place(problem)
    assert (plan.n_devices, plan.status, plan.secure_ac) == (1, "optimal", True)
    assert plan.max_load_factor_before < 2 <= ps.margin(problem, plan).state_load_factor.min()


def test_a_margin_out_of_reach_names_the_best_and_its_state_and_the_cure_cures():
    problem = ps.Problem("case14", band=0.1, contingencies=["branch:1", "branch:7"], contingency_load_factor=1.6)
    with pytest.raises(ps.InfeasibleError, match=r"best load factor found is 1\.364.*limits it is branch:1") as raised:
        ps.solve(problem)
    [[advice]] = raised.value.cures
    assert ps.solve(problem.changed(**{advice.argument: advice.value})).margin_met


def test_too_few_devices_for_a_margin_name_a_count_that_will_do():
    problem = ps.Problem("case14", band=0.1, min_load_factor=4.11)
    with pytest.raises(ps.InfeasibleError, match="with 1 device") as raised:
        ps.place(problem, 1)
    count = next(cure[0].value for cure in raised.value.cures if cure[0].argument == "devices")
    assert ps.place(problem, count).max_load_factor >= 4.11


def test_a_responding_device_adds_margin_where_the_band_keeps_it_idle():
    settings = {"band": (0.9, 1.035), "capacity_mvar": 60, "candidates": [5, 7, 9], "objective": "margin"}
    held, responding = (ps.Problem("case9", devices_respond=flag, **settings) for flag in (False, True))
    plans = [ps.place(problem, 1, gap=0.5) for problem in (held, responding)]
    assert plans[1].max_load_factor > plans[0].max_load_factor + 0.05
    assert plans[1].size_mvar.max() > np.abs(plans[1].q_mvar).max() + 10
    assert plans[1].max_load_factor == pytest.approx(ps.margin(responding, plans[1]).max_load_factor.item(), abs=1e-4)


def test_a_direction_of_growth_decides_the_site():
    sites = [
        ps.place(ps.Problem("case14", band=0.1, objective="margin", direction=[bus]), 1, gap=0.5) for bus in (12, 14)
    ]
    assert [plan.bus[plan.placed].item() for plan in sites] == [12, 14]


def test_banks_keep_to_their_steps_and_the_budget():
    problem = ps.Problem(
        "case14",
        band=0.1,
        objective="margin",
        kind="capacitor",
        capacity_mvar=20,
        step_mvar=5,
        fixed_cost=100,
        cost_per_mvar=10,
    )
    plan = ps.place(problem, budget=470, gap=0.5)
    assert 420 < plan.total_cost <= 470
    np.testing.assert_allclose(plan.q_mvar % 5, 0, atol=1e-9)
    assert plan.max_load_factor > plan.max_load_factor_before


def test_a_frontier_sets_the_stress_plans_beside_the_margin_plans():
    result = ps.frontier(ps.Problem("case14", band=0.1, objective="margin"), [1, 2, 3], ["exact", "ac"], gap=0.5)
    exact, ac = result.max_load_factor.values
    assert (np.diff(ac) > 0).all()
    assert (ac >= exact - 1e-5).all()
    assert (ac > exact + 0.005).any()
    assert result.load_factor_bound.sel(method="exact").isnull().all()


def test_the_ac_search_is_no_worse_than_polishing():
    problem = ps.Problem("case33bw", band=0.1, capacity_mvar=1)
    assert ps.place(problem, 2, "ac").stress <= ps.place(problem, 2, polish="ac").stress * (1 + 1e-4)


@pytest.mark.parametrize("call", [lambda p: ps.solve(p, "linear"), lambda p: ps.place(p, 1, "exact", polish="ac")])
@pytest.mark.parametrize(
    "asked", [{"objective": "margin"}, {"min_load_factor": 1.1}, {"ratings": True}, {"controls": "taps"}]
)
def test_the_decoupled_methods_refuse_by_name(call, asked):
    with pytest.raises(ps.InputError, match=f"cannot express {next(iter(asked))}"):
        call(ps.Problem("case39", **asked))


def test_bonmin_takes_the_minlp_whole():
    problem = ps.Problem("case14", band=0.1, objective="margin")
    whole, searched = (ps.place(problem, 2, solver=solver, gap=0.01) for solver in ("bonmin", None))
    assert whole.attrs["solver"] == "bonmin"
    assert whole.max_load_factor == pytest.approx(searched.max_load_factor.item(), abs=1e-4)


@pytest.mark.parametrize("given", [{"solver": "highs"}, {"solver_options": {"presolve": "off"}}])
def test_what_was_meant_for_highs_is_accepted_and_ipopt_is_recorded(given):
    plan = ps.solve(ps.Problem("case9"), "ac", **given)
    assert (plan.attrs["solver"], plan.secure_ac) == ("ipopt", True)


def test_ctrl_c_returns_the_best_checked_plan(caplog):
    class Interrupting(logging.Handler):
        sent = False

        def emit(self, record):
            if "trials" in record.getMessage() and not self.sent:
                self.sent = True
                os.kill(os.getpid(), signal.SIGINT)

    logger, handler = logging.getLogger("pyomo_stress.progress"), Interrupting()
    logger.addHandler(handler)
    try:
        with caplog.at_level(logging.INFO, logger.name):
            plan = ps.place(ps.Problem("case57", band=0.1, objective="margin"), 3)
    finally:
        logger.removeHandler(handler)
    assert handler.sent
    assert plan.secure_ac
    assert plan.max_load_factor > 2.2


def grown(problem, goal):
    task = Task(problem)
    start = Dispatcher(task).unaided(0, np.zeros(len(problem.sites)))
    [point] = grow(task, goal, [start], start_nlp(None, None, 1e-4, None))
    return start, point


def test_the_greedy_plan_follows_the_collapse_and_keeps_the_band():
    """The stress plan leaves case300 at 1.429, and no single device takes it beyond 1.5."""
    start, point = grown(ps.Problem("case300", band=0.2, objective="margin"), Goal(devices=5))
    assert np.count_nonzero(point.claim.sizes) == 5
    assert point.meets_limits
    assert start.load_factor < 1.43 < 1.55 < point.load_factor


def test_the_greedy_plan_keeps_to_steps_and_the_budget():
    banks = {"kind": "capacitor", "capacity_mvar": 15, "step_mvar": 5, "fixed_cost": 100, "cost_per_mvar": 2}
    problem, goal = ps.Problem("case57", band=0.1, objective="margin", **banks), Goal(budget=300)
    start, point = grown(problem, goal)
    assert point.load_factor > start.load_factor
    assert 200 < goal.spent(problem.sites, point.claim.sizes) <= 300
    steps = point.claim.q / problem.sites.step
    assert steps == pytest.approx(steps.round())


@pytest.mark.parametrize("planning", [ps.solve, lambda *given, **more: ps.place(*given, 2, **more)])
def test_the_time_kept_for_the_load_factors_goes_to_a_first_plan_if_there_is_none(monkeypatch, planning):
    clock = timing.before_the_check

    def no_time_at_first(problem, run, *, load_factors=True):
        return run.within(0) if load_factors else clock(problem, run, load_factors=False)

    monkeypatch.setattr(timing, "before_the_check", no_time_at_first)
    problem = ps.Problem("case30", band=0.035, objective="margin", contingencies=["branch:1"])
    assert not ps.assess(problem).secure_ac
    assert planning(problem, time_limit=600).secure_ac
