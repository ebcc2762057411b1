"""Switched shunts: what they have switched in, and the steps that they could take."""

import numpy as np

from pyomo_stress.grid.model import Array, Shunts
from pyomo_stress.grid.psse.layouts import BLOCKS
from pyomo_stress.grid.psse.ohms import shunt_admittance
from pyomo_stress.grid.psse.records import Case, distinct

_CONTINUOUS = 2
_MOST_STEPS = 1000


def shunt_labels(case: Case) -> Array:
    """Before revision 35 a shunt has no identifier, and those of one bus are numbered."""
    table, counts, labels = case.tables["swshunt"], dict[int, int](), []
    for bus, identifier in zip(table.integers("ibus").tolist(), table.texts("shntid"), strict=True):
        counts[bus] = counts.get(bus, 0) + 1
        labels.append(f"shunt:B{bus}-SwSH{identifier or counts[bus]}")
    return distinct(labels)


def read_shunts(case: Case) -> Shunts:
    """Step 0 is all off. Reactors count down from it and capacitors up."""
    on = case.tables["swshunt"].integers("stat", 1) != 0
    table, blocks = case.tables["swshunt"].take(on), range(1, BLOCKS + 1)
    counts = np.array([table.integers(f"n{n}", 0, range(_MOST_STEPS)) for n in blocks]).T
    sizes = np.array([table.numbers(f"b{n}") for n in blocks]).T
    counts *= np.array([table.integers(f"s{n}", 1) != 0 for n in blocks]).T
    table.refuse(counts.sum(axis=1) > _MOST_STEPS, "ibus", f"the shunt at bus {{}} has over {_MOST_STEPS} steps")
    mvar, any_order = table.numbers("binit"), table.integers("adjm") == 1
    steps, admittances = np.empty((2, len(table)), dtype=object)
    step = np.full(len(table), np.nan)
    for row in range(len(table)):
        levels = _levels(counts[row], sizes[row], any_order[row])
        mvar[row] = _as_summed(mvar[row], np.repeat(sizes[row], counts[row]), any_order[row])
        nearest = np.argmin(np.abs(levels - mvar[row]))
        steps[row] = np.arange(len(levels)) - np.searchsorted(levels, 0)
        if abs(levels[nearest] - mvar[row]) < 0.011:  # BINIT has two decimals
            levels[nearest], step[row] = mvar[row], steps[row][nearest]
        admittances[row] = 1j * levels / case.base_mva
    continuous = table.integers("modsw", 1) == _CONTINUOUS
    admittance = shunt_admittance(case, case.buses(table), 1j * mvar)
    return Shunts(shunt_labels(case)[on], case.buses(table), admittance, step, steps, admittances, continuous)


def _as_summed(mvar: float, units: Array, any_order: bool) -> float:
    """The last digits of a setting are those of a running sum of its units, for the reason given in ``ohms``."""
    reactors, capacitors = units[units < 0], units[units > 0]
    runs = [-np.sort(-reactors), np.sort(capacitors)] if any_order else [np.append(reactors, capacitors)]
    sums = np.concatenate([[0], *map(np.cumsum, runs)])
    return next(iter(sums[np.abs(sums - mvar) < 1e-9]), mvar)


def _levels(counts: Array, sizes: Array, any_order: bool) -> Array:
    """The MVAr that the blocks can give, rising."""
    if any_order:
        levels = np.zeros(1)
        for count, size in zip(counts.tolist(), sizes.tolist(), strict=True):
            levels = np.unique(np.add.outer(levels, size * np.arange(count + 1)).round(9))
            if len(levels) > _MOST_STEPS:
                break
        else:
            return levels
    units = np.repeat(sizes, counts)
    return np.concatenate([np.cumsum(units[units < 0])[::-1], [0], np.cumsum(units[units > 0])])
