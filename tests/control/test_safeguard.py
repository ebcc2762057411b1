"""The safeguard stops cycling, and leaves other runs as they were."""

import importlib

import numpy as np
import pandas as pd
import pytest

import pyomo_stress as ps
from tests.planning import ROOT

RESTLESS_LOAD = pd.DataFrame({"step": range(0, 300, 7), "bus": 30, "factor": 1 + np.arange(43) % 3 / 2})


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "studies")
    return importlib.import_module("controller_cycling")


def test_tight_random_problems_come_to_rest(study):
    cycling_unguarded = [3, 74, 123, 244, 451]
    assert all(ending.cycles for ending in study.endings(cycling_unguarded, 600, guarded=False))
    for ending in study.endings([*cycling_unguarded, 0, 1, 2, 4, 5, 6, 12, 15, 16, 17], 1200):
        assert not ending.cycles, ending
        assert ending.seed not in cycling_unguarded or (ending.guarded and ending.outside < 1e-4), ending


@pytest.mark.parametrize(
    ("settings", "released"),
    [
        ({"steps": 12}, [8.87823975, 1.884391007, 0.030793696]),
        ({"steps": 60, "jump": 0.4, "jump_at": 55}, [8.253806641, 2.119790474, 0.035231838]),
        ({"steps": 60, "algorithm": "dual-ascent"}, [2.351419644, 1.9, 0.032952234]),
        (
            {"steps": 300, "plant": "linear", "noise_mvar": 0.5, "loss": 0.3, "delay": 2},
            [8.582688462, 2.041774095, 0.019813844],
        ),
        ({"steps": 300, "plant": "linear", "profile": RESTLESS_LOAD}, [9.102222938, 1.899999908, 0.019813844]),
    ],
)
def test_trajectories_are_those_of_the_first_release(paper, settings, released):
    """Each run ends while it is still moving."""
    last = ps.simulate(paper, record_every=1000, **settings).isel(step=-1)
    np.testing.assert_allclose([*last.q_mvar.sel(bus=[18, 30]), last.stress], released, atol=1e-7, rtol=0)
