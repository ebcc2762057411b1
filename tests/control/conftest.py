from dataclasses import replace

import numpy as np
import pytest

import pyomo_stress as ps


@pytest.fixture(scope="session")
def paper():
    return ps.Problem("case30", network="lossless", band=0.05, candidates=[3, 12, 18, 28, 29, 30])


@pytest.fixture(scope="session")
def awkward():
    """case14 with an unsymmetric Q_crit, and its bus 7, a star point, as a node that is no bus."""
    grid = ps.load_grid("case14")
    hidden = replace(grid, buses=grid.buses.take(np.flatnonzero(grid.buses.label != 7)), source=None)
    return ps.Problem(hidden, band=0.1, capacity_mvar=40, candidates=[4, 9, 14])
