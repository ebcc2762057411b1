"""A working copy after pandapower's own power flow, from which the Grid is read."""

from dataclasses import dataclass

import numpy as np

from pyomo_stress.errors import InputError, raise_together
from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.grid.pandapower.working import Net


@dataclass(frozen=True)
class Solved:
    """A working copy after runpp."""

    net: Net
    node: Array  # of each bus, then of each internal bus
    live: Array  # per node
    voltage: Array | None  # None if the flow did not converge

    def nodes_of(self, table: str, column: str = "bus") -> Array:
        return self.node[self.net[table][column].to_numpy(dtype=np.intp)]


def solve(net: Net, where: str) -> Solved:
    import pandapower
    from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

    sources = np.concatenate([net.ext_grid.bus, net.gen.bus[net.gen.slack]]).astype(np.intp)
    if not net.bus.in_service.to_numpy()[sources].any():
        raise InputError(f"{where} has no reference (slack) bus: no ext_grid or slack gen is in service.")
    try:
        pandapower.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        pass
    except Exception as error:  # pandapower has no exception of its own for bad data
        if net.get("_ppc") and len(net._ppc["branch"]) and isinstance(net._pd2ppc_lookups["branch"], dict):
            _check_impedances(net, where)
        raise InputError(f"pandapower cannot build a power flow of {where}: {plain(error)}") from error
    _check_impedances(net, where)
    bus = net._ppc["bus"]
    live = bus[:, BUS_TYPE] != NONE
    voltage = np.where(live, bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])), 1) if net.converged else None
    return Solved(net, net._pd2ppc_lookups["bus"], live, voltage)


def branch_labels(net: Net) -> Array:
    labels = np.full(len(net._ppc["branch"]), "", dtype=object)
    for table, (start, end) in net._pd2ppc_lookups["branch"].items():
        index = net[table].label[net._impedance_bb_switches] if table == "switch" else net[table].label
        # A three-winding transformer has three rows, winding by winding.
        labels[start:end] = np.resize(np.array([f"{table}:{label}" for label in index], dtype=object), end - start)
    return labels.astype(str)


def two_ports(rows: Array) -> tuple[Array, Array, Array, Array]:
    """y_ff, y_ft, y_tf and y_tt of rows of pandapower's own branch table, NaN for those out of service."""
    from pandapower.pypower.idx_brch import BR_STATUS
    from pandapower.pypower.makeYbus import branch_vectors

    on, ports = rows[:, BR_STATUS] != 0, np.full((4, len(rows)), np.nan, dtype=complex)
    ports[:, on] = branch_vectors(rows[on], on.sum())
    y_tt, y_ff, y_ft, y_tf = ports
    return y_ff, y_ft, y_tf, y_tt


def _check_impedances(net: Net, where: str) -> None:
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, SHIFT, TAP

    branch, labels = net._ppc["branch"], branch_labels(net)
    on = branch[:, BR_STATUS] != 0
    wrong = {
        "has zero impedance. Join its buses with a switch": (branch[:, [BR_R, BR_X]] == 0).all(axis=1),
        "has no finite impedance or ratio. Look for NaN in its data, or vkr_percent above vk_percent": ~np.isfinite(
            branch[:, [BR_R, BR_X, BR_B, TAP, SHIFT]]
        ).all(axis=1),
    }
    faults = [f"{label.replace(':', ' ')} {fault}" for fault, rows in wrong.items() for label in labels[on & rows]]
    raise_together(where, list(dict.fromkeys(faults)))
