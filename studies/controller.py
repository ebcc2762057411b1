"""The paper's controller experiment. Run with: python studies/controller.py"""

import numpy as np
import xarray as xr
from showing import picture, print_table

import pyomo_stress as ps

DEVICES = [3, 12, 18, 28, 29, 30]  # the paper's load buses 1, 10, 15, 22, 23 and 24
JUMP = 0.4
STEPS = 200
SEEDS = range(20)


def paper_problem(network: str = "lossless") -> ps.Problem:
    return ps.Problem("case30", network=network, band=0.05, candidates=DEVICES)


def steady_figures(run: xr.Dataset, step: int) -> dict[str, str]:
    at = run.sel(step=step)
    return {
        "Distance to the optimum (p.u.)": f"{at.distance_pu:.0e}",
        "Δ": f"{at.collapse_index:.6f}",
        "Δ of the LP": f"{at.collapse_index_lp:.6f}",
        "Distance, smooth to LP (p.u.)": f"{at.lp_distance_pu:.3f}",
        "AC to linear": f"{at.voltage_error_pu:.2%}",
        "Outside the band (p.u.)": f"{at.band_violation_pu:.4f}",
    }


def over_seeds(network: str, runs: list[xr.Dataset]) -> dict[str, object]:
    """The paper does not give its jump, so one draw says little."""
    errors = [float(run.voltage_error_pu[-1]) for run in runs]
    return {
        "Network": network,
        "Converged": sum(run.status.item() == "converged" for run in runs),
        "Infeasible": sum(run.status.item() == "infeasible" for run in runs),
        "AC to linear, median": f"{np.median(errors):.2%}",
        "AC to linear, worst": f"{max(errors):.2%}",
        "Ended inside the band": sum(bool(run.band_held) for run in runs),
        "Furthest outside at the end (p.u.)": f"{max(float(run.band_violation_pu[-1]) for run in runs):.4f}",
    }


def draw(run: xr.Dataset, slow: xr.Dataset) -> None:
    loads = run.isel(bus=~run.regulated.values)
    with picture("controller", (11, 7), 2, 2, sharex=True) as axes:
        (load, injection), (voltage, distance) = axes
        load.plot(run.step, loads.q_load_mvar, linewidth=1)
        load.set(ylabel="reactive load (MVAr)")
        injection.plot(run.step, run.q_mvar.sel(bus=DEVICES), label=[f"bus {bus}" for bus in DEVICES])
        injection.set(ylabel="injection (MVAr)")
        injection.legend(ncols=3, loc="center right", bbox_to_anchor=(1, 0.35))
        voltage.plot(run.step, loads.v_pu, linewidth=1)
        voltage.hlines([0.95, 1.05], 0, STEPS, colors="black", linestyles="dashed")
        voltage.set(xlabel="step", ylabel="AC voltage (p.u.)")
        for result in (run, slow):
            distance.semilogy(result.step, result.distance_pu, label=result.attrs["algorithm"])
        distance.set(xlabel="step", ylabel="distance to the optimum (p.u.)")
        distance.legend()


def main() -> None:
    problems = {network: paper_problem(network) for network in ("lossless", "effective")}
    runs = {name: [ps.simulate(p, steps=STEPS, jump=JUMP, seed=seed) for seed in SEEDS] for name, p in problems.items()}
    print_table(
        "At rest on the AC plant, seed 0. The paper reports 1.2% between AC and linear voltages.",
        (
            {"Network": network, "Jump": when, **steady_figures(runs[network][0], step)}
            for network in problems
            for when, step in (("before", STEPS // 2 - 1), ("after", STEPS - 1))
        ),
    )
    print_table(f"After the jump, over {len(SEEDS)} seeds", (over_seeds(name, runs[name]) for name in problems))
    slow = ps.simulate(problems["lossless"], "dual-ascent", steps=STEPS, jump=JUMP)
    draw(runs["lossless"][0], slow)


if __name__ == "__main__":
    main()
