import itertools

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.dispatch.lp.level_program import Stalled
from pyomo_stress.methods.placement.exact import branching, search
from pyomo_stress.methods.placement.exact.cuts import COVERED
from pyomo_stress.methods.placement.exact.swaps import by_swaps
from pyomo_stress.methods.placement.goal import NoPlacement
from pyomo_stress.solvers.run import Run

SITES = 13
EVERY_CHOICE = np.array(list(itertools.product([False, True], repeat=SITES)))


def random_cover(seed):
    """Supplies that fade along a line, with prices on odd seeds. Also the highest need that can be met."""
    rng = np.random.default_rng(seed)
    supply = np.exp(-np.abs(rng.random((7, 1)) - rng.random(SITES)) * rng.choice([2, 8, 30]))
    prices, allowance = (rng.integers(0, 6, SITES) * 1.0, 9.0) if seed % 2 else (np.ones(SITES), 4.0)
    best = (EVERY_CHOICE[EVERY_CHOICE @ prices <= allowance] @ supply.T).min(axis=1).max()
    return supply, prices, allowance, best


def shares_at(supply, need):
    return np.minimum(supply / need, 1)


def assert_covers(chosen, shares, prices, allowance):
    assert prices @ chosen <= allowance
    assert (shares @ chosen >= COVERED).all()


@pytest.mark.parametrize("negligible", [branching._NEGLIGIBLE, 0.3])
@pytest.mark.parametrize("seed", range(16))
def test_branching_equals_enumeration_as_cuts_come_and_the_level_falls(seed, negligible, monkeypatch):
    monkeypatch.setattr(branching, "_NEGLIGIBLE", negligible)
    supply, prices, allowance, best = random_cover(seed)
    tree, run = branching.Branching(supply[:3], prices, allowance), Run.start("MILP", None, None, 1e-4, None)

    def decided(shares, need):
        while (chosen := tree.search(shares, -need, run, nodes=7)) is None:  # each call goes on from the last
            pass
        return chosen

    for cuts, need in ((3, 0.9 * best), (7, 0.9 * best), (7, best)):
        shares = shares_at(supply[:cuts], need)
        assert_covers(decided(shares, need), shares, prices, allowance)
    with pytest.raises(NoPlacement):
        decided(shares_at(supply, 1.0001 * best), 1.0001 * best)
    shares = shares_at(supply, 0.95 * best)  # what a lower level ruled out says nothing of a higher one
    assert_covers(decided(shares, 0.95 * best), shares, prices, allowance)


@pytest.mark.parametrize("seed", range(16))
def test_swaps_find_a_cover_that_only_just_exists_and_invent_none(seed):
    supply, prices, allowance, best = random_cover(seed)
    start, shares = np.ones(SITES, dtype=bool), shares_at(supply, 0.97 * best)
    assert_covers(by_swaps(shares, prices, allowance, start, 300), shares, prices, allowance)
    assert by_swaps(shares_at(supply, 1.001 * best), prices, allowance, start, 50) is None


@pytest.mark.parametrize("stalls", [False, True])
def test_many_small_devices_are_proven_without_swaps(stalls, monkeypatch):
    def stall(*_):
        raise Stalled

    problem = ps.Problem("case_ACTIVSg200")
    plain = ps.place(problem, 2, "milp")
    monkeypatch.setattr(search, "by_swaps", lambda *_: None)
    if stalls:
        monkeypatch.setattr(branching.Branching, "search", stall)
    result = ps.place(problem, 2)
    assert result.status == "optimal"
    assert result.stress == pytest.approx(plain.stress.item(), rel=2e-4)
