"""A copy of a net with a plan in it."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.grid.devices import Devices
from pyomo_stress.grid.model import Grid
from pyomo_stress.grid.pandapower.working import Net, quietly

# The sources that hold a voltage: each one's table, the column of its bus, and that of its set point.
_SET_POINTS = (
    ("gen", "bus", "vm_pu"),
    ("ext_grid", "bus", "vm_pu"),
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
    ("svc", "bus", "set_vm_pu"),
    ("ssc", "bus", "set_vm_pu"),
)


def planned_net(net: Net, grid: Grid, moved: Grid, devices: Devices) -> Net:
    """``grid`` is the net's, and ``moved`` that grid at the plan's set points, taps and shunt steps."""
    with quietly():
        from pandapower.toolbox import clear_result_tables

        planned = copy.deepcopy(net)
        _move_set_points(planned, grid, moved)
        _move_taps(planned, grid, moved)
        _switch_shunts(planned, grid, moved)
        _add_devices(planned, devices)
        clear_result_tables(planned)
        planned["converged"] = False
    return planned


def _put(table: pd.DataFrame, rows: Any, name: str, values: Any) -> None:
    if np.any(np.asarray(values) % 1):  # the column may be one of integers
        table[name] = table[name].astype(float)
    table.loc[rows, name] = values


def _move_set_points(net: Net, grid: Grid, moved: Grid) -> None:
    changed = (np.abs(moved.v_set - grid.v_set) > 0)[grid.buses.node]
    by_bus = pd.Series(moved.v_set[grid.buses.node], grid.buses.label)[changed]
    for name, bus, set_point in _SET_POINTS:
        if len(table := net.get(name, ())) and (rows := table[bus].isin(by_bus.index) & table.in_service).any():
            _put(table, rows, set_point, by_bus[table[bus][rows]].to_numpy())


def _move_taps(net: Net, grid: Grid, moved: Grid) -> None:
    b = moved.branches
    for row in np.flatnonzero(b.tap_position != grid.branches.tap_position):
        name, index = b.equipment[row].split(":")
        _put(net[name], int(index), "tap_pos", b.tap_position[row])


def _switch_shunts(net: Net, grid: Grid, moved: Grid) -> None:
    s = moved.shunts
    for row in np.flatnonzero(s.admittance != grid.shunts.admittance):
        index, step = int(s.label[row].split(":")[1]), s.step[row]
        if np.isnan(step):  # between two steps
            order = np.argsort(s.admittances[row].imag)
            step = np.interp(s.admittance[row].imag, s.admittances[row].imag[order], s.steps[row][order])
        _put(net.shunt, index, "step", step)


def _add_devices(net: Net, devices: Devices) -> None:
    import pandapower

    names = np.array([f"planned {kind} at bus {bus}" for bus, kind in zip(devices.bus, devices.kind, strict=True)])
    if len(statcoms := devices.take(~devices.is_shunt)):
        added = pandapower.create_sgens(net, statcoms.bus, 0.0, statcoms.q_mvar, name=names[~devices.is_shunt].tolist())
        if (statcoms.q_max_mvar > statcoms.q_min_mvar).any():
            net.sgen.loc[added, "min_q_mvar"], net.sgen.loc[added, "max_q_mvar"] = (
                statcoms.q_min_mvar,
                statcoms.q_max_mvar,
            )
            net.sgen.loc[added, "sn_mva"] = np.maximum(-statcoms.q_min_mvar, statcoms.q_max_mvar)
    for row in np.flatnonzero(devices.is_shunt):
        # pandapower counts a shunt's power as consumed.
        pandapower.create_shunt(net, devices.bus[row], q_mvar=-devices.q_mvar[row], name=str(names[row]))
