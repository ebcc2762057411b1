"""How a run ended, as a status and in words."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.control.loop import Trajectory

_SHORTEST_TREND = 40  # steps
_NOISE_GAIN = 100  # no stable loop swings this many times as far as the noise that drives it


def verdict(result: xr.Dataset, trajectory: Trajectory) -> tuple[str, str]:
    status, opening = _ending(result, trajectory)
    sentences = [opening]
    if status != "infeasible" and not result.feasible.all():
        sentences.append(_infeasibility(result))
    if not trajectory.stopped:
        sentences.append(_band(result))
    return status, " ".join(sentences)


def _ending(result: xr.Dataset, trajectory: Trajectory) -> tuple[str, str]:
    last, settings = trajectory.records[-1], result.attrs
    tolerance, distance = settings["tolerance"], float(result.distance_pu[-1])
    cure = " Try a smaller step_size." if settings["algorithm"] == "dual-ascent" else " Try a lower sharpness."
    if trajectory.stopped == "collapsed":
        moment = ", as the loads changed" if last.step == last.period.steps[0] and last.step else ""
        return "collapsed", (
            f"The {settings['plant']} plant collapsed at step {last.step}{moment}: "
            "no stable voltages were found for those loads and injections."
        )
    if trajectory.stopped:
        return "diverged", f"The controller diverged: its numbers overflowed at step {last.step}.{cure}"
    if not result.feasible.all():
        return "infeasible", _infeasibility(result)
    if distance <= tolerance:
        settled = int(result.settled_step)
        return "converged", f"The injections are within {tolerance:g} p.u. of the optimum from step {settled} on."
    noise = settings["noise_mvar"] / settings["base_mva"]
    if swing := _lasting_swing(trajectory.swings, tolerance + _NOISE_GAIN * noise):
        return "diverged", (
            f"The controller diverged: the injections that it asks for swing by {swing:.2g} p.u. from step to step, "
            f"and the swings are not dying out.{cure}"
        )
    optimum, system = last.period.optimum, last.period.system
    if optimum.doubt:
        return "unverified", f"There is no sure central optimum to check the injections against: {optimum.doubt}."
    in_voltage = np.abs(system.factors.solve(last.q - optimum.q) * system.rows.v_open / 4).max()
    advice = "Measurement noise keeps them moving." if noise else "More steps may bring them closer."
    if last.period.steps[0]:
        advice = f"The loads last changed at step {last.period.steps[0]}. {advice}"
    return "unsettled", (
        f"At step {last.step} the injections are {distance:.2g} p.u. from the optimum, "
        f"outside the tolerance of {tolerance:g}, which moves a voltage by {in_voltage:.2g} p.u. {advice}"
    )


def _lasting_swing(swings: list[float], harmless: float) -> float:
    """The cost is so steep that an unstable loop ends in a bounded oscillation, and seldom in an overflow."""
    if len(swings) < _SHORTEST_TREND:
        return 0.0
    # Only the very end counts as late, since rounding errors can take thousands of steps to set off an oscillation.
    _, second_quarter, _, last_quarter = np.array_split(swings, 4)
    early, late = float(np.median(second_quarter)), float(np.median(last_quarter[-_SHORTEST_TREND:]))
    return late if late > harmless and late >= 0.9 * early else 0.0


def _infeasibility(result: xr.Dataset) -> str:
    steps = result.step.values[~result.feasible.values]
    when = (
        "" if len(steps) == result.sizes["step"] else f" at {len(steps)} recorded steps, from {steps[0]} to {steps[-1]}"
    )
    return f"The problem is infeasible{when}: no injections within the capacities hold the band on the linear model."


def _band(result: xr.Dataset) -> str:
    if result.band_held:
        return "The plant ends inside the band."
    voltage = result.v_pu.values[-1]
    outside = np.maximum(result.v_min_pu.values - voltage, voltage - result.v_max_pu.values)
    worst = np.nanargmax(np.where(result.regulated, -np.inf, outside))
    return (
        f"The plant ends {float(result.band_violation_pu[-1]):.2g} p.u. outside the band, "
        f"with bus {result.bus.values[worst]} at {voltage[worst]:.4f} p.u."
    )
