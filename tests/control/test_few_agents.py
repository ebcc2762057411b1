"""Agents at the devices and sensors alone, and what each agent's action may depend on."""

import copy

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import pyomo_stress as ps
from pyomo_stress.control.reduction import kron, thinned

SITES = [4, 16, 20, 25, 29, 33, 38, 42, 47, 54]
KINDS = {
    "injections": {},
    "voltages": {"measure": "voltage"},
    "dual ascent": {"algorithm": "dual-ascent", "measure": "voltage"},
    "devices": {"measure": "voltage", "agents": "devices", "sensors": [31], "neighbours": 3},
    "devices on injections": {"agents": "devices"},
    "droop": {"algorithm": "droop"},
}


@pytest.fixture(scope="module")
def problem():
    return ps.Problem("case57", band=0.07, candidates=SITES)


@pytest.fixture(scope="module")
def small():
    return ps.Problem("case14", band=0.06, candidates=[4, 10, 14], capacity_mvar=12, step_mvar=3)


def test_the_reduced_network_answers_as_the_whole_one_and_thins_without_falling_apart(problem):
    system = problem.systems()[0]
    kept = system.spread(np.ones(len(SITES))) > 0
    matrix = kron(system.q_crit, kept)
    whole = np.linalg.inv(system.q_crit.toarray())
    np.testing.assert_allclose(np.linalg.inv(matrix.toarray()), whole[np.ix_(kept, kept)], atol=1e-10)
    thin = thinned(matrix, 2)
    assert np.diff(matrix.indptr).max() > 5
    assert np.diff(thin.indptr).max() == 3
    assert connected_components(thin)[0] == connected_components(matrix)[0]
    np.testing.assert_allclose(thin.sum(axis=1), matrix.sum(axis=1))


def test_the_suggested_sensors_close_the_gap_to_agents_everywhere():
    problem = ps.Problem("case57", band=0.07, candidates=[20, 25, 35, 42, 47, 54])
    everywhere = ps.simulate(problem, steps=100, measure="voltage")
    alone = ps.simulate(problem, steps=100, measure="voltage", agents="devices")
    suggested = alone.bus[alone.suggested_sensor > 0].values.tolist()
    assert alone.unseen.sum() == 44
    assert "No agent sees 44 load buses" in alone.message.item()
    assert not alone.band_held or alone.stress[-1] > 1.03 * everywhere.stress[-1]
    helped = ps.simulate(problem, steps=100, measure="voltage", agents="devices", sensors=suggested)
    assert 0 < len(suggested) < 6
    assert helped.band_held
    assert helped.stress[-1] < 1.05 * everywhere.stress[-1]
    assert helped.n_neighbours.max() <= 6
    assert not helped.suggested_sensor.any()
    assert set(ps.Agent.for_problem(problem, measure="voltage", agents="devices", sensors="suggested")) == {
        *problem.sites.label,
        *suggested,
    }


def drive(agents, voltages):
    """One step. Returns what each agent measured, heard in each round, and did."""
    readings = {
        bus: {"v_pu": voltages[bus]} if agent.measures == "voltage" else {"y_mvar": agent.q_load_mvar + agent.q_mvar}
        for bus, agent in agents.items()
    }
    heard = {bus: [] for bus in agents}
    for bus, agent in agents.items():
        agent.measure(**readings[bus])
    for _ in range(ps.Agent.rounds):
        mail = {bus: agent.send() for bus, agent in agents.items()}
        for bus, agent in agents.items():
            heard[bus].append({other: mail[other][bus] for other in agent.neighbours})
            agent.receive(heard[bus][-1])
    return {bus: (readings[bus], heard[bus], agent.act()) for bus, agent in agents.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_an_action_depends_only_on_own_data_and_the_neighbours_messages(small, kind):
    """The simulator's actions are those of separate agents, and each of these repeats its own when it is left alone."""
    settings = {name: [13] if name == "sensors" else value for name, value in KINDS[kind].items()}
    run = ps.simulate(small, plant="linear", steps=30, **settings)
    agents = ps.Agent.for_problem(small, **settings)
    spares = copy.deepcopy(agents)
    idle = ps.simulate(small, plant="linear", steps=1, **settings).v_pu[0]  # no bank switches in its first step
    log = [drive(agents, v.to_series().to_dict()) for v in (idle, *run.v_pu[:-1])]
    assert run.n_operations == sum(agent.switching_operations for agent in agents.values()) > 0
    for bus, alone in spares.items():
        np.testing.assert_allclose([step[bus][2] for step in log], run.q_mvar.sel(bus=bus), atol=1e-9)
        for reading, rounds, action in (step[bus] for step in log):
            alone.measure(**reading)
            for messages in rounds:
                alone.receive(messages)
            assert alone.act() == action
        assert alone.send() == agents[bus].send()


def test_what_no_neighbour_has_told_an_agent_cannot_move_it(problem):
    calm, disturbed = (ps.Agent.for_problem(problem, measure="voltage", agents="devices", neighbours=2) for _ in "ab")
    flat, in_reach = dict.fromkeys(SITES, 1.0), {33}
    for _ in range(ps.Agent.rounds):
        in_reach |= {other for bus in in_reach for other in calm[bus].neighbours}
    before, after = drive(calm, flat), drive(disturbed, flat | {33: 0.9})
    changed = {bus for bus in SITES if (before[bus][2], calm[bus].send()) != (after[bus][2], disturbed[bus].send())}
    assert {33} < changed <= in_reach < set(SITES)


def test_an_agent_says_what_it_measures(paper, awkward):
    with pytest.raises(ps.InputError, match="measures its injection"):
        ps.Agent.for_problem(paper)[30].measure(v_pu=1.0)
    agents = ps.Agent.for_problem(awkward, measure="voltage")
    with pytest.raises(ps.InputError, match="v_pu"):
        agents[14].measure(3.0)
    with pytest.raises(ps.InputError, match=r"voltage in p\.u\."):
        agents[14].measure(v_pu=110)
    (internal,) = (agent for agent in agents.values() if agent.measures is None)
    internal.measure()
    assert internal.bus.startswith("internal node")
