import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.post import Post

ALGORITHMS = ("accelerated", "dual-ascent")


def step(agents, more_load=None, lost=lambda: False):
    """One step by messages alone. Returns the injections and the last round's messages."""
    for bus, agent in agents.items():
        agent.measure(agent.q_load_mvar - (more_load or {}).get(bus, 0) + agent.q_mvar)
    for _ in range(ps.Agent.rounds):
        mail = {bus: agent.send() for bus, agent in agents.items()}
        for bus, agent in agents.items():
            agent.receive({other: mail[other][bus] for other in agent.neighbours if not lost()})
    return {bus: agent.act() for bus, agent in agents.items()}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("name", ["paper", "awkward"])
def test_agents_give_the_simulators_trajectory(request, name, algorithm):
    problem = request.getfixturevalue(name)
    profile = pd.DataFrame({"step": [20], "bus": [10], "factor": [1.5]})
    result = ps.simulate(problem, algorithm, "linear", 30, profile=profile)
    extra = result.q_load_mvar.sel(bus=10) - result.q_load_mvar.sel(bus=10, step=0)
    agents, sites = ps.Agent.for_problem(problem, algorithm), result.bus.values[result.placed.values]
    by_agents = pd.DataFrame([step(agents, {10: more}) for more in extra.values.tolist()])[sites]
    assert np.abs(by_agents.diff().iloc[20:].to_numpy()).max() > 1e-3
    np.testing.assert_allclose(by_agents, result.q_mvar.sel(bus=sites), atol=1e-8)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_disturbance_travels_no_faster_than_the_messages(algorithm):
    feeder = ps.Problem("case33bw", band=0.1, candidates=[3, 6, 10, 14])
    calm, disturbed = (ps.Agent.for_problem(feeder, algorithm) for _ in range(2))
    for _ in range(3):
        step(calm), step(disturbed)
    in_reach, changed = {18}, set()
    for _ in range(4):
        q_calm, q_disturbed = step(calm), step(disturbed, {18: 0.2})
        for _ in range(ps.Agent.rounds):
            in_reach |= {other for bus in in_reach for other in calm[bus].neighbours}
        changed = {bus for bus in calm if (q_calm[bus], calm[bus].send()) != (q_disturbed[bus], disturbed[bus].send())}
        assert changed <= in_reach
    assert {18, 17, 14} <= changed
    assert len(in_reach) < len(calm) / 2


def test_agents_converge_though_messages_are_lost(awkward):
    agents, random = ps.Agent.for_problem(awkward), np.random.default_rng(0)
    for _ in range(120):
        q = step(agents, lost=lambda: random.random() < 0.3)
    optimal = ps.simulate(awkward, plant="linear", steps=1).q_optimal_mvar.isel(step=0)
    for bus in (4, 9, 14):
        assert q[bus] == pytest.approx(float(optimal.sel(bus=bus)), abs=0.01)


def test_an_agent_refuses_what_it_cannot_use(paper):
    agent = ps.Agent.for_problem(paper)[30]
    assert agent.neighbours == (29,)
    with pytest.raises(ps.InputError, match="from 3, not its neighbours"):
        agent.receive({3: agent.send()[29]})
    with pytest.raises(ps.InputError, match="8 finite numbers"):
        agent.receive({29: (1.0, 2.0)})
    with pytest.raises(ps.InputError, match="finite number of MVAr"):
        agent.measure(float("nan"))


def test_the_post_loses_and_delays_as_asked(paper):
    links = Knowledge.of(paper.systems()[0]).links
    lossy, slow = Post(links, 0.25, 0, np.random.default_rng(0)), Post(links, 0, 2, np.random.default_rng(0))
    newest, ages, kept = np.full(len(links), -1.0), set(), []
    for now in range(200):
        sent = np.array([links.agent, links.neighbour, np.full(len(links), now)], dtype=float)
        kept.append(lossy.deliver(sent)[1])
        (sender, receiver, when), arrived = slow.deliver(sent)
        assert (sender == links.neighbour)[arrived].all()
        assert (receiver == links.agent)[arrived].all()
        assert (when > newest)[arrived].all()
        newest[arrived] = when[arrived]
        ages |= set(now - when[arrived])
    assert ages == set(range(2 * ps.Agent.rounds + 1))
    assert np.mean(kept) == pytest.approx(0.75, abs=0.02)
