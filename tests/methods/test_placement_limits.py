import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway, dispatch_linear
from pyomo_stress.methods.dispatch.schedule import schedule
from pyomo_stress.methods.placement.exact import branching, route
from pyomo_stress.methods.placement.goal import sized
from pyomo_stress.methods.placement.trial import on_all_states, trimmed
from pyomo_stress.solvers.run import Run
from tests.planning import level_with, random_grid, varied_problem

RUN = Run.start("MILP", None, None, 1e-4, None)


def test_the_heuristic_uses_its_devices_while_they_lower_the_stress():
    problem = ps.Problem("case30", band=0.1)
    result = ps.frontier(problem, [1, 2, 3, 4, 6, 8, 20], ["reweighted"]).squeeze("method")
    at_the_least = result.stress <= ps.solve(problem).stress * (1 + 1e-6)
    assert ((result.n_devices == result.devices) | at_the_least).all()
    assert result.n_devices[-1] < 20


def test_a_given_gamma_is_never_filled():
    problem = ps.Problem("case30", band=0.1)
    assert ps.place(problem, gamma=100.0).n_devices == 0
    assert ps.place(problem, 2, "reweighted").n_devices == 2


@pytest.mark.parametrize("seed", range(200, 206))
def test_dropping_dominated_sites_loses_no_optimum(seed, monkeypatch):
    monkeypatch.setattr(route, "_TINY", 0)
    monkeypatch.setattr(branching, "_MANY_SITES", 0)
    problem = ps.Problem(varied_problem(seed, 20).grid, band=0.8, capacity_mvar=[6, 40][seed % 2])
    fast, plain = (ps.place(problem, 4, method) for method in ("exact", "milp"))
    assert fast.status == "optimal"
    assert fast.stress == pytest.approx(plain.stress.item(), rel=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_trying_sites_on_all_states_gives_their_level_with_or_without_time(seed):
    problem = ps.Problem(random_grid(seed, 11), band=0.4, contingencies="branches", capacity_mvar=20)
    sizes = sized(np.isin(np.arange(len(problem.sites)), [1, 4, 7]))
    few = [system.on_sites(sizes) for system in problem.systems()]
    found, short = on_all_states(problem.systems(), sizes, [0], schedule(few[:1], RUN), RUN)
    assert found.level == pytest.approx(level_with(problem, {1, 4, 7}), rel=1e-6)
    assert short and 0 not in short
    for system, q, x in zip(few, found.q, found.x, strict=True):
        np.testing.assert_allclose(system.deviation(q[system.injections.site]), x, atol=1e-9)
    np.testing.assert_array_equal(trimmed(few, found, RUN.within(0)).q, found.q)
    assert np.abs(trimmed(few, found, RUN).q).sum() == pytest.approx(np.abs(schedule(few, RUN).q).sum(), rel=1e-4)


def test_banks_are_set_even_when_no_time_is_left():
    grid = random_grid(2, 20)
    table = pd.DataFrame({"bus": grid.buses.label[2:], "q_min_mvar": 0, "q_max_mvar": 12, "step_mvar": 3})
    (system,) = ps.Problem(grid, band=0.3, candidates=table).systems()
    hurried = dispatch_anyway(system, RUN.within(0))
    assert hurried.bound <= dispatch_linear(system, RUN).level <= hurried.level * (1 + 1e-4)
    np.testing.assert_allclose(hurried.q / 0.03, np.round(hurried.q / 0.03), atol=1e-9)
