import itertools

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.methods.placement.exact.master import Master
from pyomo_stress.methods.placement.exact.relaxation import Relaxation
from pyomo_stress.methods.placement.exact.swaps import by_swaps
from pyomo_stress.methods.placement.slack import COVERED, spendable
from pyomo_stress.solvers.run import Run

RUN = Run.start("MILP", None, None, 1e-4, None)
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


def decided(master, shares, level):
    start = np.zeros(SITES, dtype=bool)
    while (z := master.propose(shares, level, start, RUN)) is not None and not master.is_cover(z):
        pass
    return z


def assert_covers(chosen, shares, prices, allowance):
    assert prices @ chosen <= allowance
    assert (shares @ chosen >= COVERED).all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"presolve._NEGLIGIBLE": 0.3, "presolve._BY_CHANCE": 0},
        {"branching._MANY_SITES": 0},
        {"branching._TIGHTEN_AFTER": (0, 0.01)},
    ],
    ids=["as it is", "few and thin cuts", "dominated sites dropped", "tightened at once"],
)
@pytest.mark.parametrize("seed", range(10))
def test_the_master_equals_enumeration_as_cuts_come_and_the_level_falls(seed, changes, monkeypatch):
    for name, value in (changes | {"master.by_swaps": lambda *_: None, "master._PAUSE": 3}).items():
        monkeypatch.setattr(f"pyomo_stress.methods.placement.exact.{name}", value)
    supply, prices, allowance, best = random_cover(seed)
    master = Master(prices, allowance)
    for cuts, need in ((3, 0.9 * best), (7, 0.9 * best), (7, best)):
        shares = shares_at(supply[:cuts], need)
        assert_covers(decided(master, shares, -need), shares, prices, allowance)
    assert decided(master, shares_at(supply, 1.0001 * best), -1.0001 * best) is None


def test_the_master_decides_even_if_its_solver_always_fails(monkeypatch):
    monkeypatch.setattr(Relaxation, "value", lambda *_: np.nan)
    monkeypatch.setattr("pyomo_stress.methods.placement.exact.master.by_swaps", lambda *_: None)
    supply, prices, allowance, best = random_cover(0)
    assert_covers(decided(Master(prices, allowance), shares := shares_at(supply, best), 0), shares, prices, allowance)
    assert decided(Master(prices, allowance), shares_at(supply, 1.0001 * best), 0) is None


@pytest.mark.parametrize("seed", range(12))
def test_tightened_cuts_keep_every_cover(seed):
    supply, prices, allowance, best = random_cover(seed)
    shares = shares_at(supply, 0.8 * best)
    tight = Relaxation(shares, prices / allowance, [], RUN).tightened(np.ones(SITES), RUN)
    affordable = EVERY_CHOICE[EVERY_CHOICE @ prices <= allowance]
    assert tight.sum() < shares.sum()
    np.testing.assert_array_equal(*((affordable @ cuts.T >= COVERED).all(axis=1) for cuts in (shares, tight)))


@pytest.mark.parametrize("seed", range(16))
def test_swaps_find_a_cover_that_only_just_exists_and_invent_none(seed):
    supply, prices, allowance, best = random_cover(seed)
    start, shares, parts = np.ones(SITES, dtype=bool), shares_at(supply, 0.97 * best), prices / spendable(allowance)
    assert_covers(by_swaps(shares, parts, start, 300, RUN), shares, prices, allowance)
    assert by_swaps(shares_at(supply, 1.001 * best), parts, start, 50, RUN) is None


def test_many_small_devices_are_proven_without_swaps(monkeypatch):
    problem = ps.Problem("case_ACTIVSg200")
    plain = ps.place(problem, 2, "milp")
    monkeypatch.setattr("pyomo_stress.methods.placement.exact.master.by_swaps", lambda *_: None)
    result = ps.place(problem, 2)
    assert result.status == "optimal"
    assert result.stress == pytest.approx(plain.stress.item(), rel=2e-4)
