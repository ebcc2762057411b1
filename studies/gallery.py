"""Draw the pictures of docs/gallery.md again. Run with: python studies/gallery.py"""

import warnings
from pathlib import Path

from PIL import Image

import pyomo_stress as ps
from pyomo_stress.results.plots import figure_of

ROOT = Path(__file__).parents[1]
BANKS = {"kind": "capacitor", "capacity_mvar": 15, "step_mvar": 2.5, "fixed_cost": 100}


def draw(name: str, result, kind: str | None = None) -> None:
    path = ROOT / "docs" / "gallery" / f"{name}.png"
    figure_of(result, kind).savefig(path, dpi=95)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)  # a third of the size


def main() -> None:
    valley = ps.Problem(
        ROOT / "cases" / "valley.raw", band=0.05, contingencies="branches", min_load_factor=1.3, **BANKS
    )
    plan = ps.place(valley)
    for kind in ("voltages", "grid", "states", "loading"):
        draw(f"plan_{kind}", plan, kind)
    draw("nose", ps.margin(valley, plan))
    problem = ps.Problem("case30", band=0.05, capacity_mvar=15)
    assessment = ps.assess(problem)
    for kind in ("ranking", "grid", "qv"):
        draw(f"assessment_{kind}", assessment, kind)
    draw("comparison", ps.compare(problem))
    draw("frontier", ps.frontier(problem, range(1, 9), ["exact", "reweighted", "ac"], load_factor=True), "margin")
    draw("gamma", ps.place(problem, gamma=[0, 1e-4, 4e-4, 1.6e-3, 6.4e-3, 2.56e-2]))
    run = ps.simulate(problem.changed(candidates=[7, 8, 19, 30]), steps=600, jump=0.3)
    for kind in ("injections", "convergence"):
        draw(f"control_{kind}", run, kind)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    main()
