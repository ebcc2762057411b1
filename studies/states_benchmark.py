"""Many states beside their baselines: the AC check and the margin of every outage, with the answers compared.

    python studies/states_benchmark.py [check] [margin] [--before FOLDER] [--small]

`check` takes about two minutes and `margin` one. FOLDER is a checkout of the first release, the baseline of `margin`.
Each side has a process of its own. The clock runs from a loaded grid, with the imports done, to the finished answer.
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Answers = dict[str, float]  # by the name of the state
HERE = Path(__file__).resolve()
BAND = 0.1


def _outages(net: Any) -> list[tuple[str, int]]:
    return [(table, index) for table in ("line", "trafo") for index in net[table].index]


def _net(case: str) -> Any:
    import pandapower.networks

    return getattr(pandapower.networks, case)()


def check_by_assess(case: str) -> Callable[[], Answers]:
    """The whole of it: the Problem's flows, the band and the loading in every state, and the worst state's indices."""
    import pyomo_stress as ps

    grid = ps.load_grid(_net(case))
    ps.assess(ps.Problem("case9", contingencies="branches"))

    def run() -> Answers:
        problem = ps.Problem(grid, band=BAND, contingencies="branches")
        ps.assess(problem)
        return {state.name: abs(state.before).min() for state in problem.states if state.before is not None}

    return run


def check_by_runpp(case: str) -> Callable[[], Answers]:
    """Each flow starts from the intact one, on the fastest Newton that pandapower finds installed."""
    import pandapower as pp

    pp.runpp(net := _net(case))
    start = {"init_vm_pu": net.res_bus.vm_pu.copy(), "init_va_degree": net.res_bus.va_degree.copy()}

    def run() -> Answers:
        lowest = {}
        for table, index in _outages(net):
            net[table].at[index, "in_service"] = False
            try:
                pp.runpp(net, **start)
                lowest[f"{table}:{index}"] = net.res_bus.vm_pu.min()
            except pp.LoadflowNotConverged:
                pass
            net[table].at[index, "in_service"] = True
        return lowest

    return run


def check_by_lightsim2grid(case: str) -> Callable[[], Answers]:
    """Its own contingency analysis on KLU. It gives the flows, with no test of stability."""
    import pandapower as pp
    from lightsim2grid.lightsim2grid_cpp import AlgorithmType, ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

    pp.runpp(net := _net(case))
    model = init_from_pandapower(net)
    start = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    start = np.append(start, np.ones(model.total_bus() - len(start)))

    def run() -> Answers:
        analysis = ContingencyAnalysisCPP(model)
        analysis.change_algorithm(AlgorithmType.NRSing_KLU)
        analysis.handle_disconnected_grid = True
        analysis.add_all_n1()
        analysis.compute(start, 10, 1e-8)
        solved = zip(_outages(net), np.abs(analysis.get_voltages()), strict=True)
        return {f"{table}:{index}": v[v > 0].min() for (table, index), v in solved if v.any()}

    return run


def margins_at_once(case: str) -> Callable[[], Answers]:
    import pyomo_stress as ps

    grid = ps.load_grid(case)
    ps.margin("case9")
    return lambda: ps.margin(ps.Problem(grid, contingencies="branches")).state_load_factor.to_series().to_dict()


def margins_one_by_one(case: str) -> Callable[[], Answers]:
    """The first release leaves out the outages that have no flow, which are the slowest."""
    import pyomo_stress as ps

    grid = ps.load_grid(case)
    ps.margin("case9")

    def run() -> Answers:
        problem = ps.Problem(grid, contingencies="branches")
        return {state.name: ps.margin(problem, scenario=state.name).max_load_factor.item() for state in problem.states}

    return run


def _measure_here(job: str, case: str, output: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    run = globals()[job](case)
    wall, processor = time.perf_counter(), time.process_time()
    answers = run()
    figures = {
        "seconds": time.perf_counter() - wall,
        "own_seconds": time.process_time() - processor,
        "answers": answers,
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    Path(output).write_text(json.dumps(figures | {"megabytes": peak}))


def measure(job: Callable[[str], Any], case: str, package: Path = HERE.parents[1]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "figures.json")
        command = [sys.executable, str(HERE), "--measure", job.__name__, case, str(output)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(package)}, check=True, stdout=subprocess.DEVNULL)
        return json.loads(output.read_text())


def row(name: str, ours: dict[str, Any], theirs: dict[str, Any], tolerance: float) -> None:
    both = ours["answers"].keys() & theirs["answers"].keys()
    apart = max(abs(ours["answers"][state] - theirs["answers"][state]) for state in both)
    print(f"{name}: {theirs['seconds'] / ours['seconds']:.2f}× the speed, {len(both)} answers within {apart:.1e}")
    for side, figures in (("product ", ours), ("baseline", theirs)):
        print(
            f"  {side} {figures['seconds']:7.2f} s ({figures['own_seconds']:.2f} s of processor in the main process) "
            f"{figures['megabytes']:5.0f} MB, {len(figures['answers'])} states solved"
        )
    if apart > tolerance or theirs["answers"].keys() - both:
        raise SystemExit(f"{name}: the answers differ, or the baseline solves states that the product does not")


def check(case: str = "case1354pegase") -> None:
    ours = measure(check_by_assess, case)
    row(f"AC check of every outage of {case}, against runpp", ours, measure(check_by_runpp, case), 1e-6)
    row("The same against lightsim2grid's contingency analysis", ours, measure(check_by_lightsim2grid, case), 1e-6)


def margin(before: Path, case: str = "case300") -> None:
    ours, theirs = measure(margins_at_once, case), measure(margins_one_by_one, case, before.resolve())
    row(f"Margin of every outage of {case}, against the first release", ours, theirs, 1e-4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="check|margin", help="by default both")
    parser.add_argument("--before", type=Path, metavar="FOLDER")
    parser.add_argument("--small", action="store_true", help="on case30, to see that it runs")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        _measure_here(*given.measure)
        return
    rows, case = set(given.rows or ("check", "margin")), ["case30"] * given.small
    if rows - {"check", "margin"}:
        parser.error("the rows are check and margin")
    if "margin" in rows and given.before is None:
        parser.error("margin needs --before, a checkout of the first release")
    if "check" in rows:
        check(*case)
    if "margin" in rows:
        margin(given.before, *case)


if __name__ == "__main__":
    main()
