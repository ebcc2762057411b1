"""How much does the paper's reweighted heuristic give away? Run with: python studies/heuristic.py"""

import warnings

import numpy as np
import xarray as xr
from showing import picture, print_table

import pyomo_stress as ps

CASES = ("case14", "case30", "case39", "case57", "case118", "case_ACTIVSg200")
DEVICES = (1, 2, 3, 4, 6, 8, 10, 12)
BAND = 0.1  # wide enough that few devices can hold it, so that the stress decides
TIME_LIMIT = 180  # seconds for each case, which its placements share
SAME = 1e-3


def summary(name: str, result: xr.Dataset) -> dict[str, object]:
    exact, reweighted = (result.sel({"method": method}) for method in ("exact", "reweighted"))
    possible = exact.stress.notnull()
    excess = result.heuristic_excess.dropna("devices")
    return {
        "Case": name,
        "Counts with a plan": int(possible.sum()),
        "Proven": int((exact.status == "optimal").sum()),
        "Heuristic finds none": int((possible & reweighted.stress.isnull()).sum()),
        "Heuristic uses fewer": int((reweighted.n_devices < exact.n_devices).sum()),
        f"Within {SAME:.1%}": int((excess <= SAME).sum()),
        "Median excess": f"{np.median(excess):.1%}" if excess.size else "",
        "Worst excess": f"{excess.max().item():.1%} at {excess.idxmax().item():g}" if excess.size else "",
        "Exact (s)": f"{exact.solve_seconds.sum().item():.1f}",
        "Reweighted (s)": f"{reweighted.solve_seconds.sum().item():.1f}",
    }


def main() -> None:
    results = {name: ps.frontier(ps.Problem(name, band=BAND), DEVICES, time_limit=TIME_LIMIT) for name in CASES}
    print_table(f"Exact against reweighted at {DEVICES} devices", (summary(*item) for item in results.items()))
    excess = np.concatenate([result.heuristic_excess.dropna("devices").values for result in results.values()])
    print(
        f"\nOf {len(excess)} placements, {(excess <= SAME).sum()} are within {SAME:.1%} of the exact one and "
        f"{(excess > 0.1).sum()} are over 10% above it. Median {np.median(excess):.1%}, worst {excess.max():.1%}."
    )
    with picture("heuristic", (13, 11), len(CASES) // 2, 2) as axes:
        for ax, result in zip(axes.flat, results.values(), strict=True):
            ps.plot(result, ax=ax)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)  # the comparison is on the linear model
    main()
