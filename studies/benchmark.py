"""Placement and dispatch beside their baselines: time, peak memory, and whether the answers agree.

    python studies/benchmark.py [SECTION ...] [--cap SECONDS] [--before CHECKOUT] [--no-slower] [--only TEXT]

Every measurement has a process of its own. The clock runs from a finished Problem, with the imports done. The baseline
"before" is the package at an earlier commit, taken from git unless --before names a checkout. The sections that solve
a MILP or CVXPY's problem take over an hour together, nearly all of it in the baselines, and need the `benchmark` extra.

The sections outage-check and outage-margin are those of states_benchmark.py. The AC model has ac_benchmark.py.
"""

import argparse
import csv
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import states_benchmark

HERE = Path(__file__).resolve().parent
BEFORE = "8a63be3"
LIBRARY = [
    *("case89pegase", "case118", "case_ACTIVSg200", "case_ACTIVSg500", "case1888rte", "case1951rte"),
    *("case_ACTIVSg2000", "case2736sp", "case2737sop", "case2746wop", "case2746wp", "case2848rte", "case2868rte"),
    *("case2869pegase", "case3012wp", "case3120sp"),
]
Figures = dict[str, Any]
Side = tuple[str, dict[str, Any]]  # a job of benchmark_jobs.py, and its arguments


@dataclass(frozen=True)
class Row:
    name: str
    problem: dict[str, Any]
    product: Side
    baseline: Side | None = None
    before: bool = False  # whether the baseline runs on the earlier package


def measure(checkout: Path, problem: dict[str, Any], side: Side) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "job")).write_bytes(pickle.dumps((problem, *side)))
        command = [sys.executable, str(HERE / "benchmark_jobs.py"), str(file)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, cwd=folder, check=True)
        figures: Figures = pickle.loads(file.read_bytes())
    if figures["checkout"] != checkout.resolve():
        raise SystemExit(f"The package was imported from {figures['checkout']}, not from {checkout}.")
    return figures


def words(figures: Figures) -> str:
    proven = np.atleast_1d(figures["proven"])
    answer = f"Δ {figures['value']:.6f}" if len(proven) == 1 else f"{proven.sum()} of {len(proven)} proven"
    return f"{figures['seconds']:7.2f} s {figures['megabytes']:5.0f} MB  {answer}, gap {figures['gap']:.2%}"


def agreement(name: str, ours: Figures, theirs: Figures) -> str:
    """A proven answer that the other side contradicts ends the run. Frontiers are compared as far as both go."""
    columns = [np.atleast_1d(side[key]) for key in ("value", "proven") for side in (ours, theirs)]
    mine, other, mine_proven, other_proven = (column[: min(map(len, columns))] for column in columns)
    equal = np.isclose(mine, other, rtol=2e-4, atol=1e-6)
    if np.any(~equal & np.where(mine > other, mine_proven, other_proven)):
        raise SystemExit(f"{name}: the answers differ, {mine} against {other}")
    return "equal" if equal.all() else "better" if np.all(equal | (mine < other)) else "WORSE"


def run(row: Row, before: Callable[[], Path]) -> tuple[float, bool] | None:
    """Print both sides. Returns how many times faster the product is, and whether the baseline was cut short."""
    ours = measure(HERE.parent, row.problem, row.product)
    if row.baseline is None:
        print(f"{row.name}: {words(ours)}{'' if np.all(ours['proven']) else ', NOT proven'}")
        return None
    theirs = measure(before() if row.before else HERE.parent, row.problem, row.baseline)
    capped = bool(np.all(ours["proven"]) and not np.all(theirs["proven"]) and "time_limit" in row.baseline[1])
    ratio = theirs["seconds"] / ours["seconds"]
    print(f"{row.name}: {'at least ' * capped}{ratio:.2f}× the speed, answer {agreement(row.name, ours, theirs)}")
    print(f"  product  {words(ours)}\n  {'before  ' if row.before else 'baseline'} {words(theirs)}")
    return ratio, capped


def placing(devices: int, limit: float, method: str = "exact") -> Side:
    return "place", {"devices": devices, "time_limit": limit, "method": method}


def against_milp(case: str, network: str, band: Any, devices: Any, limit: float, **more: Any) -> Row:
    problem = {"grid": case, "network": network, "band": float(band), **more}
    return Row(
        f"{case}, {devices} devices", problem, placing(int(devices), limit), placing(int(devices), limit, "milp")
    )


def listed(name: str, cap: float) -> Iterator[Row]:
    for case, network, band, devices, _ in csv.reader((HERE.parent / "tests/data" / name).read_text().splitlines()[2:]):
        yield against_milp(case, network, band, devices, min(cap, 300))


def twenty(cap: float) -> Iterator[Row]:
    for case, devices in (("case1354pegase", 10), ("case1354pegase", 20), ("case300", 20), ("case2383wp", 20)):
        problem = {"grid": case, "band": 0.2}
        yield Row(f"{case}, {devices} devices", problem, placing(devices, 600), placing(devices, cap), before=True)


def library(_: float) -> Iterator[Row]:
    for case in LIBRARY:
        for devices in (15, 20):
            yield Row(f"{case}, {devices} devices", {"grid": case, "band": 0.2}, placing(devices, 90))


def long_frontier(cap: float) -> Iterator[Row]:
    sides = ("frontier", {"most": 20, "time_limit": None}), ("frontier", {"most": 13, "time_limit": cap})
    yield Row("case_ACTIVSg200, 1 to 20 devices against 1 to 13", {"grid": "case_ACTIVSg200"}, *sides, before=True)


def large_placement(cap: float) -> Iterator[Row]:
    problem, sides = {"grid": "case9241pegase", "band": 0.3}, (placing(20, 120), placing(20, min(cap, 120)))
    yield Row("case9241pegase, 20 devices, 120 s allowed", problem, *sides, before=True)


def large_outages(cap: float) -> Iterator[Row]:
    """The earlier package leaves out the outages that have no flow unaided, so both sides go without them."""
    problem = {"grid": "case1354pegase", "band": 0.2, "contingencies": "solvable"}
    yield Row("case1354pegase, N-1, 10 devices", problem, placing(10, 120), placing(10, min(cap, 120)), before=True)


def gaps(cap: float) -> Iterator[Row]:
    for case in ("case300", "case1354pegase", "case2383wp"):
        yield against_milp(case, "effective", 0.2, 20, min(cap, 60))
    yield against_milp("case_ACTIVSg500", "effective", 0.05, 10, min(cap, 60))


def linear(_: float) -> Iterator[Row]:
    for case in ("case_ACTIVSg10k", "case_ACTIVSg25k"):
        for band in (None, 0.3):
            name = f"{case}, band {band or 'of the case'}, against linprog"
            yield Row(name, {"grid": case, "band": band}, ("solve", {}), ("cold_linprog", {}))


def dispatch(_: float) -> Iterator[Row]:
    yield Row("case1354pegase against dense CVXPY", {"grid": "case1354pegase"}, ("solve", {}), ("dense_cvxpy", {}))
    nonconvex = "solve", {"method": "nonconvex"}
    yield Row("case9241pegase against bare Ipopt", {"grid": "case9241pegase"}, nonconvex, ("bare_ipopt", {}))


def frontiers(cap: float) -> Iterator[Row]:
    for case, most, each in (("case118", 20, 20), ("case_ACTIVSg200", 7, 120)):
        product, baseline = {"most": most, "time_limit": 400}, {"most": most, "time_limit": min(cap, each)}
        yield Row(f"{case}, 1 to {most} devices", {"grid": case}, ("frontier", product), ("separate_milps", baseline))


def large(_: float) -> Iterator[Row]:
    for case in ("case9", "case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        yield Row(f"{case}, linear", {"grid": case}, ("solve", {}))


SECTIONS: dict[str, Callable[[float], Iterator[Row]]] = {
    "twenty": twenty,
    "library": library,
    "long-frontier": long_frontier,
    "large-placement": large_placement,
    "large-outages": large_outages,
    "linear": linear,
    "hard": lambda cap: listed("placement_hard.csv", cap),
    "easy": lambda cap: listed("placement.csv", cap),
    "gaps": gaps,
    "dispatch": dispatch,
    "frontiers": frontiers,
    "large": large,
    "outages": lambda cap: iter([against_milp("case118", "effective", 0.1, 10, cap, contingencies="n-1")]),
}

OF_STATES: dict[str, Callable[[Path], None]] = {
    "outage-check": lambda _: states_benchmark.check(),
    "outage-margin": states_benchmark.margin,
}
NAMES = [*SECTIONS, *OF_STATES]


def checked_out(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", BEFORE, "pyomo_stress"], cwd=HERE.parent, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"git does not have the commit {BEFORE} here. Name a checkout of it with --before.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("--cap", type=float, default=600, help="seconds for a baseline's placement, at most")
    parser.add_argument("--before", type=Path, help=f"a checkout of {BEFORE}")
    parser.add_argument("--no-slower", action="store_true", help="take the same call before as every row's baseline")
    parser.add_argument("--only", action="append", help="only rows whose name holds this text; may be repeated")
    asked = parser.parse_args()
    if unknown := set(asked.sections) - set(NAMES):
        parser.error(f"unknown section {', '.join(unknown)}: choose from {', '.join(NAMES)}")
    with tempfile.TemporaryDirectory() as folder:
        before = cache(lambda: asked.before.resolve() if asked.before else checked_out(Path(folder)))
        for section in asked.sections or NAMES:
            print(f"\n== {section}")
            if section in OF_STATES:
                OF_STATES[section](before())
                continue
            rows = [row for row in SECTIONS[section](asked.cap) if any(text in row.name for text in asked.only or [""])]
            if asked.no_slower:
                rows = [
                    row if row.before else Row(row.name, row.problem, row.product, row.product, True) for row in rows
                ]
            if len(found := [one for row in rows if (one := run(row, before))]) > 1:
                ratios, capped = zip(*found, strict=True)
                mean = f"{'at least ' * any(capped)}{geometric_mean(ratios):.1f}×"
                print(f"Geometric mean {mean}, least {min(ratios):.2f}×")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    main()
