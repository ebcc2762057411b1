"""The product beside its baselines: time, peak memory, and whether the answers agree.

    python studies/benchmark.py [SECTION ...]

Every measurement has a process of its own. The clock runs from a finished Problem, with the imports done. All sections
take about an hour and a half, nearly all of it in the baselines. They need the `benchmark` extra.
"""

import csv
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import benchmark_jobs as jobs
import numpy as np

import pyomo_stress as ps

DATA = Path(__file__).parent.parent / "tests" / "data"
Side = tuple[jobs.Job, dict[str, Any]]


def _measured(settings: dict[str, Any], side: Side) -> jobs.Figures:
    warnings.simplefilter("ignore")
    ps.compare(small := ps.Problem("case9"))  # pays for the imports
    ps.place(small, 1)
    problem, started = ps.Problem(**settings), time.perf_counter()
    figures = side[0](problem, **side[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": time.perf_counter() - started, "megabytes": peak} | figures


def measure(settings: dict[str, Any], side: Side) -> jobs.Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, settings, side).result()


def words(figures: jobs.Figures) -> str:
    proven = np.atleast_1d(figures["proven"])
    answer = f"Δ {figures['value']:.6f}" if len(proven) == 1 else f"{proven.sum()} of {len(proven)} proven"
    return f"{figures['seconds']:7.2f} s {figures['megabytes']:5.0f} MB  {answer}, gap {figures['gap']:.2%}"


def row(name: str, settings: dict[str, Any], product: Side, baseline: Side) -> float:
    """Print both sides and return how many times faster the product is."""
    theirs, ours = measure(settings, baseline), measure(settings, product)
    equal = np.isclose(ours["value"], theirs["value"], rtol=2e-4, atol=1e-6)
    if np.any(~equal & ours["proven"] & (theirs["proven"] | (ours["value"] > theirs["value"]))):
        raise SystemExit(f"{name}: the answers differ, {ours['value']} against {theirs['value']}")
    agreement = "equal" if np.all(equal) else "better" if np.all(equal | (ours["value"] < theirs["value"])) else "WORSE"
    ratio = theirs["seconds"] / ours["seconds"]
    print(f"{name}: {ratio:.2f}× the speed, answer {agreement}\n  product  {words(ours)}\n  baseline {words(theirs)}")
    return ratio


def placement(case: str, network: str, band: Any, devices: Any, limit: float, **more: Any) -> float:
    asked = {"devices": int(devices), "time_limit": limit}
    sides = [(jobs.place, asked | {"method": method}) for method in ("exact", "milp")]
    return row(f"{case}, {devices} devices", {"grid": case, "network": network, "band": float(band), **more}, *sides)


def listed(name: str) -> None:
    rows = csv.reader(line for line in (DATA / name).read_text().splitlines()[2:])
    ratios = [placement(case, network, band, devices, 300) for case, network, band, devices, _ in rows]
    print(f"Geometric mean {geometric_mean(ratios):.1f}×, least {min(ratios):.2f}×")


def gaps() -> None:
    for case in ("case300", "case1354pegase", "case2383wp"):
        placement(case, "effective", 0.2, 20, 60)
    placement("case_ACTIVSg500", "effective", 0.05, 10, 60)


def dispatch() -> None:
    row("case1354pegase against dense CVXPY", {"grid": "case1354pegase"}, (jobs.solve, {}), (jobs.dense_cvxpy, {}))
    for case in ("case_ACTIVSg10k", "case_ACTIVSg25k"):
        for band in (None, 0.3):
            name = f"{case}, band {band or 'of the case'}, against linprog"
            row(name, {"grid": case, "band": band}, (jobs.solve, {}), (jobs.cold_linprog, {}))
    nonconvex = jobs.solve, {"method": "nonconvex"}
    row("case9241pegase against bare Ipopt", {"grid": "case9241pegase"}, nonconvex, (jobs.bare_ipopt, {}))


def frontiers() -> None:
    """Neither side finishes 20 counts on case_ACTIVSg200, so the last row gives a ratio for the first few."""
    for case, most, each in (("case118", 20, 20), ("case_ACTIVSg200", 20, 20), ("case_ACTIVSg200", 7, 120)):
        product, baseline = (jobs.frontier, {"most": most, "time_limit": 400}), {"most": most, "time_limit": each}
        row(f"{case}, 1 to {most} devices", {"grid": case}, product, (jobs.separate_milps, baseline))


def large() -> None:
    for case in ("case9", "case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        print(f"{case}, linear: {words(measure({'grid': case}, (jobs.solve, {})))}")
    sides = [(jobs.place, {"devices": 20, "time_limit": 120, "method": method}) for method in ("exact", "reweighted")]
    row("case9241pegase, 20 devices, against reweighted", {"grid": "case9241pegase", "band": 0.3}, *sides)


def outages() -> None:
    placement("case118", "effective", 0.1, 10, 600, contingencies="n-1")


def large_outages() -> None:
    settings = {"grid": "case1354pegase", "band": 0.2, "contingencies": "n-1"}
    figures = measure(settings, (jobs.place, {"devices": 10, "time_limit": 120}))
    print(f"case1354pegase, N-1, 10 devices, 120 s allowed: {words(figures)}")


SECTIONS: dict[str, Callable[[], None]] = {
    "hard": lambda: listed("placement_hard.csv"),
    "easy": lambda: listed("placement.csv"),
    "gaps": gaps,
    "dispatch": dispatch,
    "frontiers": frontiers,
    "large": large,
    "outages": outages,
    "large-outages": large_outages,
}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        raise SystemExit(f"Unknown section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n== {section}")
        SECTIONS[section]()
