"""The Grid of a MATPOWER case, by the rules of MATPOWER's own power flow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError, counted, listing
from pyomo_stress.files.text import CODE_PAGE_NOTE
from pyomo_stress.grid.assembly import buses_named, finish
from pyomo_stress.grid.matpower import case as mp
from pyomo_stress.grid.matpower.case import Case, make_case
from pyomo_stress.grid.matpower.checks import bus_rows, check, in_service
from pyomo_stress.grid.model import (
    ASSUMED_TAP_STEP,
    ASSUMED_TAP_STEPS,
    FROM_END,
    NO_TAP,
    Array,
    Branches,
    Buses,
    Generators,
    Grid,
    Nodes,
    Shunts,
)

_Ports = tuple[Array, Array, Array, Array]
# Tables that extensions of MATPOWER add, with equipment that its plain power flow does not see either.
_EXTENSIONS = {
    *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "storage", "switch"),
    *("bus3p", "buslink", "gen3p", "line3p", "load3p", "xfmr3p", "shunt3p", "svc", "tcsc", "ssc", "vsc"),
}


def grid_from_matpower(tables: Mapping[str, Any], name: str = "case") -> Grid:
    """The Grid of a mapping with ``baseMVA``, ``bus``, ``gen`` and ``branch``, such as a PYPOWER case."""
    return finish(build(make_case(tables, name), name))


def build(case: Case, name: str) -> Grid:
    """The case's Grid, with its dead islands still in it."""
    check(case)
    notes: list[str] = []
    bus, live = case.bus, in_service(case, "bus")
    labels, names = bus[:, mp.BUS_I].astype(np.int64), _bus_names(case, notes)
    if case.guessed_code_page and not "".join(names).isascii():
        notes.append(CODE_PAGE_NOTE)
    if not live.all():
        notes.append(f"Left out isolated {buses_named(labels[~live])} (type 4), with all that is connected there.")
    if unused := sorted(table for table in _EXTENSIONS.intersection(case.others) if np.size(case.others[table])):
        notes.append(f"The equipment in {listing(unused)} is not modelled, as in MATPOWER's own power flow.")
    extras, doubts = branch_extras(case)
    if used := [name for name, values in extras.items() if values.any()]:
        notes.append(f"Used pandapower's extra branch data ({listing(used)}), which MATPOWER's own power flow ignores.")
    notes += doubts
    with np.errstate(all="ignore"):  # an overflow is reported by `finish`
        nodes = Nodes(
            load=(bus[:, mp.PD] + 1j * bus[:, mp.QD]) / case.base_mva,
            fixed_injection=_dc_terminals(case, notes),
            shunt=(bus[:, mp.GS] + 1j * bus[:, mp.BS]) / case.base_mva,
            v_start=np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1.0) * np.exp(1j * np.deg2rad(bus[:, mp.VA])),
        )
        branches, generators = _branches(case, extras), _generators(case, labels, notes)
    v_min, v_max = (np.where((limit > 0) & np.isfinite(limit), limit, np.nan) for limit in bus[:, [mp.VMIN, mp.VMAX]].T)
    buses = Buses(labels, names, np.arange(len(bus)), v_min, v_max, np.full(len(bus), complex(np.nan, np.nan)))
    left_out = tuple(zip(labels[~live].tolist(), names[~live].tolist(), strict=True))
    grid = Grid(
        name,
        case.base_mva,
        nodes,
        buses,
        branches,
        generators,
        tuple(notes),
        case,
        left_out,
        _shunts(labels, nodes),
        _switched_off(case),
        doubts=tuple(doubts),
    )
    return grid if live.all() else grid.restricted(live)


def _bus_names(case: Case, notes: list[str]) -> Array:
    given = np.ravel(np.asarray(case.others.get("bus_name", []), dtype=object)).tolist()
    if len(given) == len(case.bus):
        # An object array, because one long name would set the width of every cell of a text array.
        return np.array([name.strip() if isinstance(name, str) else "" for name in given], dtype=object)
    if given:
        notes.append(f"Bus names are not used: there are {len(given)} for {len(case.bus)} buses.")
    return np.full(len(case.bus), "", dtype=object)


def _labels(kind: str, on: Array) -> Array:
    return np.array([f"{kind}:{row}" for row in (np.flatnonzero(on) + 1).tolist()], dtype=str)


def _switched_off(case: Case) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple(
        (f"{table}:{row + 1}", tuple(f"{bus:.0f}" for bus in getattr(case, table)[row, :ends]))
        for table, ends in (("branch", 2), ("gen", 1))
        for row in np.flatnonzero(~in_service(case, table)).tolist()
    )


def branch_extras(case: Case) -> tuple[dict[str, Array], list[str]]:
    """pandapower's fields for iron losses and asymmetric branches, and a doubt if some are unusable."""
    extras, unusable = {name: np.zeros(len(case.branch)) for name in mp.BRANCH_EXTRAS}, []
    for name in filter(case.others.__contains__, mp.BRANCH_EXTRAS):
        values = np.ravel(case.others[name])
        if values.dtype.kind in "iufc" and len(values) == len(case.branch) and np.isfinite(values).all():
            extras[name] = values.real
        elif len(values):
            unusable.append(name)
    doubt = (
        f"Left out {listing(unusable)}, for want of one number for each branch: to_mpc writes them so if the net has "
        "branches out of service. The voltages will differ from pandapower's. Save the net with to_json instead."
    )
    return extras, [doubt] if unusable else []


def two_ports(branch: Array) -> _Ports:
    """y_ff, y_ft, y_tf and y_tt of a pi section behind an ideal transformer at the from-bus."""
    series = 1 / (branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X])
    ratio = np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP])
    tap = ratio * np.exp(1j * np.deg2rad(branch[:, mp.SHIFT]))
    y_tt = series + 0.5j * branch[:, mp.BR_B]
    return y_tt / ratio**2, -series / tap.conj(), -series / tap, y_tt


def _with_extras(branch: Array, r_asym: Array, x_asym: Array, g: Array, g_asym: Array, b_asym: Array) -> _Ports:
    """The two-ports as pandapower has them: the to-end's figures are the from-end's plus the asymmetric parts."""
    seen_from_to_end = branch.copy()
    seen_from_to_end[:, [mp.BR_R, mp.BR_X, mp.BR_B]] += np.column_stack([r_asym, x_asym, b_asym])
    (y_ff, y_ft, *_), (*_, y_tf, y_tt) = two_ports(branch), two_ports(seen_from_to_end)
    ratio = np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP])
    return y_ff + g / 2 / ratio**2, y_ft, y_tf, y_tt + (g + g_asym) / 2


def _branches(case: Case, extras: dict[str, Array]) -> Branches:
    on = in_service(case, "branch")
    branch = case.branch[on]
    ends = bus_rows(case, branch[:, mp.F_BUS]), bus_rows(case, branch[:, mp.T_BUS])
    own = [values[on] for values in extras.values()]
    ports = _with_extras(branch, *own) if np.any(own) else two_ports(branch)
    from_bus, to_bus = branch[:, [mp.F_BUS, mp.T_BUS]].T.astype(np.int64).astype(str).astype(object)
    described = {"from_bus": from_bus, "to_bus": to_bus} | _ratings(branch, case.base_mva) | _taps(branch[:, mp.TAP])
    return Branches(_labels("branch", on), *ends, *ports, **described)


def _ratings(branch: Array, base_mva: float) -> dict[str, Array]:
    """Zero means no rating. After an outage rateC holds, or rateB where there is none, and never less than rateA."""
    normal, short_term, emergency = branch[:, [mp.RATE_A, mp.RATE_B, mp.RATE_C]].T
    rating = np.where(normal > 0, normal, np.inf)
    factor = np.fmax(np.where(emergency > 0, emergency, short_term) / rating, 1)
    return {"rating_from": rating / base_mva, "rating_to": rating / base_mva, "emergency_factor": factor}


def _taps(ratio: Array) -> dict[str, Array]:
    """A ratio of 0 marks a line. One of 1 shows no sign of a tap changer, so it moves only if a user names it."""
    transformer = ratio > 0
    ratio = np.where(transformer, ratio, 1.0)
    steps = np.where(ratio != 1, ASSUMED_TAP_STEPS, 0).astype(float)
    return {
        "tap_end": np.where(transformer, FROM_END, NO_TAP),
        "tap_position": np.round((ratio - 1) / ASSUMED_TAP_STEP, 10),
        "tap_min": 0 - steps,
        "tap_max": steps,
        "tap_gain": transformer * ASSUMED_TAP_STEP / ratio,
        "tap_ratio": ratio,
        "tap_assumed": transformer,
    }


def _shunts(labels: Array, nodes: Nodes) -> Shunts:
    """The format has no steps, so each Bs is a shunt of one step, which only a user's table can free."""
    node = np.flatnonzero(nodes.shunt.imag)
    admittance, count = 1j * nodes.shunt.imag[node], len(node)
    steps, admittances = (np.fromiter(one[:, None], object, count) for one in (np.ones(count), admittance))
    label = np.array([f"shunt:{bus}" for bus in labels[node].tolist()], dtype=object)
    return Shunts(label, node, admittance, np.ones(count), steps, admittances, np.zeros(count, dtype=bool))


def _generators(case: Case, labels: Array, notes: list[str]) -> Generators:
    on = in_service(case, "gen")
    gen = case.gen[on]
    node = bus_rows(case, gen[:, mp.GEN_BUS])
    kind = case.bus[node, mp.BUS_TYPE]
    regulating, reference = kind != mp.PQ, kind == mp.REF
    if not regulating.any():
        raise InputError(f"{case.where} has no reference (slack) bus with a generator in service.")
    idle = np.setdiff1d(np.flatnonzero(case.bus[:, mp.BUS_TYPE] == mp.REF), node)
    if len(idle):
        notes.append(f"No generator is in service at reference {buses_named(labels[idle])}: taken as load.")
    if not reference.any():
        reference = node == node[regulating].min()
        notes.append(f"Bus {labels[node[reference][0]]}, the first PV bus, is the reference, as there is no other.")
    # Where the generators of a bus disagree, MATPOWER keeps the last one's set point.
    last = np.zeros(len(case.bus), dtype=np.intp)
    np.maximum.at(last, node, np.arange(len(gen)))
    v_set = np.where(regulating, gen[last[node], mp.VG], np.nan)
    if len(disputed := np.unique(node[np.abs(v_set - gen[:, mp.VG]) > 1e-9])):
        notes.append(f"Generators at {buses_named(labels[disputed])} differ in set point: the last one's holds.")
    return Generators(
        label=_labels("gen", on),
        node=node,
        power=(gen[:, mp.PG] + 1j * gen[:, mp.QG]) / case.base_mva,
        v_set=v_set,
        q_min=np.where(np.isnan(gen[:, mp.QMIN]), -np.inf, gen[:, mp.QMIN]) / case.base_mva,
        q_max=np.where(np.isnan(gen[:, mp.QMAX]), np.inf, gen[:, mp.QMAX]) / case.base_mva,
        reference=reference,
    )


def dc_terminal_power(case: Case) -> tuple[Array, Array, Array]:
    """Which DC lines carry power, and their injections in MVA at the from- and to-bus."""
    dc = case.dcline
    carrying = in_service(case, "dcline") & (dc[:, [mp.DC_PF, mp.DC_QF, mp.DC_QT]] != 0).any(axis=1)
    dc = dc[carrying]
    # MATPOWER too derives the received power from the losses, whatever the Pt column says.
    received = dc[:, mp.DC_PF] * (1 - dc[:, mp.DC_LOSS1]) - dc[:, mp.DC_LOSS0]
    return carrying, -dc[:, mp.DC_PF] + 1j * dc[:, mp.DC_QF], received + 1j * dc[:, mp.DC_QT]


def _dc_terminals(case: Case, notes: list[str]) -> Array:
    carrying, at_from, at_to = dc_terminal_power(case)
    injection = np.zeros(len(case.bus), dtype=complex)
    np.add.at(injection, bus_rows(case, case.dcline[carrying, mp.F_BUS]), at_from)
    np.add.at(injection, bus_rows(case, case.dcline[carrying, mp.T_BUS]), at_to)
    if carrying.any():
        ends = listing(f"{a:.0f}-{b:.0f}" for a, b in case.dcline[carrying, :2])
        notes.append(f"{counted(carrying.sum(), 'DC line')} ({ends}) held as fixed injections at the terminals.")
    return injection / case.base_mva
