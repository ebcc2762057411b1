"""Time and memory of reading a grid, against its size. Run with: python studies/reading_benchmark.py"""

import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path

from scipy.io import savemat

from pyomo_stress.grid.library import matpower_case
from pyomo_stress.grid.loading import load_grid

CASES = ("case_ACTIVSg2000", "case_ACTIVSg25k", "case_ACTIVSg70k")
REPEATS = 3


def as_mat(path: Path, folder: str) -> Path:
    case, copy = load_grid(path).source, Path(folder, f"{path.stem}.mat")
    tables = {"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch}
    savemat(copy, {"mpc": tables | case.others}, do_compression=True)
    return copy


def measured(path: Path) -> str:
    seconds = min(timeit.repeat(lambda: load_grid(path), timer=time.process_time, number=1, repeat=REPEATS))
    tracemalloc.start()  # in a run of its own, as tracing slows it
    buses = len(load_grid(path).buses)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    cells = (
        *(path.name, f"{buses:,}", f"{path.stat().st_size / 1e6:.1f}"),
        *(f"{seconds:.2f}", f"{seconds / buses * 1e6:.0f}", f"{peak / 1e6:.0f}", f"{peak / buses / 1e3:.1f}"),
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print("| File | Buses | Size, MB | CPU time, s | µs per bus | Peak memory, MB | kB per bus |")
    print("| --- |" + " ---: |" * 6)
    paths = [matpower_case(name) for name in CASES]
    with tempfile.TemporaryDirectory() as folder:
        for path in [*paths, *(as_mat(path, folder) for path in paths)]:
            print(measured(path), flush=True)


if __name__ == "__main__":
    main()
