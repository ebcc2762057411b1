"""The tap changers of a net's transformers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_stress.grid.model import FROM_END, TO_END, Array, Branches
from pyomo_stress.grid.pandapower.solved import two_ports
from pyomo_stress.grid.pandapower.working import Net, floats, in_service

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_COLUMNS = ("tap_end", "tap_position", "tap_min", "tap_max", "tap_gain", "tap_ratio", "tap_ports")
_MOST_POSITIONS = 200  # of a tap whose every position is worked out
_SAME = 1e-9


def idle_taps(net: Net) -> str:
    """The transformers whose tap pandapower passes over for want of a type."""
    found = []
    for kind in _SIDES:
        table, idle = net[kind], False
        for tap in ("tap", "tap2"):
            moved = np.abs(floats(table, f"{tap}_pos") - floats(table, f"{tap}_neutral")) > 0
            if f"{tap}_phase_shifter" not in table:
                idle |= moved & ~_among(table, f"{tap}_changer_type", "Ratio", "Symmetrical", "Ideal", "Tabular")
        found.append(in_service(net, kind, idle & ~_tabular(table)))
    return "; ".join(filter(None, found))


def with_tap_changers(branches: Branches, net: Net) -> Branches:
    """``branches`` are the rows of pandapower's own table. A tap that shifts the phase controls no voltage."""
    taps = {name: getattr(branches, name).copy() for name in _COLUMNS}
    for kind, (start, _) in net._pd2ppc_lookups["branch"].items():
        if kind not in _SIDES:
            continue
        table = net[kind]
        side = pd.Index(_SIDES[kind]).get_indexer(table.get("tap_side", pd.Series(None, table.index)).astype(str))
        rows = start + np.arange(len(table)) + (side.clip(0) * len(table) if kind == "trafo3w" else 0)
        position, step = floats(table, "tap_pos"), floats(table, "tap_step_percent") / 100
        ratio = 1 + step * (position - floats(table, "tap_neutral"))
        low, high = np.ceil(floats(table, "tap_min")), np.floor(floats(table, "tap_max"))
        ranged = (low < high) & np.isfinite(high - low)
        own = {
            "tap_end": np.where(side == 0, FROM_END, TO_END),
            "tap_position": position,
            "tap_min": np.where(ranged, low, position),
            "tap_max": np.where(ranged, high, position),
            "tap_gain": step / ratio,
            "tap_ratio": ratio,
            "tap_ports": np.full(len(table), None),
        }
        by_ratio = _among(table, "tap_changer_type", "Ratio", "Symmetrical") & (ratio > 0) & (step != 0)
        by_ratio &= np.nan_to_num(floats(table, "tap_step_degree")) == 0
        varying = (floats(table, "tap_at_star_point") == 1) | (floats(table, "tap_dependent_impedance") == 1)
        irregular = (side >= 0) & (_tabular(table) | (by_ratio & varying))
        usable = (side >= 0) & by_ratio & ~irregular
        listed = irregular & (low <= position) & (position <= high) & ranged & (high - low < _MOST_POSITIONS)
        if listed.any():
            usable |= _work_out(net, kind, rows, listed, own)
        for name, values in own.items():
            taps[name][rows[usable]] = values[usable]
    return replace(branches, **taps)


def _among(table: pd.DataFrame, name: str, *words: str) -> Array:
    return table[name].isin(words).to_numpy() if name in table else np.zeros(len(table), dtype=bool)


def _tabular(table: pd.DataFrame) -> Array:
    return floats(table, "tap_dependency_table") == 1


def _work_out(net: Net, kind: str, rows: Array, listed: Array, own: dict[str, Array]) -> Array:
    """Fill in ``own`` for the taps that are no ideal transformer, and say which of them one branch can describe."""
    low, span = own["tap_min"], own["tap_max"] - own["tap_min"]
    positions = (
        np.where(listed, low + np.fmin(n, span), own["tap_position"]) for n in range(int(span[listed].max()) + 1)
    )
    ports = np.array([_ports_at(net, kind, each) for each in positions])
    start, end = net._pd2ppc_lookups["branch"][kind]
    usable = np.zeros(len(listed), dtype=bool)
    for at in np.flatnonzero(listed).tolist():
        count = int(span[at]) + 1
        table = ports[:count, :, rows[at]]
        others = ports[:count, :, np.setdiff1d(np.arange(start + at, end, len(listed)), rows[at])]
        shift = table[:, 1] / table[:, 2]
        if not (np.allclose(shift, shift[0], _SAME, 0) and np.allclose(others, others[0], _SAME, 0)):
            continue
        ratio = np.abs(table[:, 3] / table[:, 0]) ** (0.5 if own["tap_end"][at] == FROM_END else -0.5)
        ratio /= np.interp(own["tap_position"][at] - low[at], np.arange(count), ratio)
        own["tap_gain"][at], own["tap_ports"][at] = (ratio[-1] - ratio[0]) / span[at], table
        if _tabular(net[kind])[at]:
            own["tap_ratio"][at] = _listed_ratio(net, net[kind].iloc[at])
        usable[at] = abs(own["tap_gain"][at]) > _SAME
    return usable


def _listed_ratio(net: Net, transformer: pd.Series) -> float:
    table = net.trafo_characteristic_table
    found = (table.id_characteristic == transformer.id_characteristic_table) & (table.step == transformer.tap_pos)
    return float(table.voltage_ratio[found].iloc[-1]) if found.any() else 1.0


def _ports_at(net: Net, kind: str, positions: Array) -> Array:
    """The two-ports of pandapower's whole branch table, with one kind of transformer at these positions."""
    from pandapower import build_branch

    table, ppc = net[kind], {**net._ppc, "branch": net._ppc["branch"].copy()}
    net[kind] = table.assign(tap_pos=positions)
    getattr(build_branch, f"_calc_{kind}_parameter")(net, ppc)
    net[kind] = table
    try:
        return np.array(two_ports(ppc["branch"]))
    except FloatingPointError:  # a characteristic gives no impedance here
        return np.full((4, len(ppc["branch"])), np.nan)
