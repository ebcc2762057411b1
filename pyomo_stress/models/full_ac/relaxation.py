"""The second-order cone relaxation of the AC model.

An *arc* is a two-port. Its variables are those of the voltage V and the current I at its near end:

    w = |V|²,   ℓ = |I|²,   P + jQ = V conj(I),   so that   P² + Q² = w ℓ.

Every other voltage and current of the arc is a V + b I, so every squared voltage and every power is linear in these
four. The relaxation turns that one equation into ≤, and forgets that angles add up to zero around a loop.

The nodes of all flows are numbered in one row. Equipment that moves is a mixture of its positions: each position takes
a *share* of its node's w, and the shares add up to it.
"""

from math import inf, isfinite
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_stress.models.components import Model, nothing
from pyomo_stress.models.placement import devices as shared

Phasor = tuple[complex, complex]  # (a, b) stands for a V + b I


class Terminal(NamedTuple):
    """Where a branch of an arc meets a node. The current enters the branch."""

    arc: int
    voltage: Phasor
    current: Phasor


def relaxation() -> pyo.AbstractModel:
    """Minimise a weighted sum of losses, cost and the negative load factor."""
    m = pyo.AbstractModel(name="cone relaxation")
    arcs(m)
    devices(m)
    balances(m)
    ratings(m)
    counts(m)
    perspective(m)
    objective(m)
    return m


def table(index: Any, **more: Any) -> pyo.Param:
    return pyo.Param(index, within=pyo.Any, **more)


def product(m: Model, arc: int, x: Phasor, y: Phasor, part: str) -> list[Any]:
    """The terms of the "real" or "imag" part of x conj(y)."""
    a, b, c, d = *x, y[0].conjugate(), y[1].conjugate()
    factors = a * c, b * d, a * d + b * c, 1j * (a * d - b * c)
    variables = m.w[m.near[arc]], m.squared_current[arc], m.active_power[arc], m.reactive_power[arc]
    return [getattr(f, part) * v for f, v in zip(factors, variables, strict=True) if getattr(f, part)]


def entering(m: Model, terminals: Any, part: str) -> Any:
    return pyo.quicksum(term for arc, x, y in terminals for term in product(m, arc, x, y, part))


def arcs(m: Model) -> None:
    """P² + Q² ≤ w ℓ, and the far end's w."""
    m.NODES, m.SHARES, m.ARCS = pyo.Set(), pyo.Set(), pyo.Set()
    m.POINTS = pyo.Set(initialize=lambda m: sorted([*m.NODES, *m.SHARES]))
    m.w_range = table(m.NODES)
    m.w = pyo.Var(m.POINTS, bounds=lambda m, h: m.w_range[h] if h in m.NODES else (0, None))
    m.near = table(m.ARCS, doc="a node, or a share of one")
    m.squared_current = pyo.Var(m.ARCS, bounds=(0, None))
    m.active_power, m.reactive_power = pyo.Var(m.ARCS), pyo.Var(m.ARCS)
    m.cone = pyo.Constraint(
        m.ARCS,
        rule=lambda m, a: m.active_power[a] ** 2 + m.reactive_power[a] ** 2 <= m.w[m.near[a]] * m.squared_current[a],
    )
    m.LINKS, m.MIXTURES = pyo.Set(), pyo.Set()
    m.far = table(m.LINKS, doc="a node, and the terminals there of one arc, or of one for each position of a tap")
    m.mixture = table(m.MIXTURES, doc="a node, and its shares")

    def far_voltage(m: Model, link: int) -> Any:
        node, terminals = m.far[link]
        return m.w[node] == entering(m, [(arc, voltage, voltage) for arc, voltage, _ in terminals], "real")

    m.far_voltage = pyo.Constraint(m.LINKS, rule=far_voltage)
    m.mixed = pyo.Constraint(m.MIXTURES, rule=lambda m, i: m.w[m.mixture[i][0]] == sum(m.w[s] for s in m.mixture[i][1]))


def devices(m: Model) -> None:
    """The shared blocks of siting and costs. What a capacitor or reactor gives, q w, lies in McCormick's envelope.

    A search narrows ``q_low`` and ``q_high``, and the envelope with them.
    """
    shared.optional_injections(m)
    shared.siting(m)
    shared.costs(m)
    m.SHUNTS = pyo.Set(dimen=2, doc="a site with a capacitor or reactor, and its node in one flow")
    m.SHUNT_SITES = pyo.Set(initialize=lambda m: sorted({s for s, _ in m.SHUNTS}))
    m.q_low = pyo.Param(m.SHUNT_SITES, mutable=True, initialize=lambda m, s: m.q[s].lb)
    m.q_high = pyo.Param(m.SHUNT_SITES, mutable=True, initialize=lambda m, s: m.q[s].ub)
    m.given = pyo.Var(m.SHUNTS)

    def envelope(m: Model, s: int, h: int, q_side: int, w_side: int) -> Any:
        q_corner, w_corner = (m.q_low, m.q_high)[q_side][s], m.w_range[h][w_side]
        if not isfinite(w_corner):
            return pyo.Constraint.Skip
        beyond = m.given[s, h] - q_corner * m.w[h] - w_corner * m.q[s] + q_corner * w_corner
        return beyond >= 0 if q_side == w_side else beyond <= 0

    m.envelope = pyo.Constraint(m.SHUNTS, [0, 1], [0, 1], rule=envelope)


def balances(m: Model) -> None:
    """What a node sends into its branches and shunts is what is injected there. A reference takes any active power."""
    m.NOSES, m.REGULATED, m.REFERENCES = pyo.Set(), pyo.Set(), pyo.Set()
    m.factor = pyo.Var(m.NOSES, bounds=(0, None))
    m.terminals = table(m.NODES, default=nothing)
    m.shunts = table(m.NODES, default=nothing, doc="admittances, each with the node or the share that it hangs on")
    m.sites_at = table(m.NODES, default=nothing)
    m.injection = table(m.NODES)
    m.growth = table(m.NODES, default=nothing, doc="at a nose: which one, and what a unit of its load factor adds")
    m.q_gen_range = table(m.REGULATED)
    m.q_gen = pyo.Var(m.REGULATED, bounds=lambda m, h: m.q_gen_range[h])

    def surplus(m: Model, h: int, part: str) -> Any:
        total = sent(m, h, part) - getattr(m.injection[h], part)
        if m.growth[h]:
            nose, growth = m.growth[h]
            total -= getattr(growth, part) * (m.factor[nose] - 1)
        return total

    def q_balance(m: Model, h: int) -> Any:
        added = sum(m.given[s, h] if s in m.SHUNT_SITES else m.q[s] for s in m.sites_at[h])
        return _zero(surplus(m, h, "imag") - added - (m.q_gen[h] if h in m.REGULATED else 0))

    m.p_balance = pyo.Constraint(
        m.NODES, rule=lambda m, h: pyo.Constraint.Skip if h in m.REFERENCES else _zero(surplus(m, h, "real"))
    )
    m.q_balance = pyo.Constraint(m.NODES, rule=q_balance)


def _zero(total: Any) -> Any:
    return (0, total, 0)


def sent(m: Model, h: int, part: str) -> Any:
    drawn = ((getattr(y.conjugate(), part), point) for y, point in m.shunts[h])
    return entering(m, m.terminals[h], part) + sum(factor * m.w[point] for factor, point in drawn if factor)


def ratings(m: Model) -> None:
    """P² + Q² ≤ rating² at a branch's end, or rating² w where the current is what is rated."""
    m.RATED = pyo.Set()
    m.rated = table(m.RATED, doc="its node, its terminals, its rating, and whether that is of the current")

    def within_rating(m: Model, r: int) -> Any:
        node, terminals, rating, of_current = m.rated[r]
        p, q = (entering(m, terminals, part) / rating for part in ("real", "imag"))
        return p**2 + q**2 <= (m.w[node] if of_current else 1)

    m.within_rating = pyo.Constraint(m.RATED, rule=within_rating)


def counts(m: Model) -> None:
    """The number of new devices at or beyond a node of a spanning tree. A search branches on these."""
    m.GROUPS = pyo.Set()
    m.group = table(m.GROUPS, doc="its own places, and the groups next beyond it")
    m.count = pyo.Var(m.GROUPS, within=pyo.Integers)
    m.counted = pyo.Constraint(
        m.GROUPS,
        rule=lambda m, g: m.count[g] == sum(m.z[p] for p in m.group[g][0]) + sum(m.count[k] for k in m.group[g][1]),
    )


def perspective(m: Model) -> None:
    """On a feeder, an arc with no new device beyond it carries at least the reactive demand there.

    The arc is a mixture of that case and the other, in which it is ``served``. So a tenth of a device relieves it only
    a tenth of the time, whereas q ≤ q_max z alone would let it give a tenth of its capacity all the time.
    """
    m.FEEDING, m.CASES = pyo.Set(), pyo.Set(initialize=["unserved", "served"])
    m.feeds = table(m.FEEDING, doc="the least demand, the places at its far node, and the arcs that leave from there")
    m.served = pyo.Var(m.FEEDING, bounds=(0, 1))
    m.served_by = pyo.Constraint(
        m.FEEDING,
        rule=lambda m, a: m.served[a] <= sum(m.z[p] for p in m.feeds[a][1]) + sum(m.served[k] for k in m.feeds[a][2]),
    )
    m.w_if, m.current_if = (pyo.Var(m.FEEDING, m.CASES, bounds=(0, None)) for _ in range(2))
    m.active_unserved, m.reactive_unserved = pyo.Var(m.FEEDING), pyo.Var(m.FEEDING)

    def cone_if(m: Model, a: int, case: str) -> Any:
        p, q = m.active_unserved[a], m.reactive_unserved[a]
        if case == "served":
            p, q = m.active_power[a] - p, m.reactive_power[a] - q
        return p**2 + q**2 <= m.w_if[a, case] * m.current_if[a, case]

    def share_of_w(m: Model, a: int, case: str) -> Any:
        return m.w_if[a, case] <= m.w_range[m.near[a]][1] * (m.served[a] if case == "served" else 1 - m.served[a])

    m.cone_if = pyo.Constraint(m.FEEDING, m.CASES, rule=cone_if)
    m.share_of_w = pyo.Constraint(m.FEEDING, m.CASES, rule=share_of_w)
    m.w_mixed = pyo.Constraint(m.FEEDING, rule=lambda m, a: m.w[m.near[a]] == sum(m.w_if[a, case] for case in m.CASES))
    m.current_mixed = pyo.Constraint(
        m.FEEDING, rule=lambda m, a: m.squared_current[a] == sum(m.current_if[a, case] for case in m.CASES)
    )
    m.demand = pyo.Constraint(m.FEEDING, rule=lambda m, a: m.reactive_unserved[a] >= m.feeds[a][0] * (1 - m.served[a]))
    m.implied = pyo.BuildAction(m.FEEDING, rule=lambda m, a: m.cone[a].deactivate())


def objective(m: Model) -> None:
    """The losses are all that the nodes send. The load factor is that of the worst nose."""
    m.loss_weight = table(m.NODES, default=0)
    m.cost_weight = pyo.Param(within=pyo.Any)
    m.load_factor = pyo.Var(bounds=lambda m: (0, None if len(m.NOSES) else 0))
    m.worst_nose = pyo.Constraint(m.NOSES, rule=lambda m, n: m.load_factor <= m.factor[n])

    def goal(m: Model) -> Any:
        losses = pyo.quicksum(m.loss_weight[h] * sent(m, h, "real") for h in m.NODES if m.loss_weight[h])
        return losses + m.cost_weight.value * m.cost - m.load_factor

    m.objective = pyo.Objective(rule=goal)
    m.cutoff = pyo.Param(mutable=True, initialize=inf)
    m.good_enough = pyo.Constraint(rule=lambda m: m.objective.expr <= m.cutoff)
