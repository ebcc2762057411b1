import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.physics import parallel, screening
from pyomo_stress.physics.stability import stable_flow
from pyomo_stress.problem.loadability import plan_flows
from pyomo_stress.problem.outages import make_outages, without
from pyomo_stress.problem.screening import removals_of
from tests.grid.nets import untidy
from tests.planning import ROOT


@pytest.mark.parametrize("source", [lambda: "case118", lambda: "case16ci", untidy])
def test_one_search_finds_what_each_outage_cuts_off(source):
    grid = ps.load_grid(source())
    outages = make_outages([grid], "n-1")
    for outage, removal in zip(outages, removals_of(grid, outages), strict=True):
        assert (removal.live(grid) == without(grid, outage).energised()).all(), outage


@pytest.mark.parametrize(
    ("source", "q_limits"),
    [(lambda: "case57", False), (lambda: "case57", True), (lambda: "case39", "matpower"), (untidy, False)],
)
def test_outages_solved_together_equal_each_solved_alone(source, q_limits):
    grid, random = ps.load_grid(source()), np.random.default_rng(2)
    buses = grid.buses.label[~grid.regulated[grid.buses.node]][::3]
    candidates = pd.DataFrame({"bus": buses, "kind": np.resize(["statcom", "capacitor"], len(buses))})
    problem = ps.Problem(grid, candidates=candidates, contingencies="n-1", q_limits=q_limits, soft_band=True)
    q = random.uniform(0, 0.2, (len(problem.states), len(buses))) * problem.sites.q_max
    for state, own, together in zip(problem.states, q, plan_flows(problem, q), strict=True):
        alone, stable = stable_flow(state.with_devices(state.grid(), problem.sites, own), q_limits=q_limits)
        assert together.stable == stable, state.name
        if stable:
            assert together.voltage == pytest.approx(alone.voltage, abs=1e-7), state.name
            assert (together.side == alone.side).all(), state.name


def test_most_outages_need_no_factorisation_of_their_own(monkeypatch):
    alone, solved = screening._alone, []
    monkeypatch.setattr(screening, "_alone", lambda *given: solved.append(given) or alone(*given))
    problem = ps.Problem("case118", contingencies="n-1", q_limits=True)
    assert len(solved) < len(problem.states) / 20


def test_a_script_without_a_main_guard_gets_workers(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, time\n"
        "from pyomo_stress.physics import parallel\n"
        "print('started')\n"
        "parallel._WORTH_A_WORKER, parallel._cores, main = 1e-9, lambda: 2, os.getpid()\n"
        "def work(job):\n"
        "    if os.getpid() != main:\n"
        "        open('joined', 'w').close()\n"
        "    elif not os.path.exists('joined'):\n"
        "        time.sleep(0.1)\n"
        "    return job * job, os.getpid()\n"
        "squares, places = zip(*parallel.spread(work, int, 600, ''))\n"
        "print(squares == tuple(n * n for n in range(600)), len(set(places)))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["started", "True", "2"], done.stderr


@pytest.mark.parametrize(("cores", "work", "expected"), [(1, 100, 100), (2, 1, 1), (2, 100, 52), (4, 100, 27)])
def test_the_time_kept_for_the_check_counts_on_every_core(cores, work, expected, monkeypatch):
    monkeypatch.setattr(parallel, "_cores", lambda: cores)
    assert parallel.seconds_when_spread(work) == expected


def test_an_open_dask_client_does_the_work_and_gives_the_same_answers():
    from distributed import Client

    problem = ps.Problem("case14", contingencies="branches")
    expected = ps.margin(problem).state_load_factor
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        assert ps.margin(problem).state_load_factor.equals(expected)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        # A study's run is on a worker already, and must not wait there for the thread that it holds.
        assert client.submit(parallel.spread, abs, int, 5, "").result(timeout=60) == [0, 1, 2, 3, 4]
