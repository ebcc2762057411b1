"""A net's branches. pandapower itself works out their admittances, so that its own flow and ours agree."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_stress.grid.assembly import joined
from pyomo_stress.grid.model import Array, Branches
from pyomo_stress.grid.pandapower.solved import Solved, branch_labels, two_ports
from pyomo_stress.grid.pandapower.taps import with_tap_changers
from pyomo_stress.grid.pandapower.working import Net, floats, names

_UNRATED = 99_999  # what pandapower's converters write, in kA or MVA, for a branch without a rating
# For each table and winding, what its two ends are called. The star point has no name.
_ENDS = {
    "line": [("from", "to")],
    "impedance": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", ""), ("", "mv"), ("", "lv")],
    "switch": [("bus", "element")],
}


def branches(solved: Solved) -> Branches:
    from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, T_BUS

    net, rows = solved.net, solved.net._ppc["branch"]
    labels, on = branch_labels(net), rows[:, BR_STATUS] != 0
    labels[np.char.startswith(labels, "xward:")] = ""  # part of an equivalent, not equipment
    ends = rows[:, [F_BUS, T_BUS]].T.astype(np.intp)
    whole = with_tap_changers(Branches(labels, ends[0], ends[1], *two_ports(rows), **_nameplates(net, ends)), net)
    parts = _by_circuit(whole.take(on), _circuits(net)[on])
    if solved.voltage is not None and net.tcsc.in_service.any():
        parts.append(_series_capacitors(solved))
    return joined(parts)


def _nameplates(net: Net, ends: Array) -> dict[str, Array]:
    """Each row's name, buses and ratings."""
    from pandapower.pypower.idx_bus import BASE_KV

    count, kv = ends.shape[1], net._ppc["bus"][ends, BASE_KV]
    name, buses = np.full(count, "", dtype=object), np.full((2, count), "", dtype=object)
    rating, by_current = np.full((2, count), np.inf), np.ones(count, dtype=bool)
    for kind, (start, _) in net._pd2ppc_lookups["branch"].items():
        table = net[kind][net._impedance_bb_switches] if kind == "switch" else net[kind]
        for winding, sides in enumerate(_ENDS.get(kind, [])):
            rows = start + winding * len(table) + np.arange(len(table))
            name[rows] = names(table)
            by_current[rows] = not kind.startswith("trafo") or net._options["trafo_loading"] == "current"
            for end, side in enumerate(sides):
                if side:
                    buses[end, rows] = _bus_labels(net, table[side if kind == "switch" else f"{side}_bus"])
                    rating[end, rows] = _rating(kind, table, side, kv[end, rows], by_current[rows]) / net.sn_mva
    return {
        "name": name,
        "from_bus": buses[0],
        "to_bus": buses[1],
        "rating_from": rating[0],
        "rating_to": rating[1],
        "rates_current": by_current,
    }


def _bus_labels(net: Net, positions: pd.Series) -> Array:
    return net.bus.label.to_numpy()[positions.to_numpy(dtype=np.intp)].astype(str).astype(object)


def _rating(kind: str, table: pd.DataFrame, side: str, kv: Array, by_current: Array) -> Array:
    """In MVA at the bus's nominal voltage, for all of a branch's circuits."""
    if kind == "impedance":
        return np.full(len(table), np.inf)
    if kind.startswith("trafo"):
        rated = floats(table, "sn_mva" if kind == "trafo" else f"sn_{side}_mva")
        mva = rated * np.where(by_current, kv / floats(table, f"vn_{side}_kv"), 1)
    else:
        rated = floats(table, "max_i_ka" if kind == "line" else "in_ka")
        mva = rated * np.sqrt(3) * kv
    for factor in (floats(table, "df"), floats(table, "parallel"), floats(table, "max_loading_percent") / 100):
        mva *= np.where(factor > 0, factor, 1)
    return np.where((rated > 0) & (rated < _UNRATED), mva, np.inf)


def _series_capacitors(solved: Solved) -> Branches:
    net, table = solved.net, solved.net.tcsc
    y = net.bus.vn_kv.to_numpy()[table.from_bus] ** 2 / net.sn_mva / (1j * floats(net.res_tcsc, "x_ohm"))
    series = Branches(
        np.array([f"tcsc:{label}" for label in table.label]),
        *(solved.nodes_of("tcsc", "from_bus"), solved.nodes_of("tcsc", "to_bus"), y, -y, -y, y),
        name=names(table),
        from_bus=_bus_labels(net, table.from_bus),
        to_bus=_bus_labels(net, table.to_bus),
    )
    return series.take(table.in_service.to_numpy() & np.isfinite(y))


def _circuits(net: Net) -> Array:
    circuits = np.ones(len(net._ppc["branch"]))
    for table, (start, end) in net._pd2ppc_lookups["branch"].items():
        if table in ("line", "trafo"):
            circuits[start:end] = floats(net[table], "parallel")
    return np.maximum(circuits, 1)


def _by_circuit(whole: Branches, circuits: Array) -> list[Branches]:
    """One circuit of each branch, which an outage takes, and the others, which have no label and so stay in."""
    if not (several := circuits > 1).any():
        return [whole]

    def part(share: Array, **labels: Array) -> Branches:
        shared = ("y_ff", "y_ft", "y_tf", "y_tt", "rating_from", "rating_to")
        return replace(whole, **{name: getattr(whole, name) * share for name in shared}, **labels)

    spare = part(1 - 1 / circuits, label=np.full(len(whole), ""), circuit_of=whole.label.astype(object))
    return [part(1 / circuits), spare.take(several)]
