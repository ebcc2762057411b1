"""case30 at three load levels with all branch outages: what a one-state plan violates, and what a robust one costs.

python studies/robust.py
"""

import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import xarray as xr
from showing import print_table

import pyomo_stress as ps

CANDIDATES = pd.read_csv(Path(__file__).parent.parent / "cases" / "case30_candidates.csv")
STATES = {"scenarios": [0.6, 1.0, 1.2], "contingencies": "branches", "contingency_band": (0.93, 1.07)}


def installed(plan: xr.Dataset) -> pd.DataFrame:
    """The candidates that a plan buys, cut to the sizes that it buys."""
    table = CANDIDATES.assign(size=plan.size_mvar.sel(bus=CANDIDATES.bus.values).values).query("size > 0")
    return table.assign(q_max_mvar=table["size"], q_min_mvar=np.maximum(table.q_min_mvar, -table["size"])).drop(
        columns="size"
    )


def runpp_difference(plan: xr.Dataset, net: pp.pandapowerNet, state: str) -> float:
    factor, _, outage = state.partition(" ")
    planned = ps.apply(plan, net, scenario=state)
    planned.load[["p_mw", "q_mvar"]] *= float(factor)
    planned.gen["p_mw"] *= float(factor)
    if outage:
        table, index = outage.split(":")
        planned[table].loc[int(index), "in_service"] = False
    pp.runpp(planned, numba=False)
    theirs, ours = planned.res_bus.vm_pu.loc[plan.bus.values].values, plan.v_ac_pu.sel(scenario=state).values
    return np.nanmax(np.abs(theirs - ours)) if (np.isnan(theirs) == np.isnan(ours)).all() else np.inf


def summary(name: str, plan: xr.Dataset, tried: xr.Dataset) -> dict[str, object]:
    new = plan.size_mvar[plan.placed & ~plan.existing].to_series()
    worst = tried.scenario_band_violation_pu.to_series()
    return {
        "Plan": name,
        "New devices (bus: MVAr)": ", ".join(f"{bus}: {size:.3g}" for bus, size in new.items()) or "none",
        "Cost": f"{plan.total_cost.item():.0f}",
        "States outside the band": f"{(~tried.scenario_secure_ac).sum().item()} of {tried.sizes['scenario']}",
        "Worst violation, p.u.": f"{worst.max():.4f}" + (f" ({worst.idxmax()})" if worst.max() > 1e-5 else ""),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    net = pn.case30()
    net.bus["name"] = None
    pp.toolbox.reindex_buses(net, {index: index + 1 for index in net.bus.index})  # MATPOWER's numbers
    snapshot = ps.place(ps.Problem(net, candidates=CANDIDATES, scenarios=[1.2]), polish="ac")
    tried = ps.solve(ps.Problem(net, candidates=installed(snapshot), soft_band=True, **STATES), "ac")
    robust = ps.place(ps.Problem(net, candidates=CANDIDATES, **STATES), polish="ac")
    print_table("On the AC flow", [summary("For the peak alone", snapshot, tried), summary("Robust", robust, robust)])
    print(f"\n{robust.message.item()}")
    difference = max(runpp_difference(robust, net, state) for state in robust.scenario.values)
    print(f"pandapower.runpp differs by at most {difference:.1e} p.u. over the {robust.sizes['scenario']} states.")
