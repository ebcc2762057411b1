"""How fast and how robust the controllers are. Run with: python studies/controller_benchmark.py [section ...]

The sections are iterations, grids, random, speed and faults. Times are process CPU time.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import xarray as xr
from controller import paper_problem
from showing import print_table

import pyomo_stress as ps

LONG = 40_000  # steps
GRIDS = ["case30", "case57", "case118", "case300", "case69", "case1354pegase", "case_ACTIVSg2000"]
RANDOM_GRIDS = [
    *("case14", "case24_ieee_rts", "case_ieee30", "case39", "case57", "case60nordic", "case89pegase", "case118"),
    *("case145", "case_ACTIVSg200", "case300", "case33bw", "case69", "case85", "case141"),
]
FAULTS: list[dict[str, Any]] = [
    *({"noise_mvar": noise} for noise in (0.01, 1)),
    *({"loss": loss} for loss in (0.01, 0.5, 0.9)),
    *({"delay": delay} for delay in (1, 20)),
]


def ending(run: xr.Dataset) -> str:
    if run.status == "converged":
        return f"{int(run.settled_step) + 1:,}"
    return f"{run.status.item()}, {float(run.distance_pu[-max(run.sizes['step'] // 10, 1) :].max()):.0e} p.u."


def dual_ascent(steps: int, **settings: Any) -> xr.Dataset:
    return ps.simulate(paper_problem(), "dual-ascent", "linear", steps, record_every=10, **settings)


def tuned() -> xr.Dataset:
    """Dual ascent with the largest step that reaches the optimum, to within 2%. Its rate goes with the step.

    That flatters it: beyond the default, it can reach the optimum and lose it again much later.
    """
    stable = dual_ascent(1).attrs["step_size"]
    unstable = 4 * stable
    while unstable > 1.02 * stable:
        middle = (stable + unstable) / 2
        if dual_ascent(2000, step_size=middle).status == "diverged":
            unstable = middle
        else:
            stable = middle
    while (run := dual_ascent(LONG // 4, step_size=stable)).status != "converged":
        stable /= 1.02
    return run


def iterations() -> None:
    fast = ps.simulate(paper_problem(), plant="linear", steps=200)
    runs = {"accelerated": fast, "dual ascent, tuned": tuned(), "dual ascent, default": dual_ascent(LONG)}
    print_table(
        "Steps to within 1e-4 p.u. of the optimum in the paper's experiment",
        (
            {
                "Algorithm": name,
                "Step size": "none" if run is fast else f"{run.attrs['step_size']:.4f}",
                "Steps": ending(run),
                "Times accelerated": f"{(run.settled_step + 1) / (fast.settled_step + 1):,.0f}",
            }
            for name, run in runs.items()
        ),
    )


def grids() -> None:
    rows = []
    for name in GRIDS:
        problem = ps.Problem(name)
        run = ps.simulate(problem, steps=300)
        band = f"{float(run.band_violation_pu[-1]):.4f}"
        rows.append(
            {"Grid": name, "Devices": len(problem.sites), "Steps": ending(run), "Outside the band (p.u.)": band}
        )
    print_table("The accelerated controller on the AC plant, with every default", rows)


def random() -> None:
    """Sites, capacities, bands and network models drawn at random. Infeasible draws are passed over."""
    draws, steps, statuses = np.random.default_rng(7), [], Counter[str]()
    for name in RANDOM_GRIDS:
        usual = ps.Problem(name)
        labels, capacity = usual.sites.label, usual.sites.q_max[0] * usual.grid.base_mva
        for _ in range(12):
            problem = ps.Problem(
                usual.grid,
                network=["effective", "lossless"][draws.integers(2)],
                band=[None, 0.05, 0.08, 0.12][draws.integers(4)],
                capacity_mvar=capacity * draws.choice([0.2, 1, 5]),
                candidates=draws.choice(labels, int(len(labels) * draws.uniform(0.1, 1)) + 1, replace=False),
            )
            for length in (300, 2000):
                run = ps.simulate(problem, plant="linear", steps=length)
                if run.status in ("converged", "infeasible"):
                    break
            statuses[run.status.item()] += 1
            if run.status == "converged":
                steps.append(int(run.settled_step) + 1)
            elif run.status != "infeasible":
                print(f"{name}: {run.message.item()}")
    median, most, worst = np.percentile(steps, [50, 90, 100])
    row = {**statuses, "Median steps": f"{median:.0f}", "90% within": f"{most:.0f}", "Most": f"{worst:.0f}"}
    print_table("The accelerated controller on random problems, for up to 2,000 steps", [row])


def per_second(work: Callable[[], object], count: int) -> float:
    started = time.process_time()
    work()
    return count / (time.process_time() - started)


def speed_row(name: str, steps: int = 2000, flows: int = 60) -> dict[str, str]:
    net = getattr(pandapower.networks, name)()
    problem = ps.Problem(net, band=0.1)
    devices = pp.create_sgens(net, problem.sites.label, p_mw=0.0)
    # With noise the injections move at every step, so that no flow starts at its solution.
    noisy = ps.simulate(problem, steps=200 + flows, noise_mvar=0.01)
    injections = noisy.q_mvar.sel(bus=problem.sites.label).values[-flows:]
    numba = find_spec("numba") is not None
    pp.runpp(net, numba=numba)

    def loop(**options: Any) -> None:
        for q in injections:
            net.sgen.loc[devices, "q_mvar"] = q
            pp.runpp(net, numba=numba, init="results", **options)

    plain = per_second(loop, flows)
    recycled = per_second(lambda: loop(recycle={"bus_pq": True, "trafo": False, "gen": False}), flows)
    ours = per_second(lambda: ps.simulate(problem, steps=steps, noise_mvar=0.01), steps)
    return {
        "Grid": name,
        "`simulate`": f"{ours:,.0f}",
        f"`runpp`, {'with' if numba else 'no'} numba": f"{plain:.0f}",
        "Ratio": f"{ours / plain:.1f}",
        "`runpp` with `recycle`": f"{recycled:.0f}",
        "Ratio to that": f"{ours / recycled:.1f}",
    }


def speed() -> None:
    title = "Steps per CPU second on the AC plant. The runpp loop has no controller and starts from its last result."
    print_table(title, (speed_row(name) for name in ("case30", "case118", "case300")))


def faults() -> None:
    rows = [
        {
            "Fault": ", ".join(f"`{name}={value}`" for name, value in fault.items()),
            "accelerated": ending(ps.simulate(paper_problem(), plant="linear", steps=2000, **fault)),
            "dual ascent": ending(dual_ascent(LONG, **fault)),
        }
        for fault in FAULTS
    ]
    print_table("Steps to converge under faults, or the largest distance in the last tenth of the run", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    warnings.simplefilter("ignore", DeprecationWarning)  # pandapower's, about its own example grids
    sections = {section.__name__: section for section in (iterations, grids, random, speed, faults)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown section {', '.join(sorted(unknown))}: choose from {', '.join(sections)}.")
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
