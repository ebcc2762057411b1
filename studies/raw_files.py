"""Checks of the PSS/E reader that are too long for the tests, or need other people's files.

python studies/raw_files.py solved FOLDER    how well each RAW or RAWX file gives back its own voltages
python studies/raw_files.py scaling          time and memory against size, beside the same case as a .m file
python studies/raw_files.py random           the property tests, on many more seeds
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.files.text import decode
from pyomo_stress.grid.library import matpower_case
from pyomo_stress.grid.psse.reading import read_case
from pyomo_stress.grid.saved import is_solved_state
from pyomo_stress.physics.acflow import solve_flow

CASES = ("case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k")
OWNERS = ",1,1.0000,0,1.0000,0,1.0000,0,1.0000"


def against_saved(path: Path) -> dict[str, object]:
    row: dict[str, object] = {"File": path.name, "Revision": "", "Buses": "", "Largest error, p.u.": "", "Remark": ""}
    try:
        grid, case = ps.load_grid(path), read_case(decode(path.read_bytes(), path.name)[0], path.name)
    except ps.InputError as error:
        return row | {"Remark": f"refused: {error}"}
    row |= {"Revision": case.revision, "Buses": len(grid.buses), "Remark": " ".join(grid.doubts)[:120]}
    saved, flow = case.voltage[np.isin(case.numbers, grid.buses.label)], solve_flow(grid, q_limits=True)
    if flow is None or not is_solved_state(saved):
        return row | {"Remark": "no power flow" if flow is None else "holds no solved state"}
    return row | {"Largest error, p.u.": f"{np.nanmax(np.abs(np.abs(flow.voltage[grid.buses.node]) - abs(saved))):.1e}"}


def as_raw(name: str, folder: str) -> Path:
    """A MATPOWER case in revision 33, with every field written out as PSS/E does."""
    case = ps.load_grid(name).source
    bus, gen, branch = case.bus.tolist(), case.gen.tolist(), case.branch.tolist()
    sections = [
        [f"{b[0]:.0f},'BUS {b[0]:<8.0f}',{b[9]},{b[1]:.0f},1,1,1,{b[7]:.5f},{b[8]:.4f},1.1,0.9,1.1,0.9" for b in bus],
        [f"{b[0]:.0f},'1 ',1,1,1,{b[2]},{b[3]},0.000,0.000,0.000,0.000,1,1,0" for b in bus if b[2] or b[3]],
        [f"{b[0]:.0f},'1 ',1,{b[4]},{b[5]}" for b in bus if b[4] or b[5]],
        [
            f"{g[0]:.0f},'1 ',{g[1]},{g[2]},{g[3]},{g[4]},{g[5]},0,{g[6]},0.0,1.0,0.0,0.0,1.0,{g[7]:.0f},100.0,"
            f"{g[8]},{g[9]}{OWNERS},0,1.0000"
            for g in gen
        ],
        [
            f"{b[0]:.0f},{b[1]:.0f},'1 ',{b[2]},{b[3]},{b[4]},{b[5]},0.0,0.0,0.0,0.0,0.0,0.0,{b[10]:.0f},1,0.0{OWNERS}"
            for b in branch
            if not b[8]
        ],
        [
            f"{b[0]:.0f},{b[1]:.0f},0,'1 ',1,1,1,0.0,0.0,2,'        ',{b[10]:.0f}{OWNERS}\n{b[2]},{b[3]},100.0\n"
            f"{b[8]},0.0,{b[9]},{b[5]},0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0\n1.0,0.0"
            for b in branch
            if b[8]
        ],
    ]
    path = Path(folder, f"{name}.raw")
    path.write_text("\n".join([f"0,{case.base_mva},33", "", "", *("\n".join([*s, "0"]) for s in sections), "Q"]))
    return path


def seconds(path: Path) -> float:
    started = time.process_time()
    ps.load_grid(path)
    return time.process_time() - started


def cost(name: str, folder: str) -> dict[str, object]:
    path = as_raw(name, folder)
    own, matpower = (min(seconds(file) for _ in range(2)) for file in (path, matpower_case(name)))
    tracemalloc.start()  # in a run of its own, as tracing slows it
    buses = len(ps.load_grid(path).buses)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        **{"Buses": f"{buses:,}", "Size, MB": f"{path.stat().st_size / 1e6:.1f}", "CPU time, s": f"{own:.2f}"},
        **{"µs per bus": f"{own / buses * 1e6:.0f}", "Times that of the .m file": f"{own / matpower:.1f}"},
        **{"Peak memory, MB": f"{peak / 1e6:.0f}", "kB per bus": f"{peak / buses / 1e3:.1f}"},
    }


def properties(seeds: int, folder: Path) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.grid import test_psse_properties as tests

    for form in tests.FORMS:
        tests.test_a_random_grid_reads_back_the_same(folder, form, range(seeds // 50))
    tests.test_a_damaged_file_gives_a_grid_or_an_error_with_its_line(folder, range(seeds))
    print(f"{seeds // 50} grids read back the same in each form, and {seeds} damaged files were read or refused.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("solved").add_argument("folder", type=Path)
    commands.add_parser("scaling").add_argument("cases", nargs="*", default=CASES)
    commands.add_parser("random").add_argument("--seeds", type=int, default=3000)
    asked = parser.parse_args()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ps.StressWarning)
    with tempfile.TemporaryDirectory() as folder:
        if asked.command == "solved":
            paths = sorted(path for path in asked.folder.rglob("*") if path.suffix.lower() in (".raw", ".rawx"))
            if not paths:
                parser.error(f"There is no RAW file in {asked.folder}.")
            print_table("The flow with reactive limits against the saved voltages", map(against_saved, paths))
        elif asked.command == "scaling":
            print_table("Reading a RAW file", [cost(name, folder) for name in asked.cases])
        else:
            properties(asked.seeds, Path(folder))


if __name__ == "__main__":
    main()
