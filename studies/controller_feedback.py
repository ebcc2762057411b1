"""Voltage feedback, and how few agents it needs.

Run with: python studies/controller_feedback.py [band] [sensors] [grid ...]. By default both sections, on all grids.
"""

import sys
import warnings
from itertools import islice

import numpy as np
import xarray as xr
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.physics.acflow import solve_flow
from pyomo_stress.problem.outages import without

STEPS, HELD = 400, 1e-4
# Each with a band that it does not hold unaided, or else its own.
BANDS = {
    **{"case14": 0.05, "case30": 0.035, "case39": 0.03, "case57": 0.05, "case60nordic": 0.05, "case118": 0.045},
    **{"case_ACTIVSg200": 0.04, "case300": None, "case_ACTIVSg500": 0.04, "case1354pegase": None},
    **{"case_ACTIVSg2000": None, "case2869pegase": None, "case33bw": 0.05, "case69": 0.05, "case141": 0.05},
}
# The band and the number of devices.
PLACED = {
    **{"case30": (0.05, 6), "case57": (0.07, 6), "case118": (None, 10), "case_ACTIVSg200": (None, 10)},
    **{"case300": (0.1, 30), "case1354pegase": (0.12, 50), "case_ACTIVSg2000": (None, 80), "case69": (0.1, 4)},
}


def heavy_branch(problem: ps.Problem) -> str | None:
    """Of those between two load buses that cut nothing off, the second most loaded, or the next that leaves a flow."""
    grid, b, v = problem.grid, problem.grid.branches, problem.states[0].start
    flow = np.abs(b.y_ff * v[b.from_node] + b.y_ft * v[b.to_node]) * ~(
        grid.regulated[b.from_node] | grid.regulated[b.to_node]
    )
    meshed = (label for label in b.label[np.argsort(-flow)] if without(grid, label).energised().all())
    return next((label for label in islice(meshed, 1, None) if solve_flow(without(grid, label), [v])), None)


def back_in_band(run: xr.Dataset, start: int) -> str:
    """The steps after which the plant stays inside."""
    part = run.sel(step=slice(start, start + STEPS - 1))
    if part.sizes["step"] < STEPS:
        return run.status.item()
    outside = np.flatnonzero(~(part.band_violation_pu.values <= HELD))
    if len(outside) and outside[-1] == STEPS - 1:
        return f"{float(part.band_violation_pu[-1]):.4f} outside" + ("" if part.feasible[-1] else ", infeasible")
    return str(outside[-1] + 1 if len(outside) else 0)


def band(names: list[str]) -> None:
    rows = []
    for name in names:
        problem = ps.Problem(name, band=(width := BANDS[name]))
        branch, trusting = heavy_branch(problem), ps.simulate(problem, steps=150, record_every=150)
        events = branch and {2 * STEPS: branch}
        run = ps.simulate(
            problem, steps=(2 + bool(branch)) * STEPS, measure="voltage", jump=0.2, jump_at=STEPS, events=events
        )
        rows.append(
            {
                "Grid": name,
                "Band": width or "its own",
                "On injections, outside by (p.u.)": f"{float(trusting.band_violation_pu[-1]):.4f}",
                "From the start": back_in_band(run, 0),
                "After a 20% jump": back_in_band(run, STEPS),
                "After an outage": f"{back_in_band(run, 2 * STEPS)} (`{branch}`)" if branch else "radial",
            }
        )
    print_table(f"Steps of voltage feedback until the AC plant stays within {HELD:g} p.u. of its band", rows)


def sensors(names: list[str]) -> None:
    rows = []
    for name in names:
        usual, (width, count) = ps.Problem(name), PLACED[name]
        sites = np.random.default_rng(0).choice(usual.sites.label, count, replace=False)
        problem, settings = ps.Problem(usual.grid, band=width, candidates=sites), {"measure": "voltage", "steps": 300}
        everywhere = ps.simulate(problem, **settings)
        alone, helped = (ps.simulate(problem, agents="devices", sensors=s, **settings) for s in (None, "suggested"))
        rows.append(
            {
                "Grid": name,
                "Load buses": f"{int((~alone.regulated).sum()):,}",
                "Devices": count,
                "Stress, agents everywhere": f"{float(everywhere.stress[-1]):.4f}",
                "Devices alone": f"{float(alone.stress[-1] / everywhere.stress[-1] - 1):+.1%}",
                "Sensors": int(helped.suggested_sensor.max()),
                "With them": f"{float(helped.stress[-1] / everywhere.stress[-1] - 1):+.1%}",
                "Outside the band (p.u.)": f"{float(helped.band_violation_pu[-1]):.4f}",
                "Share of the messages": f"{float(helped.n_messages / everywhere.n_messages):.0%}",
            }
        )
    print_table("Agents at randomly sited devices, against agents everywhere", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    words = set(sys.argv[1:])
    if unknown := words - {"band", "sensors", *BANDS}:
        sys.exit(f"Unknown {', '.join(sorted(unknown))}: choose from band, sensors, {', '.join(BANDS)}.")
    for section, grids in ((band, BANDS), (sensors, PLACED)):
        chosen = [name for name in grids if name in words or not words & set(BANDS)]
        if chosen and (section.__name__ in words or not words & {"band", "sensors"}):
            section(chosen)
