"""The paper's example and case study, figure by figure. Run with: python studies/paper.py

Its controller experiment is controller.py.
"""

import warnings
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import xarray as xr
from showing import picture, print_table

import pyomo_stress as ps
from pyomo_stress.results.plots.style import BLACK, BLUE, GREEN, GREY, VERMILION, series

CASES = Path(__file__).parents[1] / "cases"
BAND = 0.05
GAMMAS = [0.0, 4e-4, 8e-4]
SWEEP = [0.0, *(1e-4 * 2**doubling for doubling in range(10))]
IDLE_MVAR = 1e-3


def two_bus_example() -> None:
    rows = []
    with picture("paper_nose_curves", (11, 4.2), 1, 2) as axes:
        for ax, name in zip(axes, ("two_bus", "two_bus_shunt"), strict=True):
            grid = ps.load_grid(CASES / f"{name}.m")
            model, load = ps.Problem(grid, "lossless").states[0].model, grid.nodes.load.imag.sum()
            v_open, critical = model.v_open.item(), -model.q_crit.toarray().item()
            traced = ps.margin(grid).sel(bus=2)
            # The decoupled flow, solved for the load, gives both branches; the continuation checks the upper one.
            v = np.linspace(0, v_open, 401)
            q = 4 * critical * (v / v_open) * (1 - v / v_open)
            stable = v >= v_open / 2
            ax.axhspan(1 - BAND, 1 + BAND, color=GREEN, alpha=0.2, label="band")
            ax.plot(q[stable], v[stable], color=BLUE, label="stable branch")
            ax.plot(q[~stable], v[~stable], "--", color=VERMILION, label="unstable branch")
            ax.plot(load * traced.curve_load_factor, traced.curve_v_pu, ".", color=BLACK, label="AC continuation")
            ax.set(title=name, xlabel="Reactive load (p.u.)", ylabel="Load voltage (p.u.)")
            ax.legend(frameon=False, loc="center left", bbox_to_anchor=(0, 0.62))
            edge = (1 - BAND) / v_open
            held = 4 * critical * np.array([u * (1 - u) for u in (edge, min((1 + BAND) / v_open, 1))])
            rows.append(
                {
                    "Case": name,
                    "V*": f"{v_open:.3f}",
                    "Nose load": f"{load * traced.max_load_factor.item():.3f}",
                    "Nose voltage": f"{traced.curve_v_pu.min().item():.3f}",
                    "Share of the nose load in the band": f"{held.min() / critical:.1%} to {held.max() / critical:.1%}",
                    "dV/dQ at 1 p.u.": f"{v_open / (4 * critical * (1 - 2 / v_open)):+.2f}",
                    "The band is on the": "stable branch" if edge > 0.5 else "unstable branch",
                }
            )
    print_table("The two-bus example, in per unit", rows)


def cost_ratio(result: xr.Dataset) -> xr.DataArray:
    return result.collapse_index / result.collapse_index_before


def buses(plan: xr.Dataset, where: xr.DataArray) -> str:
    return " ".join(map(str, plan.bus.values[where.values])) or "none"


def placements(problem: ps.Problem) -> None:
    plans = {gamma: ps.place(problem, method="reweighted", gamma=gamma) for gamma in GAMMAS}
    print_table(
        "Reweighted placement",
        (
            {
                "γ": f"{gamma:g}",
                "Devices": plan.n_devices.item(),
                "Cost ratio": f"{cost_ratio(plan).item():.4f}",
                "Exact, as many devices": f"{cost_ratio(ps.place(problem, plan.n_devices.item())).item():.4f}",
                "Mean distance from V* (p.u.)": f"{distance(plan):.4f}",
                "AC error (p.u.)": f"{plan.voltage_error_pu.item():.4f}",
                "Absorbing": buses(plan, plan.q_mvar < 0),
                "Buses": buses(plan, plan.placed),
            }
            for gamma, plan in plans.items()
        ),
    )
    first = plans[GAMMAS[0]]
    heaviest = problem.grid.buses.label[np.argsort(np.where(first.regulated, np.inf, problem.grid.injection.imag))]
    print(f"\nThe heaviest reactive loads, in order: buses {' '.join(map(str, heaviest[:8]))}")
    with picture("paper_placements", (8, 13), len(plans)) as axes:
        for ax, (gamma, plan) in zip(axes, plans.items(), strict=True):
            ps.plot(plan, "grid", ax).set_title(f"γ = {gamma:g}: {plan.n_devices.item()} devices", loc="left")
    with picture("paper_profiles", (10, 4.5)) as ax:
        loads = ~first.regulated.values
        labels, model = first.bus.values[loads].astype(str), problem.states[0].model
        ax.plot(labels, first.v_open_pu[loads], color=BLACK, label="V*")
        ax.plot(labels, model.v_open * (1 + model.linear() / 4), "x:", color=GREY, label="no devices")
        for number, (gamma, plan) in enumerate(plans.items()):
            ax.plot(labels, plan.v_model_pu[loads], label=f"γ = {gamma:g}", markersize=4, **series(number))
        ax.hlines([1 - BAND, 1 + BAND], 0, len(labels) - 1, color=BLACK, linestyle="--", lw=0.8, label="band")
        ax.set(title="Linearised voltage profiles", xlabel="Load bus", ylabel="Voltage (p.u.)")
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def distance(plan: xr.Dataset) -> float:
    return abs(plan.v_model_pu - plan.v_open_pu)[~plan.regulated].mean().item()


def devices_against_gamma(problem: ps.Problem) -> None:
    plans = [ps.place(problem, method="reweighted", gamma=gamma) for gamma in SWEEP]
    devices, ratios = [plan.n_devices.item() for plan in plans], [cost_ratio(plan).item() for plan in plans]
    labels = [f"{gamma:g}" for gamma in SWEEP]
    rows = {"Devices": devices, "Cost ratio": [f"{ratio:.4f}" for ratio in ratios]}
    print_table(
        "Devices and cost ratio against γ",
        ({"γ": name} | dict(zip(labels, row, strict=True)) for name, row in rows.items()),
    )
    with picture("paper_gamma", (9, 4.5)) as left:
        left.plot(labels, devices, "o-", color=BLUE)
        left.set(title="Reweighted placement against γ", xlabel="γ (1/p.u.)", ylim=(0, len(problem.sites)))
        left.set_ylabel("Devices (circles)", color=BLUE)
        right = left.twinx()
        right.plot(labels, ratios, "s--", color=VERMILION)
        right.set_ylim(0, 1.05)
        right.set_ylabel("Cost after over cost before (squares)", color=VERMILION)


def how_many_suffice(problem: ps.Problem) -> None:
    """The paper finds that 11 devices do as well as 24."""
    frontier = ps.frontier(problem, [*range(6, 16), len(problem.sites)])
    ratios = cost_ratio(frontier).transpose("method", "devices").to_pandas()
    print_table(
        "Cost ratio by the number of devices",
        ({"Devices": method, **row.map("{:.4f}".format).rename(str)} for method, row in ratios.iterrows()),
    )
    with picture("paper_frontier", (9, 4.5)) as ax:
        ps.plot(frontier, ax=ax)


def interior_optimum(problem: ps.Problem) -> None:
    """The LP has many optima. An interior-point solver, as the paper used, ends amid them and not at a corner."""
    instance = ps.models.linear().create_instance(ps.models.data(problem))
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(instance))
    q = {bus: pyo.value(each) * problem.grid.base_mva for bus, each in instance.q.items()}
    plan = ps.solve(problem)
    print_table(
        "Two optima of the LP at γ = 0",
        (
            {
                "Optimum": name,
                "Collapse index": f"{index:.6f}",
                "Devices": sum(abs(mvar) > IDLE_MVAR for mvar in injections),
                "Absorbing": sum(mvar < -IDLE_MVAR for mvar in injections),
                "Total MVAr": f"{sum(map(abs, injections)):.1f}",
            }
            for name, index, injections in (
                ("interior point", pyo.value(instance.level), list(q.values())),
                ("least MVAr", plan.collapse_index.item(), plan.q_mvar.values.tolist()),
            )
        ),
    )


def open_circuit_voltages() -> None:
    """MATPOWER has two versions of the IEEE 30-bus grid, and the paper does not say which it took."""
    rows = []
    for case in ("case30", "case_ieee30"):
        plan = ps.solve(ps.Problem(case, "lossless", BAND))
        v_open = plan.v_open_pu[~plan.regulated]
        rows.append(
            {
                "Case": case,
                "V* (p.u.)": f"{v_open.min().item():.3f} to {v_open.max().item():.3f}",
                "Outside the band": f"{(abs(v_open - 1) > BAND).sum().item()} of {v_open.size}",
                "Cost ratio": f"{cost_ratio(plan).item():.4f}",
                "Absorbing": (plan.q_mvar < -IDLE_MVAR).sum().item(),
            }
        )
    print_table("Open-circuit voltages, and the LP with a device at every load bus", rows)


def main() -> None:
    two_bus_example()
    problem = ps.Problem("case30", "lossless", BAND)  # the default capacity is the paper's rule
    interior_optimum(problem)
    placements(problem)
    devices_against_gamma(problem)
    how_many_suffice(problem)
    open_circuit_voltages()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)  # the paper's figures are of the linear model
    main()
