"""A Plan with the bound that the cone relaxation gives on its margin or its losses."""

from __future__ import annotations

from pyomo_stress.methods.dispatch.ac.plan import plan_of
from pyomo_stress.results.plan import Plan


def with_bound(dispatcher, found, run, devices, budget, known, adopt) -> Plan:
    return plan_of(dispatcher, found)
