"""Two Dask workers against one, and the overhead of a run. Run on a quiet machine: python studies/dask_benchmark.py

Every study starts from an empty store. Times are read from the progress reports, so that starting the workers and
saving the result, which a study pays once, are shown apart from the runs.
"""

import logging
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from showing import print_table

import pyomo_stress as ps

REAL, REAL_RUNS = 'cases = "case1354pegase"\nmethods = "nonconvex"\nband = 0.1', 24
TINY, TINY_RUNS = 'cases = "case9"', 100


class Finishes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Run "):
            self.times.append(time.perf_counter())


@dataclass
class Timing:
    whole: float
    to_first: float
    per_run: float  # once every worker has finished one, and so has its imports behind it
    solving: float  # per run, inside `solve`
    resuming: float


def measured(text: str, runs: int, workers: int) -> Timing:
    finishes, logger = Finishes(), logging.getLogger("pyomo_stress.progress")
    logger.setLevel(logging.INFO)
    logger.addHandler(finishes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "benchmark.toml")
        path.write_text(f"{text}\nload_factors = {np.linspace(0.9, 1, runs).tolist()}\n")
        started = time.perf_counter()
        result = ps.run_study(path, workers=workers)
        ended = time.perf_counter()
        ps.run_study(path)
        resuming = time.perf_counter() - ended
    logger.removeHandler(finishes)
    if result.stress.isnull().any():
        raise SystemExit("A run has no plan, so its time says nothing.")
    warm = finishes.times[workers - 1 :]
    per_run = (warm[-1] - warm[0]) / (len(warm) - 1)
    # The slowest solve is the first, which loads the solver and is not among the later runs.
    solving = np.sort(result.solve_seconds.values.ravel())[:-workers].mean()
    return Timing(ended - started, finishes.times[0] - started, per_run, solving, resuming)


def main() -> None:
    tiny = measured(TINY, TINY_RUNS, 1)
    one, two = (measured(REAL, REAL_RUNS, workers) for workers in (1, 2))
    timings = {
        f"{TINY_RUNS} tiny runs, one worker": tiny,
        f"{REAL_RUNS} real runs, one worker": one,
        f"{REAL_RUNS} real runs, two workers": two,
    }
    print_table(
        "Seconds",
        (
            {
                "Study": name,
                "Whole call": f"{timing.whole:.1f}",
                "To the first result": f"{timing.to_first:.1f}",
                "Each later run": f"{timing.per_run:.3f}",
                "Inside each solve": f"{timing.solving:.3f}",
                "Again, all stored": f"{timing.resuming:.1f}",
            }
            for name, timing in timings.items()
        ),
    )
    print(f"\nTwo workers against one: {one.per_run / two.per_run:.2f}× running, {one.whole / two.whole:.2f}× in all.")
    print(f"Overhead of a tiny run, with building its Problem: {1000 * (tiny.per_run - tiny.solving):.0f} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    main()
