"""The problem on the full AC equations, an NLP. With sites to choose or banks to switch it is a MINLP."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model
from pyomo_stress.models.full_ac import controls, flow, generators, limits, nose, objectives
from pyomo_stress.models.full_ac.devices import devices, injected
from pyomo_stress.models.placement import devices as shared

# All that an objective can be made of, each written so that less is better.
TERMS: dict[str, Callable[[Model], Any]] = {
    "stress": lambda m: m.stress,
    "excess": lambda m: m.excess,
    "margin": lambda m: -m.load_factor,
    "losses": lambda m: m.losses,
    "cost": lambda m: m.cost,
    "devices": lambda m: m.new_devices,
    "mvar": lambda m: shared.total_magnitude(m) + sum(m.size[p] for p in m.RESPONDING),
    "movement": lambda m: m.movement,
    "off_rule": lambda m: m.off_rule + m.nose.off_rule + m.nose.off_response,
    "factor_given_up": lambda m: m.factor_given_up,
    "violation": lambda m: m.violation,
    "total_violation": lambda m: sum(m.outside.values()),
    "missed": lambda m: m.overload + m.q_missed + m.factor_missed + m.stress_missed,
}


class _AcModel(pyo.AbstractModel):
    def create_instance(self, filename: Any = None, data: Any = None, **more: Any) -> Model:
        """``models.data`` makes this model's share only when it is asked for."""
        given = filename if data is None else data
        if isinstance(given, dict) and hasattr(given.get(None), "for_ac"):
            given = {None: given[None].for_ac()}
        return super().create_instance(data=given, **more)


def ac() -> pyo.AbstractModel:
    """Optimise the Problem's objective subject to the AC flow of every state, the band and the capacities.

    The objective is Σ weight · term. ``models.data`` sets ``term_weight`` to 1 for the Problem's objective, and to a
    penalty for the generator rule. The margin is maximised, and the others are minimised.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_stress as ps
        >>> instance = ps.models.ac().create_instance(ps.models.data(ps.Problem("case9", objective="losses")))
        >>> pyo.check_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(instance))
        True
    """
    m = _AcModel(name="ac")
    _constraints(m)
    _objective(m)
    return m


def ac_with_ties() -> pyo.AbstractModel:
    """As ``ac``, with the terms that tell equally good plans apart: the MVAr, and how far the controls move."""
    m = pyo.AbstractModel(name="ac")
    _constraints(m)
    shared.magnitudes(m)
    controls.movement(m)
    _objective(m)
    return m


def _constraints(m: Model) -> None:
    m.elastic = pyo.Param(within=pyo.Any, doc="whether ratings and required figures may be missed")
    controls.settings(m)
    flow.voltages(m)
    generators.active_power(m)
    generators.regulation(m)
    devices(m)
    flow.balances(m, generators.generated, _reactive)
    limits.band(m)
    limits.reactive_limits(m)
    limits.ratings(m)
    nose.nose(m)
    nose.required_factors(m)
    objectives.open_circuit(m)
    objectives.stress(m)
    objectives.excess(m)
    objectives.margin(m)
    objectives.losses(m)


def _reactive(m: Model, h: Any) -> Any:
    return generators.regulating_output(m, h) + sum(injected(m, s, m.q[s], m.v[h]) for s in m.sites_at[h])


def _objective(m: Model) -> None:
    m.TERMS = pyo.Set()
    m.term_weight = pyo.Param(m.TERMS, mutable=True)
    m.sense = pyo.Param(within=pyo.Any)
    m.term = pyo.Expression(m.TERMS, rule=lambda m, name: TERMS[name](m))
    m.objective = pyo.Objective(
        rule=lambda m: int(m.sense.value) * sum(m.term_weight[name] * m.term[name] for name in m.TERMS),
        sense=lambda m: m.sense.value,
    )
