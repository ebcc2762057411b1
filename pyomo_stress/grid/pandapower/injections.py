"""A net's loads, sources and shunts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import Array, Generators, Shunts
from pyomo_stress.grid.pandapower.solved import Solved
from pyomo_stress.grid.pandapower.working import Net, floats

_NO_LIMIT = 1e8  # pandapower writes 1e9 for none
_MOST_STEPS = 200  # that are listed for one shunt


def within_limits(net: Net) -> None:
    """Write into the tables what the options enforce_p_lims and enforce_q_lims make of them, as runpp does."""
    options = net.user_pf_options
    for name in ("gen", "sgen"):
        table = net[name]
        if options.get("enforce_p_lims"):
            table["p_mw"] = _clipped(table, "p_mw")
        if options.get("enforce_q_lims") and "q_capability_characteristic" in net:
            _limits_from_curves(table, net.q_capability_characteristic)
    if options.get("enforce_q_lims"):
        net.sgen["q_mvar"] = _clipped(net.sgen, "q_mvar")


def _clipped(table: pd.DataFrame, name: str) -> Array:
    return np.fmin(np.fmax(floats(table, name), floats(table, f"min_{name}")), floats(table, f"max_{name}"))


def _limits_from_curves(table: pd.DataFrame, curves: pd.DataFrame) -> None:
    for row in table.index[floats(table, "reactive_capability_curve") == 1]:
        for side in ("min", "max"):
            curve = curves.get(f"q_{side}_characteristic", {}).get(table.id_q_capability_characteristic[row])
            if callable(curve) and np.isfinite(limit := float(curve(table.p_mw[row]))):
                table.loc[row, f"{side}_q_mvar"] = limit
        table.loc[row, "reactive_capability_curve"] = False


def _power(table: pd.DataFrame) -> Array:
    phases = [""] if "p_mw" in table else ["_a", "_b", "_c"]
    total = sum(floats(table, f"p{phase}_mw") + 1j * floats(table, f"q{phase}_mvar") for phase in phases)
    return total * floats(table, "scaling")


def consumption(solved: Solved) -> tuple[Array, Array, Array]:
    """Each bus's load, each node's, and the injections at each node that do not grow with it."""
    net, motor = solved.net, solved.net.motor

    def summed(table: str, power: Any, at: str = "bus", *, by_bus: bool = False) -> Array:
        total = np.zeros(len(net.bus if by_bus else solved.live), dtype=complex)
        rows = net[table][at].to_numpy(dtype=np.intp) if by_bus else solved.nodes_of(table, at)
        np.add.at(total, rows, np.asarray(power, dtype=complex) / net.sn_mva)
        return total

    drawn = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    loads = {"motor": drawn * (1 + 1j * np.tan(np.arccos(floats(motor, "cos_phi"))))}
    loads |= {table: _power(net[table]) for table in ("load", "asymmetric_load")}
    own, load = (np.sum([summed(*each, by_bus=by_bus) for each in loads.items()], axis=0) for by_bus in (True, False))
    fixed = -summed("storage", _power(net.storage))
    for table in ("ward", "xward"):
        fixed -= summed(table, net[table].ps_mw + 1j * net[table].qs_mvar)
    dc = net.dcline
    sent = np.abs(floats(dc, "p_mw"))
    received = sent * (1 - floats(dc, "loss_percent") / 100) - floats(dc, "loss_mw")
    forward, on = floats(dc, "p_mw") > 0, dc.in_service.to_numpy(dtype=bool)
    fixed += summed("dcline", on * np.where(forward, -sent, received), "from_bus")
    fixed += summed("dcline", on * np.where(forward, received, -sent), "to_bus")
    return own, load, fixed


def generators(solved: Solved) -> Generators:
    net = solved.net

    def sources(
        table: str, node: Array, power: Any = 0, v_set: Any = np.nan, reference: Any = False, limit: str = "{}_q_mvar"
    ) -> Generators:
        rows = net[table]
        # The ends of DC lines and the sources inside equivalents hold a voltage, but are no generators that can fail.
        labels = [f"{table}:{n}" if table not in ("dcline", "xward") else "" for n in rows.get("label", [])]
        q_min, q_max = (floats(rows, limit.format(side)) for side in ("min", "max"))
        if table in ("gen", "dcline") and net._options["enforce_q_lims"]:
            q_min, q_max = q_min - net._options["delta"], q_max + net._options["delta"]
        return Generators(
            label=np.array(labels, dtype=str),
            node=node,
            power=np.full(len(rows), power, dtype=complex) / net.sn_mva,
            v_set=np.full(len(rows), v_set, dtype=float),
            q_min=np.where(np.abs(q_min) < _NO_LIMIT, q_min, -np.inf) / net.sn_mva,
            q_max=np.where(np.abs(q_max) < _NO_LIMIT, q_max, np.inf) / net.sn_mva,
            reference=np.full(len(rows), reference, dtype=bool),
        ).take(rows.in_service.to_numpy(dtype=bool))

    behind_xwards = solved.node[net._pd2ppc_lookups["aux"].get("xward", [])]
    parts = [
        sources("ext_grid", solved.nodes_of("ext_grid"), 0, net.ext_grid.vm_pu, True),
        sources("gen", solved.nodes_of("gen"), net.gen.p_mw * net.gen.scaling, net.gen.vm_pu, net.gen.slack),
        sources("xward", behind_xwards, 0, net.xward.vm_pu),
        *(sources(table, solved.nodes_of(table), _power(net[table])) for table in ("sgen", "asymmetric_sgen")),
    ]
    for end in ("from", "to"):
        node = solved.nodes_of("dcline", f"{end}_bus")
        parts.append(sources("dcline", node, 0, net.dcline[f"vm_{end}_pu"], limit=f"{{}}_q_{end}_mvar"))
    for table in ("vsc", "vsc_stacked"):
        if solved.voltage is not None and (forming := (net[table].control_mode_ac == "slack").to_numpy()).any():
            node = solved.nodes_of(table)
            converters = sources(table, node, 0, np.abs(solved.voltage[node]), True)
            parts.append(converters.take(forming[net[table].in_service.to_numpy()]))
    # pandapower lets these hold their voltage with any reactive power.
    for table, holding in holding_voltage(net).items():
        if solved.voltage is not None and holding.any():
            node = solved.nodes_of(table)
            devices = sources(table, node, 0, np.round(np.abs(solved.voltage[node]), 7), limit="")
            devices = devices.take(holding[net[table].in_service.to_numpy()])
            parts.append(replace(devices, label=np.full(len(devices), "")))
    return joined(parts)


def holding_voltage(net: Net) -> dict[str, Array]:
    """The FACTS devices that regulate their bus."""
    marks = {table: floats(net[table], "controllable") == 1 for table in ("svc", "ssc", "vsc", "vsc_stacked")}
    for table in ("vsc", "vsc_stacked"):
        marks[table] &= (net[table].control_mode_ac == "vm_pu").to_numpy()
    return marks


def shunts(solved: Solved) -> Shunts:
    net, table = solved.net, solved.net.shunt
    step = floats(table, "step")
    last = np.fmax(floats(table, "max_step"), np.ceil(step)).clip(0, _MOST_STEPS)
    # A shunt's power is what it consumes at its own rated voltage.
    per_unit = (net.bus.vn_kv.to_numpy()[table.bus.to_numpy(dtype=np.intp)] / floats(table, "vn_kv")) ** 2 / net.sn_mva
    power = floats(table, "p_mw") - 1j * floats(table, "q_mvar")
    present = power * step * per_unit
    steps = [np.arange(most + 1) for most in np.floor(last)]
    admittances = [each * power[row] * per_unit[row] for row, each in enumerate(steps)]
    for row in np.flatnonzero(floats(table, "step_dependency_table") == 1):
        listed = net.shunt_characteristic_table
        listed = listed[listed.id_characteristic == table.id_characteristic_table.iloc[row]].sort_values("step")
        steps[row] = floats(listed, "step")
        admittances[row] = np.nan_to_num(floats(listed, "p_mw") - 1j * floats(listed, "q_mvar")) * per_unit[row]
        present[row] = admittances[row][steps[row] == step[row]].sum()
    return Shunts(
        label=np.array([f"shunt:{label}" for label in table.get("label", [])], dtype=object),
        node=solved.nodes_of("shunt"),
        admittance=present,
        step=step,
        steps=np.fromiter(steps, object, len(table)),
        admittances=np.fromiter(admittances, object, len(table)),
        continuous=np.zeros(len(table), dtype=bool),
    ).take(np.array([len(each) > 1 for each in steps], dtype=bool))
