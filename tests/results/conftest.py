from functools import cache

import numpy as np
import pytest
import xarray as xr

import pyomo_stress as ps


def _problem(**more):
    return ps.Problem("case9", band=0.05, **more)


def _joined():
    """Plans along a dimension of the user's own, which are shown as a study is."""
    plans = [ps.solve(_problem(capacity_mvar=size)) for size in (5, 20)]
    return xr.concat(plans, xr.DataArray(["small", "large"], dims="size"))


_MAKERS = {
    "plan": lambda: ps.solve(_problem()),
    "insecure plan": lambda: ps.solve(ps.Problem("case30", band=0.01)),
    "states": lambda: ps.solve(ps.Problem("case9", band=0.1, scenarios=[0.3, 1.2], contingencies=["4-5", "gen:1"])),
    "comparison": lambda: ps.compare(_problem(), ["linear", "nonconvex"]),
    "no plan": lambda: ps.compare(ps.Problem("case9", band=0.001, capacity_mvar=0), ["linear"]),
    "frontier": lambda: ps.frontier(ps.Problem("case9", band=0.03), [0, 2, 3]),
    "gamma_sweep": lambda: ps.place(_problem(), method="reweighted", gamma=[0, 1e-4, 1e-1]),
    "margin": lambda: ps.margin("case9", _result("plan")),
    "assessment": lambda: ps.assess(_problem()),
    "control": lambda: ps.simulate(_problem(), plant="linear", steps=40, jump=0.2),
    "joined": _joined,
}


@cache
def _result(name):
    return _MAKERS[name]()


@pytest.fixture(scope="session")
def made():
    """A small real result of each kind, by name."""
    return lambda name: _result(name).copy(deep=True)


@pytest.fixture(params=_MAKERS)
def any_result(request, made):
    return made(request.param)


@pytest.fixture
def hostile(made):
    """A plan in which every name that a user controls is markup of some sort."""
    plan, name = made("states"), '<script>alert(1)</script> $\\nope$ \x1b[31m[red]"'
    names = np.full(plan.sizes["bus"], name, dtype=object)
    plan = plan.assign(bus_name=("bus", names), message=name).assign_attrs(case="$\\nope$<b>", notes=name, band=name)
    return plan.assign_coords(scenario=[f"$\\no{number}$<i>" for number in range(plan.sizes["scenario"])])
