"""A small case to vary, and the voltages of a grid by bus."""

import numpy as np
import pandas as pd

from pyomo_stress.grid.loading import load_grid
from pyomo_stress.physics.acflow import solve_flow

FOUR_BUS = """function mpc = four_bus
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1  3  0   0   0  0  1  1  0  110  1  1.1  0.9;
    2  2  20  5   0  0  1  1  0  110  1  1.1  0.9;
    3  1  60  25  0  5  1  1  0  110  1  1.1  0.9;
    4  1  40  15  0  0  1  1  0  110  1  1.1  0.9;
];
mpc.gen = [
    1  0   0  90  -90  1.03  100  1  200  0;
    2  50  0  40  -40  1.01  100  1  100  0;
];
mpc.branch = [
    1  2  0.01  0.08  0.02  0  0  0  0     0  1;
    1  3  0.02  0.12  0.03  0  0  0  0     0  1;
    2  4  0.01  0.10  0.02  0  0  0  0     0  1;
    3  4  0.00  0.09  0.04  0  0  0  0.98  2  1;
];
"""


def four_bus_tables():
    case = {"baseMVA": 100.0}
    for name in ("bus", "gen", "branch"):
        rows = FOUR_BUS.split(f"mpc.{name} = [")[1].split("]")[0].strip().rstrip(";").split(";")
        case[name] = np.array([row.split() for row in rows], dtype=float)
    return case


def load_text(folder, text, name="case.m", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return load_grid(path)


def voltages(grid):
    return pd.Series(np.abs(solve_flow(grid).voltage)[grid.buses.node], grid.buses.label)


def runpp_voltages(net):
    """pandapower's own answer, on a copy."""
    import copy

    import pandapower

    from pyomo_stress.grid.pandapower.working import quietly

    with quietly():
        net = copy.deepcopy(net)
        pandapower.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9, max_iteration=50)
    return net.res_bus.vm_pu.dropna()


def assert_same_voltages(ours, theirs, tolerance=1e-6):
    assert sorted(ours.index) == sorted(theirs.index)
    assert (ours - theirs).abs().max() < tolerance
