"""Proven placement for least losses on MATPOWER's radial feeders.

    python studies/feeders.py [CASE ...] [--devices K ...] [--cap SECONDS]

Each device gives from zero to 80% of the feeder's reactive load, and the band is ±30%. The default takes two minutes.
"""

import argparse
import warnings

from showing import print_table

import pyomo_stress as ps

CASES = ("case22", "case33bw", "case51he", "case69", "case70da", "case74ds", "case85", "case94pi")
LARGER = ("case118zh", "case136ma", "case141")


def row(case: str, devices: int, cap: float) -> dict[str, object]:
    grid = ps.load_grid(case)
    capacity = 0.8 * grid.nodes.load.imag.sum() * grid.base_mva
    plan = ps.place(
        ps.Problem(grid, objective="losses", band=0.3, capacity_mvar=(0, capacity)), devices, time_limit=cap
    )
    kilowatts = {"Before": plan.losses_before_mw, "After": plan.losses_mw, "Bound": plan.losses_bound_mw}
    return {
        "Case": case,
        "Buses chosen": " ".join(map(str, plan.bus[plan.placed].values)),
        **{f"{name} (kW)": f"{1000 * mw.item():.3f}" for name, mw in kilowatts.items()},
        "Status": plan.status.item(),
        "Seconds": f"{plan.solve_seconds.item():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=(*CASES, *LARGER))
    parser.add_argument("--devices", nargs="+", type=int, default=[3])
    parser.add_argument("--cap", type=float, default=60, help="the time limit of each call")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", ps.StressWarning)
    print_table("Least losses on feeders", (row(case, k, asked.cap) for case in asked.cases for k in asked.devices))
