"""Random grids, and answers by brute force that share no code with the package's models and solvers."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import pyomo_stress as ps

ROOT = Path(__file__).parent.parent


def reference(name):
    return list(pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv", comment="#", dtype=str).itertuples(index=False))


def random_grid(seed, size=9, negative_reactance=False):
    """A meshed grid with two sources and loads of both signs. Its bus labels are not consecutive."""
    rng = np.random.default_rng(seed)
    label = 10 + 3 * np.arange(size)
    bus = np.zeros((size, 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[:, 9], bus[:, 11], bus[:, 12] = label, 1, 1, 110, 1.1, 0.9
    bus[:2, 1] = 3, 2
    bus[2:, 2], bus[2:, 3] = rng.uniform(0, 15, size - 2), rng.uniform(-8, 16, size - 2)
    gen = np.zeros((2, 10))
    gen[:, 0], gen[1, 1], gen[:, 3], gen[:, 4], gen[:, 5], gen[:, 7] = label[:2], 20, 200, -200, (1.02, 1.0), 1
    ends = [(rng.integers(max(0, k - 3), k), k) for k in range(1, size)]
    ends += [tuple(rng.choice(size, 2, replace=False)) for _ in range(size // 3)]
    x = rng.uniform(0.05, 0.25, len(ends))
    if negative_reactance:  # a series capacitor: a new bus that splits a branch
        bus = np.vstack([bus, bus[-1]])
        bus[-1, [0, 2, 3]] = 999, 0, 0
        label, (near, far) = np.append(label, 999), ends[size - 3]
        ends[size - 3] = (near, size)
        ends, x = [*ends, (size, far)], np.append(x, -0.4 * x[size - 3])
    branch = np.zeros((len(ends), 11))
    branch[:, :2], branch[:, 2], branch[:, 3], branch[:, 10] = label[np.array(ends)], 0.15 * np.abs(x), x, 1
    return ps.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


def varied_problem(seed, size=9, **more):
    """Negative reactances, uneven and one-sided capacities, existing devices, both objectives and tight bands."""
    rng, grid = np.random.default_rng(seed), random_grid(seed, size, negative_reactance=seed % 3 == 0)
    buses = grid.buses.label[2:]
    scale = rng.choice([5, 15, 200])
    table = pd.DataFrame({"bus": buses, "existing": rng.random(len(buses)) < 0.1})
    table["q_min_mvar"] = -scale * rng.random(len(buses)) * (rng.random(len(buses)) < 0.7)
    table["q_max_mvar"] = scale * rng.random(len(buses)) * (rng.random(len(buses)) < 0.8)
    band = [(0.9, 1.1), (0.96, 1.03), (0.97, 1.005)][rng.integers(3)]
    return ps.Problem(grid, band=band, candidates=table, objective=rng.choice(["stress", "excess"]).item(), **more)


def dense(problem):
    """For each state: x with no device, its change per p.u. at each site, the band in x, and the floors allowed."""
    for state in problem.states:
        inverse = -np.linalg.inv(state.model.q_crit.toarray())
        row = state.bus_row[problem.sites.bus]
        low, high = (4 * (limit / state.model.v_open - 1) for limit in state.limits())
        floor = np.abs(np.clip(0, low, high)) * (problem.objective == "excess")
        yield inverse @ state.model.q_load, inverse[:, row] * (row >= 0), low, high, floor


def level_with(problem, chosen):
    """The least level with devices at these sites, by the paper's dense LP. Infinite if the band cannot be held."""
    sites, worst = problem.sites, 0.0
    bounds = [(sites.q_min[s], sites.q_max[s]) if s in chosen else (0, 0) for s in range(len(sites))]
    for x, effect, low, high, floor in dense(problem):
        one, none = np.ones((len(x), 1)), np.zeros((len(x), 1))
        matrix = np.block([[effect, -one], [-effect, -one], [effect, none], [-effect, none]])
        limits = np.concatenate([floor - x, floor + x, high - x, x - low])
        found = linprog([0] * len(sites) + [1], matrix, limits, bounds=[*bounds, (0, None)])
        worst = max(worst, found.fun if found.success else np.inf)
    return worst


def best_level(problem, devices):
    new, old = np.flatnonzero(~problem.sites.existing), np.flatnonzero(problem.sites.existing)
    forced = ((problem.sites.q_min > 0) | (problem.sites.q_max < 0)).any()
    counts = range(devices + 1) if forced else [min(devices, len(new))]
    return min(level_with(problem, {*some, *old}) for count in counts for some in combinations(new, count))


def bank_plans(problem):
    """(devices, cost, level) of every way to size the banks, each state at its best setting within those sizes."""
    sites = problem.sites
    steps = [
        range(round(low / step), round(high / step) + 1)
        for low, high, step in zip(sites.q_min, sites.q_max, sites.step, strict=True)
    ]
    q = np.array(list(product(*steps))) * sites.step
    levels = []
    for x_open, effect, low, high, _ in dense(problem):
        x = x_open + q @ effect.T
        levels.append(np.where(((x >= low) & (x <= high)).all(axis=1), np.abs(x).max(axis=1), np.inf))
    for size in np.unique(np.abs(q), axis=0):
        within = (np.abs(q) <= size + 1e-12).all(axis=1)
        cost = sites.fixed_cost @ (size > 0) + sites.unit_cost @ size
        yield int(((size > 0) & ~sites.existing).sum()), cost, max(level[within].min() for level in levels)
