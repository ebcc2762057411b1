"""The MATPOWER case on which a plain ``runpf`` solves the same equations as a Grid, whatever it was read from."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stress.errors import InputError, counted, listing
from pyomo_stress.grid.assembly import Ratings
from pyomo_stress.grid.matpower import case as mp
from pyomo_stress.grid.matpower.case import Case
from pyomo_stress.grid.matpower.checks import bus_rows, in_service
from pyomo_stress.grid.matpower.network import branch_extras, dc_terminal_power, two_ports
from pyomo_stress.grid.model import Array, Branches, Grid

_USUAL_BAND = (0.95, 1.05)
_STUB_REACTANCE = 0.001  # any value will do, as no current flows


@dataclass(frozen=True, eq=False)
class Exported:
    case: Case
    rows: Array  # of each of the Grid's buses, in the bus table
    remarks: list[str]  # how the case differs from what the user gave
    caveats: list[str]  # those of the differences that could mislead


def export(grid: Grid, voltage: Array | None) -> Exported:
    """``voltage`` is a solution per node, which becomes the case's starting point."""
    if isinstance(grid.source, Case) and not np.any(list(branch_extras(grid.source)[0].values())):
        return _from_source(grid, grid.source, voltage)
    return _from_grid(grid, voltage)


def _from_source(grid: Grid, case: Case, voltage: Array | None) -> Exported:
    rows = bus_rows(case, grid.buses.label)
    case = _with_settings(grid, case, rows)
    bus, dcline, remarks = case.bus.copy(), case.dcline.copy(), []
    if voltage is not None:
        free = ~grid.reference[grid.buses.node]
        solved = voltage[grid.buses.node]
        bus[rows, mp.VM] = np.abs(solved)
        # Near the case's own angles, which may run past 180 degrees.
        turn = np.angle(solved * np.exp(-1j * np.deg2rad(bus[rows, mp.VA])), deg=True)
        bus[rows[free], mp.VA] += turn[free]
    dead = np.setdiff1d(np.flatnonzero(bus[:, mp.BUS_TYPE] != mp.ISOLATED), rows)
    if len(dead):
        bus[dead, mp.BUS_TYPE] = mp.ISOLATED
        remarks.append(f"Marked as isolated: {counted(len(dead), 'bus', 'buses')} with no path to a reference.")
    carrying, *injections = dc_terminal_power(case)
    if carrying.any():
        for end, injection in zip((mp.F_BUS, mp.T_BUS), injections, strict=True):
            at = bus_rows(case, dcline[carrying, end])
            np.subtract.at(bus[:, mp.PD], at, injection.real)
            np.subtract.at(bus[:, mp.QD], at, injection.imag)
        dcline[carrying, mp.DC_STATUS] = 0
        remarks.append("The DC lines are switched off and their power is in Pd and Qd, as runpf would ignore them.")
    return Exported(replace(case, bus=bus, dcline=dcline), rows, remarks, remarks)


def _with_settings(grid: Grid, case: Case, rows: Array) -> Case:
    """The case at the grid's set points, ratios and shunts. What has not moved keeps its digits."""
    bus, gen, branch = case.bus.copy(), case.gen.copy(), case.branch.copy()

    def update(table: Array, at: Array, column: int, values: Array) -> None:
        moved = np.abs(values - table[at, column]) > 1e-9
        table[at[moved], column] = np.round(values[moved], 12)

    update(bus, rows, mp.BS, grid.nodes.shunt.imag[grid.buses.node] * grid.base_mva)
    tapped = grid.branches.take(grid.branches.tap_end > 0)
    update(
        branch, np.array([int(label.split(":")[1]) - 1 for label in tapped.label], dtype=int), mp.TAP, tapped.tap_ratio
    )
    v_set, running = np.full(len(bus), np.nan), np.flatnonzero(in_service(case, "gen"))
    v_set[rows] = grid.v_set[grid.buses.node]
    update(gen, running, mp.VG, v_set[bus_rows(case, gen[running, mp.GEN_BUS])])
    return replace(case, bus=bus, gen=gen, branch=branch)


def _from_grid(grid: Grid, voltage: Array | None) -> Exported:
    buses, base = grid.buses, grid.base_mva
    internal = np.flatnonzero(grid.first_bus < 0)
    node = np.concatenate([buses.node, internal])  # of each row of the bus table
    row = grid.first_bus.copy()  # that speaks for each node
    row[internal] = len(buses) + np.arange(len(internal))
    numbers, caveats = _numbers(buses.label, len(internal))
    branch, shunt, injection = _branch_table(grid, numbers[row], voltage, caveats)

    bus = np.zeros((len(node), mp.VMIN + 1))
    bus[:, mp.BUS_I] = numbers
    bus[:, [mp.BUS_TYPE, mp.BUS_AREA, mp.ZONE, mp.VMIN, mp.VMAX]] = mp.PQ, 1, 1, 0, 2
    bus[row, mp.BUS_TYPE] = np.select([grid.reference, grid.regulated], [mp.REF, mp.PV], mp.PQ)
    # A generator at a PV bus always regulates, so one that does not is a negative load.
    g = grid.generators
    passive = np.isnan(g.v_set) & grid.regulated[g.node]
    np.add.at(injection, g.node[passive], g.power[passive])
    demand, shunt = (grid.nodes.load - grid.nodes.fixed_injection - injection) * base, (grid.nodes.shunt + shunt) * base
    bus[row, mp.PD], bus[row, mp.QD], bus[row, mp.GS], bus[row, mp.BS] = (
        demand.real,
        demand.imag,
        shunt.real,
        shunt.imag,
    )
    start = (grid.nodes.v_start if voltage is None else voltage)[node]
    bus[:, mp.VM], bus[:, mp.VA] = np.abs(start), np.angle(start, deg=True)
    for column, limits, usual in zip((mp.VMIN, mp.VMAX), (buses.v_min, buses.v_max), _USUAL_BAND, strict=True):
        bus[: len(buses), column] = np.where(np.isnan(limits), usual, limits)
    if isinstance(grid.source, Ratings):
        bus[: len(buses), mp.BASE_KV] = [grid.source.base_kv[label] for label in buses.label.tolist()]

    fused = np.flatnonzero(row[buses.node] != np.arange(len(buses)))
    stubs = np.zeros((len(fused), branch.shape[1]))
    stubs[:, mp.F_BUS], stubs[:, mp.T_BUS] = numbers[row[buses.node[fused]]], numbers[fused]
    stubs[:, [mp.BR_X, mp.BR_STATUS]] = _STUB_REACTANCE, 1
    remarks = [*caveats, "Only what is energised is here, without costs."]
    if len(fused):
        remarks.append(f"The last {counted(len(fused), 'branch', 'branches')}: closed switches, carrying no current.")
    if len(internal):
        remarks.append(f"Buses from {numbers[len(buses)]:.0f} on are internal: star points, open ends and the like.")
    names = [name or str(label) for label, name in zip(buses.label.tolist(), buses.name.tolist(), strict=True)]
    others = {"bus_name": np.array(names + [""] * len(internal), dtype=object)[:, None]}
    gen = _gen_table(grid, numbers[row], ~passive)
    case = Case(grid.name, base, bus, gen, np.vstack([branch, stubs]), np.empty((0, mp.DC_LOSS1 + 1)), others)
    return Exported(case, row[buses.node], remarks, caveats)


def _numbers(labels: Array, internal: int) -> tuple[Array, list[str]]:
    caveats = []
    if labels.dtype.kind not in "iu":
        labels = np.arange(1, len(labels) + 1)
        caveats.append("Buses are numbered in order, and their names are in bus_name.")
    elif (offset := 1 - labels.min()) > 0:
        labels = labels + offset
        caveats.append(f"Each bus number is the grid's own plus {offset}, as MATPOWER counts from 1.")
    return np.concatenate([labels, labels.max() + 1 + np.arange(internal)]).astype(float), caveats


def _gen_table(grid: Grid, numbers: Array, kept: Array) -> Array:
    g, base = grid.generators.take(kept), grid.base_mva
    fixed = np.isnan(g.v_set)
    gen = np.zeros((len(g), mp.PMIN + 1))
    gen[:, mp.GEN_BUS], gen[:, mp.VG] = numbers[g.node], np.where(fixed, 1, g.v_set)
    gen[:, mp.PG], gen[:, mp.QG] = g.power.real * base, g.power.imag * base
    gen[:, mp.QMIN], gen[:, mp.QMAX] = (np.where(fixed, g.power.imag, limit) * base for limit in (g.q_min, g.q_max))
    gen[:, [mp.MBASE, mp.GEN_STATUS, mp.PMAX, mp.PMIN]] = base, 1, np.inf, -np.inf
    return gen


def _pi_sections(b: Branches) -> Array:
    """The branch rows nearest to the two-ports. Their mutual admittances are exact unless these differ in size."""
    # The product is free of the phase shift. Of its two roots, take the one that points like the self admittance.
    mutual = np.sqrt(b.y_ft * b.y_tf)
    mutual = np.where((mutual * b.y_tt.conj()).real < 0, -mutual, mutual)
    ratio = np.sqrt(np.abs(b.y_tt / b.y_ff))
    ratio = np.where(np.isfinite(ratio) & (ratio > 0) & (np.abs(ratio - 1) > 1e-12), ratio, 1)
    impedance, shift = 1 / (mutual * ratio), np.angle(-b.y_ft / mutual, deg=True)
    branch = np.zeros((len(b), mp.BR_STATUS + 1))
    branch[:, mp.BR_R], branch[:, mp.BR_X] = impedance.real, impedance.imag
    charging = 2 * (b.y_tt - mutual * ratio).imag
    branch[:, mp.BR_B] = np.where(np.abs(charging) > 1e-14 * np.abs(mutual), charging, 0)
    branch[:, mp.SHIFT] = np.where(np.abs(shift) > 1e-12, shift, 0)
    branch[:, mp.TAP] = np.where((ratio == 1) & (branch[:, mp.SHIFT] == 0), 0, ratio)
    branch[:, mp.BR_STATUS] = 1
    return branch


def _branch_table(grid: Grid, numbers: Array, voltage: Array | None, caveats: list[str]) -> tuple[Array, Array, Array]:
    """The table, and the shunt and the injection at each node that make up for what it cannot say."""
    b = grid.branches
    with np.errstate(divide="ignore", invalid="ignore"):
        branch = _pi_sections(b)
    branch[:, mp.F_BUS], branch[:, mp.T_BUS] = numbers[b.from_node], numbers[b.to_node]
    rating = np.minimum(b.rating_from, b.rating_to) * grid.base_mva
    branch[:, mp.RATE_A] = np.where(np.isfinite(rating), rating, 0)
    branch[:, mp.RATE_B] = branch[:, mp.RATE_C] = branch[:, mp.RATE_A] * b.emergency_factor
    ff, ft, tf, tt = (
        np.where(np.abs(exact - written) > 1e-13 * np.abs(exact), exact - written, 0)
        for exact, written in zip((b.y_ff, b.y_ft, b.y_tf, b.y_tt), two_ports(branch), strict=True)
    )
    shunt, injection = np.zeros((2, len(grid.nodes)), dtype=complex)
    np.add.at(shunt, b.from_node, ff)
    np.add.at(shunt, b.to_node, tt)
    if (uneven := (ft != 0) | (tf != 0)).any():
        fault = f"MATPOWER has no branch whose impedance depends on the direction ({listing(b.label[uneven])})"
        if voltage is None:
            raise InputError(f"{fault}, and there is no power flow at which to hold the difference.")
        np.subtract.at(injection, b.from_node, voltage[b.from_node] * np.conj(ft * voltage[b.to_node]))
        np.subtract.at(injection, b.to_node, voltage[b.to_node] * np.conj(tf * voltage[b.from_node]))
        caveats.append(f"{fault}: the difference is in Pd and Qd, and is exact at this operating point only.")
    return branch, shunt, injection
