"""A pypowsybl network's tables, and the node of each of its buses."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.grid.powsybl.flow import Network

BASE_MVA = 100.0
_NO_IMPEDANCE = 1e-8  # per unit, as in pypowsybl's load flow


class Layout:
    """The nodes: pypowsybl's buses, with those that a line of no impedance joins as one, and then internal ones."""

    def __init__(self, network: Network) -> None:
        self.network, self.base_mva = network, BASE_MVA
        self.level_kv = network.get_voltage_levels().nominal_v
        buses, lines = network.get_buses(), self.table("lines")
        closed = (lines.bus1_id != "") & (lines.bus2_id != "")
        impedance = np.hypot(lines.r, lines.x) * BASE_MVA / lines.voltage_level1_id.map(self.level_kv) ** 2
        ties = lines[closed & (impedance < _NO_IMPEDANCE)]
        ends = buses.index.get_indexer(ties.bus1_id), buses.index.get_indexer(ties.bus2_id)
        count, node = connected_components(sp.coo_matrix((np.ones(len(ties)), ends), (len(buses),) * 2), directed=False)
        self.node, self.ties, self.size, self.real = pd.Series(node, buses.index), ties.index, count, count

    def table(self, name: str) -> pd.DataFrame:
        return getattr(self.network, f"get_{name}")(all_attributes=True)

    def connected(self, name: str) -> pd.DataFrame:
        table = self.table(name)
        return table[table.bus_id != ""]

    def internal(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)

    def nodes(self, bus_ids: pd.Series) -> Array:
        """An end that is disconnected gets a node of its own."""
        nodes = self.node.reindex(bus_ids, fill_value=-1).to_numpy(dtype=np.intp, copy=True)
        nodes[nodes < 0] = self.internal(int((nodes < 0).sum()))
        return nodes

    def kv(self, level_ids: pd.Series) -> Array:
        return self.level_kv.reindex(level_ids).to_numpy()

    def summed(self, nodes: Array, mva: Any) -> Array:
        total = np.zeros(self.size, dtype=complex)
        np.add.at(total, nodes, np.asarray(mva, dtype=complex) / self.base_mva)
        return total

    def voltage(self, unknown: float = 1) -> Array:
        """As the network has it now."""
        buses, voltage = self.network.get_buses(), np.full(self.size, unknown, dtype=complex)
        known = phasor(buses.v_mag / self.kv(buses.voltage_level_id), buses.v_angle)
        usable = np.isfinite(known) & (known != 0)
        voltage[self.node.to_numpy()[usable]] = known[usable]
        return voltage

    def labels(self, kind: str, table: pd.DataFrame) -> Array:
        """By identifier. CGMES's mean nothing to people, so there a name comes first if it is unique."""
        names = Counter(table.name if self.network.source_format == "CGMES" else ())
        keys = (name if name and names[name] == 1 else key for key, name in zip(table.index, table.name, strict=True))
        return np.array([f"{kind}{plain(key).strip()}" for key in keys], dtype=str)


def phasor(magnitude: Any, degrees: Any) -> Array:
    return np.asarray(magnitude, dtype=float) * np.exp(1j * np.deg2rad(np.asarray(degrees, dtype=float)))


def complex_of(table: pd.DataFrame, real: str, imaginary: str) -> Array:
    return table[real].to_numpy(dtype=float) + 1j * table[imaginary].to_numpy(dtype=float)


def shown(table: pd.DataFrame) -> list[str]:
    return [plain(name or identifier).strip() for identifier, name in zip(table.index, table.name, strict=True)]
