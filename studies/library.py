"""method="ac" with the defaults on every case in MATPOWER's library up to 10,000 buses, and a table for a dozen.

python studies/library.py
"""

import time
import warnings
from collections import Counter

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.grid.library import matpower_cases

MOST_BUSES = 10_000
SHOWN = [
    *("case14", "case30", "case_ieee30", "case33bw", "case39", "case57", "case118", "case300"),
    *("case1354pegase", "case1888rte", "case_ACTIVSg2000", "case9241pegase"),
]
NETS = [pn.case30, pn.case118, pn.case300, pn.case1354pegase, pn.create_cigre_network_mv, pn.mv_oberrhein]


def outcome(grid: ps.Grid) -> str:
    """Anything but these two is a fault, and stops the study."""
    try:
        plan = ps.solve(ps.Problem(grid), "ac")
    except ps.InfeasibleError as error:
        if "What would cure it" not in str(error):
            raise
        return "explained infeasibility"
    loads = plan.isel(bus=~plan.regulated.values)
    if not (plan.secure_ac and (abs(loads.v_ac_pu - loads.v_ac_pu.clip(loads.v_min_pu, loads.v_max_pu)) <= 1e-5).all()):
        raise SystemExit(f"{grid.name}: {plan.message.item()}")
    return "secure"


def violation(grid: ps.Grid, network: str) -> str:
    try:
        return f"{ps.solve(ps.Problem(grid, network)).band_violation_pu.item():.5f}".replace("nan", "no AC solution")
    except ps.InfeasibleError:
        return "infeasible"


def compared(grid: ps.Grid) -> dict[str, str]:
    plan = ps.solve(ps.Problem(grid), "ac")
    margin = ps.margin(grid, plan)
    return {
        "Case": grid.name,
        "Lossless": violation(grid, "lossless"),
        "Effective": violation(grid, "effective"),
        "AC": f"{plan.band_violation_pu.item():.5f}",
        "Load factor before": f"{margin.max_load_factor_before.item():.4f}",
        "After": f"{margin.max_load_factor.item():.4f}",
    }


def confirmed(net: pp.pandapowerNet) -> float:
    plan = ps.solve(ps.Problem(net), "ac")
    pp.runpp(planned := ps.apply(plan, net), numba=False)
    return np.abs(planned.res_bus.vm_pu.loc[plan.bus.values].values - plan.v_ac_pu.values).max()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    outcomes: Counter[str] = Counter()
    for name in matpower_cases():
        if len((grid := ps.load_grid(name)).buses) <= MOST_BUSES:
            started = time.perf_counter()
            outcomes[ending := outcome(grid)] += 1
            print(f"{name}: {ending}, {time.perf_counter() - started:.1f} s", flush=True)
    print(dict(outcomes))
    print_table("Worst band violation on the AC flow, p.u.", (compared(ps.load_grid(name)) for name in SHOWN))
    for make in NETS:
        print(f"pandapower's {make.__name__}: runpp differs from the plan's voltages by {confirmed(make()):.1e} p.u.")
