"""Where does the LP stop being good enough as the load grows? Run with: python studies/linearisation.py

The devices keep the capacity that they have at the base load. The first part leaves the band open, so that a plan
exists all the way to the nose of the uncompensated AC grid. The second asks how far each model believes that a band
can be held.
"""

import warnings

import numpy as np
import xarray as xr
from showing import picture, print_table

import pyomo_stress as ps
from pyomo_stress.results.plots.style import series

CASES = ("case30", "case39", "case57", "case118")
WAY_TO_NOSE = np.linspace(0, 0.96, 13)
OPEN_BAND, BAND = (0.3, 1.5), 0.1
TOLERANCES = (0.05, 0.1)
BISECTIONS = 9


def base_capacity(grid: ps.Grid) -> float:
    return float(ps.Problem(grid).sites.q_max.max() * grid.base_mva)


def along_the_load(grid: ps.Grid, nose: float) -> xr.Dataset:
    capacity, points = base_capacity(grid), []
    for factor in 1 + WAY_TO_NOSE * (nose - 1):
        problem = ps.Problem(grid.scaled(factor), band=OPEN_BAND, capacity_mvar=capacity)
        linear, nonconvex = ps.solve(problem, "linear"), ps.solve(problem, "nonconvex")
        figures = {
            "load_factor": factor,
            "stress": nonconvex.stress,
            "gap": nonconvex.gap,
            # Both plans are judged on the same equations: the nonlinear decoupled flow.
            "given_away": linear.stress_decoupled / nonconvex.stress - 1,
            "understated": 1 - linear.stress / linear.stress_decoupled,
            "linear_error": linear.voltage_error_pu,
            "nonconvex_error": nonconvex.voltage_error_pu,
        }
        points.append(xr.Dataset(figures))
    return xr.concat(points, "way").assign_coords(way=WAY_TO_NOSE)


def first_beyond(curve: xr.Dataset, name: str, tolerance: float) -> str:
    beyond = curve.load_factor[curve[name] > tolerance]
    return f"{beyond[0].item():.2f}" if beyond.size else "never"


def last_plan(grid: ps.Grid, nose: float, method: str) -> tuple[float, xr.Dataset | None]:
    """By bisection, the greatest load factor up to the nose at which the method finds a plan, and that plan."""
    low, high, capacity, plan = 1.0, nose, base_capacity(grid), None
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        try:
            low, plan = middle, ps.solve(ps.Problem(grid.scaled(middle), band=BAND, capacity_mvar=capacity), method)
        except (ps.InfeasibleError, ps.SolverError):
            high = middle
    return low, plan


def reach(name: str, grid: ps.Grid, nose: float) -> dict[str, str]:
    row = {"Case": name}
    for method in ("linear", "nonconvex"):
        factor, plan = last_plan(grid, nose, method)
        to_the_end = nose - factor < 1.5 * (nose - 1) / 2**BISECTIONS
        row[f"Last load factor, {method}"] = "none" if plan is None else "the nose" if to_the_end else f"{factor:.2f}"
        row[f"AC violation there, {method} (p.u.)"] = "" if plan is None else f"{plan.band_violation_pu.item():.4f}"
    return row


def draw(curves: dict[str, xr.Dataset]) -> None:
    with picture("linearisation", (13, 4), 1, 3) as (promise, plan, error):
        for number, (name, curve) in enumerate(curves.items()):
            look = series(number) | {"markersize": 4}
            promise.plot(100 * curve.way, 100 * curve.understated, label=name, **look)
            plan.plot(100 * curve.way, 100 * curve.given_away, **look)
            error.plot(100 * curve.way, curve.linear_error, **look)
            error.plot(100 * curve.way, curve.nonconvex_error, color=look["color"], linestyle=":")
        promise.set(title="The LP understates its plan's stress", ylabel="Understated by (%)")
        plan.set(title="The LP's plan against the nonconvex optimum", ylabel="More stress (%)")
        error.set(title="Against the AC flow (dotted: nonconvex)", ylabel="Worst voltage error (p.u.)")
        promise.legend(frameon=False)
        for ax in (promise, plan, error):
            ax.set_xlabel("Way from the base load to the nose (%)")


def main() -> None:
    grids = {name: ps.load_grid(name) for name in CASES}
    noses = {name: ps.margin(grid).max_load_factor.item() for name, grid in grids.items()}
    curves = {name: along_the_load(grid, noses[name]) for name, grid in grids.items()}
    print_table(
        f"With an open band, at {len(WAY_TO_NOSE)} loads up to {WAY_TO_NOSE[-1]:.0%} of the way to the nose",
        (
            {
                "Case": name,
                "Nose": f"{noses[name]:.2f}",
                "Understated at base load": f"{curve.understated[0].item():.1%}",
                **{f"Beyond {part:.0%} from": first_beyond(curve, "understated", part) for part in TOLERANCES},
                "Understated at most": f"{curve.understated.max(skipna=False).item():.1%}",
                "Given away at most": f"{curve.given_away.max(skipna=False).item():.1%}",
                "Worst AC error, linear (p.u.)": f"{curve.linear_error.max(skipna=False).item():.3f}",
                "Nonconvex (p.u.)": f"{curve.nonconvex_error.max(skipna=False).item():.3f}",
            }
            for name, curve in curves.items()
        ),
    )
    print(f"\nLargest gap of a nonconvex plan: {np.max([curve.gap.values for curve in curves.values()]):.1e}")
    print_table(f"Holding ±{BAND:.0%}", (reach(name, grid, noses[name]) for name, grid in grids.items()))
    draw(curves)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)  # the tables report the AC check
    main()
