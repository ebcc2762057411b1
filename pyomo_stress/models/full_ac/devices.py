"""The devices in the AC model: the shared blocks of siting, banks and costs, and what a device injects."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each, nothing
from pyomo_stress.models.placement import devices as shared


def devices(m: Model) -> None:
    """Where sites are ``choosing``, z says which get a device. Otherwise every candidate has one."""
    m.choosing = pyo.Param(within=pyo.Any)
    m.RESPONDING = pyo.Set(dimen=None, doc="the places whose device holds its bus's voltage as the load grows")
    shared.optional_injections(m, lambda m, h: m.choosing.value)
    shared.banks(m)
    m.CHOICES = pyo.Set(dimen=None, initialize=lambda m: list(m.SITES) if m.choosing.value else [])
    shared.siting(m, m.CHOICES)
    shared.costs(m, lambda m, p: p in m.RESPONDING or (m.choosing.value and m.unit_cost[p]))
    m.is_shunt = pyo.Param(m.PLACES, within=pyo.Any)
    m.sites_at = pyo.Param(m.NODES, within=pyo.Any, default=nothing)
    m.idle_at_first = pyo.BuildAction(m.SITES, rule=each(_start_idle))


def _start_idle(m: Model, s: Any) -> None:
    m.q[s].value = min(max(0, m.q[s].lb), m.q[s].ub)


def injected(m: Model, s: Any, q: Any, v: Any) -> Any:
    """A STATCOM gives q, and a capacitor or reactor q V²."""
    return q * v**2 if m.is_shunt[m.place[s]] else q
