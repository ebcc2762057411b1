"""A run of the controller."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.results.tables import table as t
from pyomo_stress.results.tables.table import Summary, Table

_MOMENTS = 11


def summarise_control(result: xr.Dataset, most: int) -> Summary:
    title = f"{result.attrs['algorithm']} control of the {result.attrs['plant']} plant{manner(result)}"
    alarming = result["status"].item() not in ("converged", "unsettled") or not result["band_held"].item()
    tables = [_course(result), _devices(result.isel(step=-1), most), _whole_run(result), _figures(result)]
    return Summary(title, t.lines_of(result["message"]), alarming, [table for table in tables if table.rows])


def manner(result: xr.Dataset) -> str:
    """How the run differs from the paper's, in words that follow the algorithm's name."""
    if result.attrs["algorithm"] == "droop":
        return ""
    by_voltage, at_devices = result.attrs.get("measure") == "voltage", result.attrs.get("agents") == "devices"
    return ", voltage feedback" * by_voltage + ", agents at devices" * at_devices


def seeks_optimum(result: xr.Dataset) -> bool:
    """Whether the distance is from the central optimum. Else it is from rest."""
    return result.attrs["algorithm"] != "droop" and not ("step_mvar" in result and result["step_mvar"].any())


def events_of(result: xr.Dataset) -> list[tuple[int, str]]:
    """The step and the name of each trip or failure."""
    recorded = result.attrs.get("events", "none")
    return [] if recorded == "none" else [(step, name) for step, name in json.loads(recorded)]


def _course(result: xr.Dataset) -> Table:
    steps, jump = result["step"].values, result.attrs.get("jump_at")
    changes = [(jump, "the loads jump")] if isinstance(jump, int) else []
    changes = sorted([*changes, *((step, f"{plain(name)} is lost") for step, name in events_of(result))])
    rows = np.linspace(0, len(steps) - 1, _MOMENTS).round().astype(int)
    for step, _ in changes:  # the last step before each, and the first after
        after = np.searchsorted(steps, step)
        rows = np.append(rows, np.clip([after - 1, after], 0, len(steps) - 1))
    at = result.isel(step=np.unique(rows))
    columns = [
        t.numbers("Step", at["step"].values, t.COUNT),
        t.numbers("From the optimum" if seeks_optimum(result) else "From rest", at["distance_pu"].values, ".1e"),
        t.numbers("Stress", at["stress"].values, t.STRESS),
        t.numbers("Collapse index", at["collapse_index"].values, t.STRESS),
        t.numbers("Band violation", at["band_violation_pu"].values, t.ERROR),
    ]
    when = "".join(f" At step {step} {what}." for step, what in changes)
    return Table("Course", columns, f"Distance and violation in p.u.{when}")


def _devices(last: xr.Dataset, most: int) -> Table:
    placed = np.flatnonzero(last["placed"].values)
    rows = np.sort(placed[t.highest(np.abs(last["q_mvar"].values[placed]), most)])
    columns = [
        *t.bus_columns(last, rows),
        t.numbers("MVAr", last["q_mvar"].values[rows], t.INJECTION),
        t.numbers("Optimal MVAr", last["q_optimal_mvar"].values[rows], t.INJECTION),
        t.numbers("V, p.u.", last["v_pu"].values[rows], t.VOLTAGE),
    ]
    if "step_mvar" in last and last["step_mvar"].any():
        columns.append(t.texts("Kind", last["kind"].values[rows]))
        columns.append(t.numbers("Operations", last["switching_operations"].values[rows], t.COUNT))
    return Table(f"Devices at step {last['step'].item()}", columns, t.cut(len(rows), len(placed), "largest"))


def _whole_run(result: xr.Dataset) -> Table:
    rows = t.scalars(
        result,
        ("steps_outside_band", "Steps outside the band", t.COUNT),
        ("worst_violation_pu", "Furthest outside, p.u.", t.ERROR),
        ("mean_stress", "Mean stress", t.STRESS),
        ("mean_mvar", "Mean MVAr in use", t.MVAR),
        ("n_operations", "Switching operations", t.COUNT),
        ("n_messages", "Messages", t.COUNT),
    )
    return t.pairs("Over the whole run", rows)


def _figures(result: xr.Dataset) -> Table:
    rows = t.scalars(
        result.isel(step=-1).assign(worst_error=np.fmax.reduce(result["voltage_error_pu"].values)),
        ("settled_step", "Settled from step", t.COUNT),
        ("collapse_index_optimal", "Collapse index, smooth optimum", t.STRESS),
        ("collapse_index_lp", "Collapse index, LP optimum", t.STRESS),
        ("worst_error", "Worst error of the model, p.u.", t.ERROR),
        ("solve_seconds", "Seconds", t.SECONDS),
    )
    ends = [("Status", result["status"].item()), ("Ends inside the band", t.yes_or_no(result["band_held"].item()))]
    return t.pairs("Outcome", [*ends, *rows])
