"""Complete a pypowsybl network from what its file does say, so that it has a power flow."""

import numpy as np

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.powsybl.flow import Network
from pyomo_stress.grid.powsybl.layout import BASE_MVA, shown

_LEAST_REACTANCE = 1e-6  # per unit


def with_operating_data(network: Network, name: str, notes: list[str]) -> None:
    """A load or a generator without a set power takes the one of the solved state."""
    taken: list[str] = []
    blank: list[str] = []
    loads = network.get_loads()
    # Without an SSH file pypowsybl sets every load to 0 and every control to off.
    nothing_set = len(loads) > 0 and not (
        loads.p0.any() or loads.q0.any() or network.get_generators().voltage_regulator_on.any()
    )
    for kind, p, q, sign in (("loads", "p0", "q0", 1), ("generators", "target_p", "target_q", -1)):
        table = getattr(network, f"get_{kind}")().query("bus_id != ''")
        table = table[table[p].isna() | (table[q].isna() & (kind == "loads")) | nothing_set]
        solved = table[table.p.notna() & table.q.notna()]
        if len(solved):
            getattr(network, f"update_{kind}")((sign * solved[["p", "q"]]).rename(columns={"p": p, "q": q}))
        taken, blank = taken + shown(solved), blank + shown(table.drop(solved.index))
    if blank:
        raise InputError(f"{name} gives no power for {listing(blank)}. A CGMES model needs its SSH file.")
    if taken:
        notes.append(f"Equipment without a set power keeps that of the solved state ({listing(taken)}).")


def without_zero_impedances(network: Network) -> None:
    """Only a closed line can join its ends into one node. Any other branch without impedance gets a token one."""
    nominal = network.get_voltage_levels().nominal_v
    lines = network.get_lines().query("bus1_id == '' or bus2_id == ''")
    two, three = network.get_2_windings_transformers(), network.get_3_windings_transformers()
    halves = network.get_boundary_lines()
    for kind, table, side, kv in (
        ("lines", lines, "", lines.voltage_level1_id.map(nominal)),
        ("2_windings_transformers", two, "", two.voltage_level2_id.map(nominal)),
        *(("3_windings_transformers", three, side, three.rated_u0) for side in "123"),
        ("boundary_lines", halves, "", halves.voltage_level_id.map(nominal)),
    ):
        ohms = (kv**2 / BASE_MVA).astype(float)
        if len(zero := ohms[np.hypot(table[f"r{side}"], table[f"x{side}"]) == 0]):
            getattr(network, f"update_{kind}")((zero * _LEAST_REACTANCE).to_frame(f"x{side}"))
