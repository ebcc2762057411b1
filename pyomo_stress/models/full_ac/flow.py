"""One AC flow in polar voltages: its variables, the power that the network takes, and the balances.

A function that takes ``f`` works on any flow: the model itself, which holds every state at its own load, or its block
``nose``, which holds some of them at a higher one.
"""

from cmath import phase
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, each, nothing

Wave = Callable[[Any], Any]  # the cosine for active power, the sine for reactive
Rule = Callable[[Model, Any], Any]


class Tap(NamedTuple):
    setting: Any  # the index of its position in ``setting``
    present: float
    gain: float
    at_near_end: bool


class End(NamedTuple):
    """One end of a branch. The current that enters there is y_own V_near + y_mutual V_far."""

    near: Any
    far: Any
    y_own: complex
    y_mutual: complex
    tap: Tap | None


class Shunt(NamedTuple):
    setting: Any  # the index of its susceptance in ``setting``
    present: float
    slope: complex  # of its admittance, by the susceptance


def voltages(f: Model) -> None:
    """V and θ at every node, and the network between them."""
    f.NODES = pyo.Set(dimen=None, doc="the buses, and internal nodes such as a transformer's star point")
    f.ybus = pyo.Param(f.NODES, within=pyo.Any, doc="a node's row, as {node: admittance}, without the taps that move")
    f.tapped_ends = pyo.Param(f.NODES, within=pyo.Any, default=nothing)
    f.switched_shunts = pyo.Param(f.NODES, within=pyo.Any, default=nothing)
    f.start = pyo.Param(f.NODES, within=pyo.Any, doc="a complex first guess")
    f.v_range = pyo.Param(f.NODES, within=pyo.Any)
    f.v = pyo.Var(f.NODES, bounds=each(lambda f, h: f.v_range[h]), initialize=each(_first_magnitude))
    f.theta = pyo.Var(f.NODES, initialize=each(lambda f, h: phase(f.start[h])))
    f.REFERENCES = pyo.Set(dimen=None)
    f.reference_angle = pyo.BuildAction(f.REFERENCES, rule=each(lambda f, h: f.theta[h].fix()))


def _first_magnitude(f: Model, h: Any) -> float:
    return min(max(abs(f.start[h]), f.v_range[h][0]), f.v_range[h][1])


def power(near: Any, far: Any, y: complex, angle: Any, wave: Wave) -> Any:
    """With y = |y| exp(jφ): P = V_h V_k |y| cos(θ_hk − φ), and Q is the same with the sine.

    Multiplied out, these are V_h V_k (G cos θ_hk + B sin θ_hk) and V_h V_k (G sin θ_hk − B cos θ_hk).
    """
    return abs(y) * wave(angle - phase(y)) * near * far


def power_at_end(f: Model, end: End, wave: Wave, voltage: Any, own: Any) -> Any:
    """What enters a branch at one end. A tap divides the voltage on its side by its ratio."""
    near, far = voltage[end.near], voltage[end.far]
    if (tap := end.tap) is not None:
        ratio = 1 + tap.gain * (f.model().setting[tap.setting] - tap.present)
        own, near, far = (own / ratio, near / ratio, far) if tap.at_near_end else (own, near, far / ratio)
    angle = f.theta[end.near] - f.theta[end.far]
    return power(own, near, end.y_own, 0, wave) + power(own, far, end.y_mutual, angle, wave)


def sent(f: Model, h: Any, wave: Wave, voltage: Any, own: Any) -> Any:
    """The power that node h sends into the network. ``own`` is its voltage, or 1 for that power divided by it."""
    theta, here = f.theta, f.theta[h]
    terms = [power(own, voltage[k], y, 0 if k == h else here - theta[k], wave) for k, y in f.ybus[h].items()]
    terms += [power_at_end(f, end, wave, voltage, own) for end in f.tapped_ends[h]]
    for shunt in f.switched_shunts[h]:
        terms.append((f.model().setting[shunt.setting] - shunt.present) * power(own, voltage[h], shunt.slope, 0, wave))
    return sum(terms)


def balances(f: Model, active: Rule, reactive: Rule) -> None:
    """What a node sends is what its loads and its fixed sources inject, and what the two rules add.

    Where ``active`` gives None, the node takes up any active power.
    """
    f.injection = pyo.Param(f.NODES, within=pyo.Any, doc="complex, of all that is no variable")

    def p_balance(f: Model, h: Any) -> Any:
        if (added := active(f, h)) is None:
            return pyo.Constraint.Skip
        return sent(f, h, pyo.cos, f.v, f.v[h]) - added == f.injection[h].real

    def q_balance(f: Model, h: Any) -> Any:
        return sent(f, h, pyo.sin, f.v, f.v[h]) - reactive(f, h) == f.injection[h].imag

    f.p_balance = pyo.Constraint(f.NODES, rule=each(p_balance))
    f.q_balance = pyo.Constraint(f.NODES, rule=each(q_balance))
