"""One day under each kind of control. Run with: python studies/controller_day.py"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from showing import picture, print_table

import pyomo_stress as ps
from pyomo_stress.results.plots.style import COLOURS, GREY

STEPS_PER_HOUR = 120
# The load at each full hour, as a multiple of the case's own.
HOURLY = [0.72, 0.68, 0.66, 0.65, 0.66, 0.7, 0.8, 0.93, 1.02, 1.05, 1.06, 1.07]
HOURLY += [1.06, 1.04, 1.03, 1.04, 1.09, 1.17, 1.22, 1.2, 1.12, 1.0, 0.88, 0.78]
DEVICES = pd.DataFrame(
    [
        (25, "statcom", -8, 8, None),
        (31, "statcom", -8, 8, None),
        (46, "statcom", -20, 20, None),
        (51, "statcom", -15, 15, None),
        (18, "statcom", -15, 15, None),
        (35, "capacitor", 0, 12, 3),
        (42, "capacitor", 0, 9, 3),
        (53, "capacitor", 0, 12, 3),
    ],
    columns=["bus", "kind", "q_min_mvar", "q_max_mvar", "step_mvar"],
)
CONTROLS: dict[str, dict[str, Any]] = {
    "droop": {"algorithm": "droop"},
    "the paper's law": {"algorithm": "dual-ascent"},
    "accelerated, on injections": {},
    "voltage feedback": {"measure": "voltage"},
    "voltage feedback, at devices": {"measure": "voltage", "agents": "devices", "sensors": "suggested"},
}


def day(problem: ps.Problem, **settings: Any) -> xr.Dataset:
    """The load changes every half hour."""
    hours = np.arange(0, 24, 0.5)
    profile = pd.DataFrame({"step": hours * STEPS_PER_HOUR, "factor": np.interp(hours, range(24), HOURLY, period=24)})
    return ps.simulate(problem, steps=24 * STEPS_PER_HOUR, profile=profile, record_every=4, **settings)


def row(name: str, run: xr.Dataset) -> dict[str, str]:
    return {
        "Control": name,
        "Hours outside the band": f"{run.steps_outside_band / STEPS_PER_HOUR:.1f}",
        "Furthest outside (p.u.)": f"{run.worst_violation_pu:.4f}",
        "Mean stress": f"{run.mean_stress:.4f}",
        "Mean MVAr": f"{run.mean_mvar:.1f}",
        "Switching operations": f"{int(run.n_operations)}",
        "Messages": f"{int(run.n_messages):,}",
    }


def draw(runs: dict[str, xr.Dataset]) -> None:
    with picture("controller_day", (11, 8), 2, 2, sharex=True) as axes:
        for (name, run), colour in zip(runs.items(), (GREY, *COLOURS), strict=False):
            curves = {
                "lowest load voltage (p.u.)": run.v_pu.where(~run.regulated).min("bus"),
                "furthest outside the band (p.u.)": run.band_violation_pu,
                "stress": run.stress,
                "MVAr in use": abs(run.q_mvar).sum("bus"),
            }
            for ax, (words, curve) in zip(axes.flat, curves.items(), strict=True):
                ax.plot(run.step / STEPS_PER_HOUR, curve, color=colour, linewidth=1.2, label=name)
                ax.set(ylabel=words, xticks=range(0, 25, 3))
        axes[0, 0].axhline(float(run.v_min_pu.max()), color="black", linestyle="--", linewidth=0.8)
        axes[0, 1].set_yscale("symlog", linthresh=1e-3)
        axes[0, 1].set_ylim(0, 0.1)
        for ax in axes[1]:
            ax.set_xlabel("hour")
        ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)


def main() -> None:
    problem = ps.Problem("case57", candidates=DEVICES)
    runs = {
        "none": day(ps.Problem(problem.grid, candidates=DEVICES["bus"].tolist(), capacity_mvar=0), algorithm="droop")
    }
    runs |= {name: day(problem, **settings) for name, settings in CONTROLS.items()}
    print_table("One day on case57, with a step every 30 s", (row(name, run) for name, run in runs.items()))
    print(f"\nSensors at {runs['voltage feedback, at devices'].attrs['sensors']}")
    draw(runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    main()
