"""The load margin: a second flow for a state, at a load factor that is a variable.

It has no band. The greatest factor at which it has a solution is the nose of the state's curve.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each
from pyomo_stress.models.full_ac import flow, generators
from pyomo_stress.models.full_ac.devices import injected
from pyomo_stress.models.full_ac.limits import slack


def nose(m: Model) -> None:
    f = m.nose = pyo.Block()
    f.STATES = pyo.Set(dimen=None)
    f.factor_start = pyo.Param(f.STATES, within=pyo.Any)
    f.load_factor = pyo.Var(f.STATES, bounds=(0, None), initialize=each(lambda f, s: f.factor_start[s]))
    flow.voltages(f)
    f.state = pyo.Param(f.NODES, within=pyo.Any)
    f.growth = pyo.Param(f.NODES, within=pyo.Any, doc="the complex injection that one unit of the factor adds")
    generators.regulation(f)
    _response(f)
    flow.balances(f, _active, _reactive)


def _active(f: Model, h: Any) -> Any:
    if h in f.REFERENCES:
        return None
    return generators.generated(f.model(), h) + f.growth[h].real * (f.load_factor[f.state[h]] - 1)


def _reactive(f: Model, h: Any) -> Any:
    m = f.model()
    devices = sum(f.q[s] if s in f.RESPONDING else injected(m, s, m.q[s], f.v[h]) for s in m.sites_at[h])
    return generators.regulating_output(f, h) + devices + f.growth[h].imag * (f.load_factor[f.state[h]] - 1)


def _response(f: Model) -> None:
    """A responding device gives any q within its size, but lifts its bus above the first flow's voltage only if it
    absorbs all it can. That it supplies all it can before the bus sags needs no row: the margin gains by it.
    """
    f.RESPONDING = pyo.Set(dimen=None, doc="sites")
    f.node = pyo.Param(f.RESPONDING, within=pyo.Any)
    f.q = pyo.Var(f.RESPONDING, bounds=each(lambda f, s: f.model().q[s].bounds), initialize=0)
    f.lift = pyo.Var(f.RESPONDING, bounds=(0, 1), initialize=0)

    def size(f: Model, s: Any) -> Any:
        return f.model().size[f.model().place[s]]

    def installed(f: Model, s: Any) -> Any:
        m = f.model()
        return size(f, s) <= max(-m.q_min[s], m.q_max[s]) * (m.z[m.place[s]] if m.choosing.value else 1)

    def lowest(f: Model, s: Any) -> Any:
        m = f.model()
        return size(f, s) * -min(1, max(-m.q_min[s], 0) / max(-m.q_min[s], m.q_max[s]))

    f.installed = pyo.Constraint(f.RESPONDING, rule=each(installed))
    f.at_most = pyo.Constraint(f.RESPONDING, rule=each(lambda f, s: f.q[s] <= size(f, s)))
    f.at_least = pyo.Constraint(f.RESPONDING, rule=each(lambda f, s: f.q[s] >= lowest(f, s)))
    f.holding = pyo.Constraint(
        f.RESPONDING, rule=each(lambda f, s: f.v[f.node[s]] - f.lift[s] <= f.model().v[f.node[s]])
    )
    f.off_response = pyo.Expression(rule=lambda f: sum(f.lift[s] * (f.q[s] - lowest(f, s)) for s in f.RESPONDING))


def required_factors(m: Model) -> None:
    """The nose lies at or beyond the factor that is required of its state.

    A *kept* factor is one that the state has without the plan. It is given up only at a price.
    """
    m.REQUIRED = pyo.Set(dimen=None)
    m.required_factor = pyo.Param(m.REQUIRED, within=pyo.Any)
    slack(m, "factor_missed")
    m.far_enough = pyo.Constraint(
        m.REQUIRED, rule=each(lambda m, s: m.nose.load_factor[s] + m.factor_missed >= m.required_factor[s])
    )
    m.KEPT = pyo.Set(dimen=None)
    m.kept_factor = pyo.Param(m.KEPT, within=pyo.Any)
    m.factor_given_up = pyo.Var(bounds=lambda m: (0, None if len(m.KEPT) else 0), initialize=0)
    m.no_nearer = pyo.Constraint(
        m.KEPT, rule=each(lambda m, s: m.nose.load_factor[s] + m.factor_given_up >= m.kept_factor[s])
    )
