"""method="ac" with the defaults on every case in MATPOWER's library up to 10,000 buses, and a table for a dozen.

python studies/library.py [all] [dozen] [--before CHECKOUT]

With a checkout of an earlier release, that solves every case too, and the stresses and the times are compared.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.grid.library import matpower_cases

MOST_BUSES = 10_000
SHOWN = [
    *("case14", "case30", "case_ieee30", "case33bw", "case39", "case57", "case118", "case300"),
    *("case1354pegase", "case1888rte", "case_ACTIVSg2000", "case9241pegase"),
]
NETS = [pn.case30, pn.case118, pn.case300, pn.case1354pegase, pn.create_cigre_network_mv, pn.mv_oberrhein]


def outcome(name: str) -> dict[str, float] | None:
    """A stress of NaN is an explained infeasibility. All else but a secure plan is a fault, and stops the study."""
    if len((grid := ps.load_grid(name)).buses) > MOST_BUSES:
        return None
    started, stress, mvar = time.perf_counter(), np.nan, np.nan
    try:
        plan = ps.solve(ps.Problem(grid), "ac")
    except ps.InfeasibleError as error:
        if "What would cure it" not in str(error):
            raise
    else:
        loads, stress, mvar = plan.isel(bus=~plan.regulated.values), plan.stress.item(), plan.total_mvar.item()
        outside = abs(loads.v_ac_pu - loads.v_ac_pu.clip(loads.v_min_pu, loads.v_max_pu))
        if not plan.secure_ac or (outside > 1e-5).any():
            raise SystemExit(f"{grid.name}: {plan.message.item()}")
    return {"stress": stress, "mvar": mvar, "seconds": time.perf_counter() - started}


def outcomes(checkout: Path) -> pd.DataFrame:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    printed = subprocess.run(
        [sys.executable, __file__, "--figures"], env=environment, stdout=subprocess.PIPE, check=True
    )
    return pd.DataFrame(json.loads(printed.stdout)).T


def every_case(before: Path | None) -> None:
    now = outcomes(Path(ps.__file__).parent.parent)
    print(now.to_string(), f"\nSecured {now.stress.count()} of {len(now)} in {now.seconds.sum():.0f} s.")
    if before is not None:
        then = outcomes(before)
        ratio = (now / then).dropna()
        lost = list(now.index[now.stress.isna() & then.stress.notna()])
        print(f"Before: {then.stress.count()} in {then.seconds.sum():.0f} s. No longer secured: {lost}")
        print(f"Stress against before:\n{ratio.stress.describe()}\nMVAr against before:\n{ratio.mvar.describe()}")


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["all", "dozen"])
    parser.add_argument("--before", type=Path)
    parser.add_argument("--figures", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.figures:
        print(json.dumps({name: figures for name in matpower_cases() if (figures := outcome(name))}))
        sys.exit()
    if "all" in given.sections:
        every_case(given.before)
    if "dozen" in given.sections:
        print_table("Worst band violation on the AC flow, p.u.", (compared(ps.load_grid(name)) for name in SHOWN))
        for make in NETS:
            print(
                f"pandapower's {make.__name__}: runpp differs from the plan's voltages by {confirmed(make()):.1e} p.u."
            )
