"""Generators: their active power, and the rule by which they hold a voltage until they reach a reactive limit."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each, nothing

_FURTHEST = 1.0  # p.u. from the set point


def active_power(m: Model) -> None:
    """p_gen is fixed, but for one generator at each reference node. A user may free the others."""
    m.GENERATORS = pyo.Set(dimen=None)
    m.p_set = pyo.Param(m.GENERATORS, within=pyo.Any)
    m.generators_at = pyo.Param(m.NODES, within=pyo.Any, default=nothing)
    m.p_gen = pyo.Var(m.GENERATORS, initialize=each(lambda m, g: m.p_set[g]))
    m.DISPATCHED = pyo.Set(dimen=None)
    m.dispatch = pyo.BuildAction(m.DISPATCHED, rule=each(lambda m, g: m.p_gen[g].fix()))


def generated(m: Model, h: Any) -> Any:
    return sum(m.p_gen[g] for g in m.generators_at[h])


def regulation(f: Model) -> None:
    """V = set point − sag + swell at a regulated node, whose sources give q_gen together.

    A sag is allowed only at q_max and a swell only at q_min, so sag (q_max − q_gen) and swell (q_gen − q_min) must be
    zero. Neither can be negative, and their sum, ``off_rule``, is a penalty in the objective.
    """
    f.REGULATED = pyo.Set(dimen=None)
    f.q_gen_range = pyo.Param(f.REGULATED, within=pyo.Any)
    f.q_gen_start = pyo.Param(f.REGULATED, within=pyo.Any)
    f.q_gen = pyo.Var(
        f.REGULATED, bounds=each(lambda f, h: f.q_gen_range[h]), initialize=each(lambda f, h: f.q_gen_start[h])
    )
    f.v_set = pyo.Param(f.REGULATED, within=pyo.Any)
    f.set_by = pyo.Param(f.REGULATED, within=pyo.Any, default=nothing, doc="the index in `setting`, if it is a control")
    f.SAGGING = pyo.Set(dimen=None, doc="the nodes whose sources can run into q_max")
    f.SWELLING = pyo.Set(dimen=None, doc="and into q_min")
    f.sag = pyo.Var(f.SAGGING, bounds=(0, _FURTHEST), initialize=each(lambda f, h: max(-_rise(f, h), 0)))
    f.swell = pyo.Var(f.SWELLING, bounds=(0, _FURTHEST), initialize=each(lambda f, h: max(_rise(f, h), 0)))
    f.regulation = pyo.Constraint(f.REGULATED, rule=each(_regulation))
    f.off_rule = pyo.Expression(
        rule=lambda f: (
            sum(f.sag[h] * (f.q_gen_range[h][1] - f.q_gen[h]) for h in f.SAGGING)
            + sum(f.swell[h] * (f.q_gen[h] - f.q_gen_range[h][0]) for h in f.SWELLING)
        )
    )


def _rise(f: Model, h: Any) -> float:
    return min(max(abs(f.start[h]) - f.v_set[h], -_FURTHEST), _FURTHEST)


def _regulation(f: Model, h: Any) -> Any:
    set_point = f.v_set[h] if f.set_by[h] == () else f.model().setting[f.set_by[h]]
    off = (f.swell[h] if h in f.SWELLING else 0) - (f.sag[h] if h in f.SAGGING else 0)
    if isinstance(held := set_point + off, float):
        f.v[h].fix(held, skip_validation=True)  # which spares a row and a column
        return pyo.Constraint.Skip
    return f.v[h] == held


def regulating_output(f: Model, h: Any) -> Any:
    return f.q_gen[h] if h in f.REGULATED else 0
