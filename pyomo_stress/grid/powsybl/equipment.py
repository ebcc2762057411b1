"""What a pypowsybl network knows of its equipment beyond the power flow: names, ratings, taps and shunt steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.grid.model import FROM_END, TO_END, Array, Branches, Shunts
from pyomo_stress.grid.powsybl.layout import Layout, complex_of

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}
_PERMANENT = -1
_NO_LIMIT = 1e9
_TAP_COLUMNS = {"tap_end": 0, "tap_position": 0.0, "tap_min": 0.0, "tap_max": 0.0, "tap_gain": 0.0, "tap_ratio": 1.0}


class Equipment:
    def __init__(self, layout: Layout, label_of: dict[str, str]) -> None:
        self.layout, self.label_of = layout, label_of
        limits = layout.network.get_loading_limits().reset_index()
        limits = limits[
            limits.type.isin(["CURRENT", "APPARENT_POWER"]) & (limits.value > 0) & (limits.value < _NO_LIMIT)
        ]
        self.by_current = set(limits.element_id[limits.type == "CURRENT"])
        limits = limits[(limits.type == "CURRENT") == limits.element_id.isin(self.by_current)]
        permanent = limits.acceptable_duration == _PERMANENT
        # Of the temporary limits, the one that may last longest is the lowest.
        self.normal, self.emergency = (
            rows.groupby(["element_id", "side"]).value.min().to_dict()
            for rows in (limits[permanent], limits[~permanent])
        )
        changers, steps = layout.table("ratio_tap_changers"), layout.table("ratio_tap_changer_steps").reset_index()
        ratios = {key: rows.set_index("position").rho for key, rows in steps.groupby(["id", "side"])}
        self.taps = {
            key: _tap(ratios[key], position)
            for key, position in zip(zip(changers.index, changers.side, strict=True), changers.tap, strict=True)
            if key in ratios and len(ratios[key]) > 1 and position in ratios[key].index
        }

    def described(self, branches: Branches, table: pd.DataFrame, sides: Sequence[str]) -> Branches:
        """``sides`` are the table's for the two ends, or for the first alone if the other is no bus."""
        columns: dict[str, Any] = {"name": np.array([name.strip() for name in table.name], dtype=object)}
        by_current, factor = table.index.isin(self.by_current), np.full(len(table), np.inf)
        for end, side in zip(("from", "to"), sides, strict=False):
            own, merged = table[f"bus_breaker_bus{side}_id"], table[f"bus{side}_id"]
            labels = [self.label_of.get(a) or self.label_of.get(b, "") for a, b in zip(own, merged, strict=True)]
            normal, emergency = (
                np.array([limits.get((key, _SIDES[side]), np.inf) for key in table.index], dtype=float)
                for limits in (self.normal, self.emergency)
            )
            mva = np.where(by_current, np.sqrt(3) * self.layout.kv(table[f"voltage_level{side}_id"]) / 1000, 1)
            columns |= {
                f"{end}_bus": np.array(labels, dtype=object),
                f"rating_{end}": normal * mva / self.layout.base_mva,
            }
            factor = np.minimum(factor, np.where(np.isfinite(normal + emergency), emergency / normal, np.inf))
        changer = _SIDES[sides[0]] if len(sides) == 1 else ""
        taps = [self.taps.get((key, changer), _TAP_COLUMNS) for key in table.index]
        columns |= {
            name: np.array([tap[name] for tap in taps], dtype=type(none)) for name, none in _TAP_COLUMNS.items()
        }
        factor = np.where(np.isfinite(factor), np.maximum(factor, 1), 1)
        return replace(branches, **columns, emergency_factor=factor, rates_current=by_current)


def _tap(rho: pd.Series, position: int) -> dict[str, Any]:
    """The file lists the ratio at every position. The tap is at the end whose voltage moves in the most even steps."""
    moves, fits = rho.index.to_numpy() - position, []
    for end, ratios in ((FROM_END, 1 / rho), (TO_END, rho)):
        change = ratios.to_numpy() / ratios[position] - 1
        gain = moves @ change / (moves @ moves)
        fits.append((np.abs(change - gain * moves).max().round(9), end, gain, ratios[position]))
    _, end, gain, ratio = min(fits)
    values = end, position, rho.index.min(), rho.index.max(), gain, ratio
    return dict(zip(_TAP_COLUMNS, values, strict=True)) if abs(gain) > 1e-9 else _TAP_COLUMNS


def read_shunts(layout: Layout) -> Shunts:
    """A shunt's step is the number of its sections that are switched in."""
    table = layout.connected("shunt_compensators")
    linear = layout.table("linear_shunt_compensator_sections")
    listed = layout.table("non_linear_shunt_compensator_sections")
    scale = layout.kv(table.voltage_level_id) ** 2 / layout.base_mva
    steps, admittances = np.empty((2, len(table)), dtype=object)
    for row, key in enumerate(table.index):
        siemens: Array
        if key in linear.index:
            section = linear.loc[key]
            each = complex(np.nan_to_num(section.g_per_section), section.b_per_section)
            siemens = each * np.arange(int(section.max_section_count) + 1)
        else:
            siemens = np.append(0, complex_of(listed.loc[[key]].fillna(0), "g", "b"))
        steps[row], admittances[row] = np.arange(len(siemens)), siemens * scale[row]
    return Shunts(
        label=layout.labels("shunt:", table),
        node=layout.nodes(table.bus_id),
        admittance=complex_of(table, "g", "b") * scale,
        step=table.section_count.to_numpy(dtype=float),
        steps=steps,
        admittances=admittances,
        continuous=np.zeros(len(table), dtype=bool),
    )
