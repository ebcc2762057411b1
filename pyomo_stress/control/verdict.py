"""How a run ended, as a status and in words."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.control.choices import SUGGESTED
from pyomo_stress.control.controller import Controller, Layout
from pyomo_stress.control.sensors import STRESS_ALLOWED, Suggestion
from pyomo_stress.control.trajectory import Trajectory
from pyomo_stress.errors import counted, listing
from pyomo_stress.results.tables.control import events_of

_SHORTEST_TREND = 40  # steps
_NOISE_GAIN = 100  # no stable loop swings this many times as far as the noise that drives it


def verdict(result: xr.Dataset, controller: Controller, trajectory: Trajectory) -> tuple[str, str]:
    status, opening = _ending(result, controller, trajectory)
    sentences = [opening]
    if status != "infeasible" and not result.feasible.all():
        sentences.append(_infeasibility(result))
    if not trajectory.stopped:
        sentences.append(_band(result, controller, trajectory))
    return status, " ".join(sentences)


def about_sensors(result: xr.Dataset, layout: Layout, suggestion: Suggestion) -> list[str]:
    """Which buses the agents cannot see, and where to add a sensor."""
    if layout.neighbours is None:
        return []
    labels, rank = result.bus.values, result.suggested_sensor.values
    unseen, suggested = labels[result.unseen.values], labels[rank > 0][np.argsort(rank[rank > 0])]
    lines = [f"No agent sees {counted(len(unseen), 'load bus', 'load buses')}: {listing(unseen)}."] * bool(len(unseen))
    aim = f"hold the band as well as agents everywhere, and come within {STRESS_ALLOWED - 1:.0%} of their stress"
    if not len(suggested):
        if lines and suggestion.enough:
            lines.append(f"In a trial these agents {aim}, so no further sensor is suggested.")
        return lines
    order = " (the most useful first)" if len(suggested) > 1 else ""
    where = f"{counted(len(suggested), 'sensor')}, at {listing(suggested)}{order}"
    outcome = f"With them the agents {aim}." if suggestion.enough else f"Even with them the agents do not {aim}."
    if layout.suggested:
        return [*lines, f"Trials added {where}. {outcome}"]
    return [*lines, f"Trials suggest {where}. {outcome} {Advice('sensors', SUGGESTED)} adds them."]


def _ending(result: xr.Dataset, controller: Controller, trajectory: Trajectory) -> tuple[str, str]:
    last, settings = trajectory.records[-1], result.attrs
    tolerance, distance = settings["tolerance"], float(result.distance_pu[-1])
    cures = {
        "dual-ascent": f" Try a smaller {Advice('step_size')}.",
        "accelerated": f" Try a lower {Advice('sharpness')}.",
    }
    cure, change = cures.get(settings["algorithm"], ""), _last_change(result, last.period.steps[0])
    if trajectory.stopped == "collapsed":
        moment = f", as {change}" if last.step == last.period.steps[0] and change else ""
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
        where = f"within {tolerance:g} p.u. of the optimum" if controller.seeks_optimum else "at rest"
        return "converged", f"The injections are {where} from step {settled} on."
    # An error in a voltage is taken for this much reactive power.
    by_voltage = 4 * settings["noise_pu"] * np.abs(controller.knowledge.own.diagonal).max()
    noise = settings["noise_mvar"] / settings["base_mva"] + by_voltage
    if swing := _lasting_swing(trajectory.swings, tolerance + _NOISE_GAIN * noise):
        return "diverged", (
            f"The controller diverged: the injections that it asks for swing by {swing:.2g} p.u. from step to step, "
            f"and the swings are not dying out.{cure}"
        )
    advice = "Measurement noise keeps them moving." if noise else "More steps may bring them closer."
    if last.period.steps[0]:
        advice = f"The last change was at step {last.period.steps[0]}, when {change}. {advice}"
    if not controller.seeks_optimum:
        return "unsettled", f"At step {last.step} the injections are still {distance:.2g} p.u. from rest. {advice}"
    optimum, system = trajectory.optima[last.period], controller.installation.system
    if optimum.doubt:
        return "unverified", f"There is no sure central optimum to check the injections against: {optimum.doubt}."
    in_voltage = np.abs(system.factors.solve(system.spread(last.q - optimum.q)) * system.rows.v_open / 4).max()
    return "unsettled", (
        f"At step {last.step} the injections are {distance:.2g} p.u. from the optimum, "
        f"outside the tolerance of {tolerance:g}, which moves a voltage by {in_voltage:.2g} p.u. {advice}"
    )


def _last_change(result: xr.Dataset, step: int) -> str:
    lost = [name for at, name in events_of(result) if at == step]
    return f"{listing(lost)} went out of service" if lost else "the loads changed" if step else ""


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
    model = "the linear model" + ", taken at the measured voltages" * (result.attrs["measure"] == "voltage")
    return f"The problem is infeasible{when}: no injections within the capacities hold the band on {model}."


def _band(result: xr.Dataset, controller: Controller, trajectory: Trajectory) -> str:
    last, bus_node = trajectory.records[-1], controller.installation.state.bus_node
    service, labels = last.period.service, result.bus.values
    dead = labels[~service.live[bus_node]]
    cut_off = f" The trips cut off {counted(len(dead), 'bus', 'buses')}: {listing(dead)}." * bool(len(dead))
    if result.band_held or last.magnitude is None:
        return f"The plant ends inside the band.{cut_off}"
    worst = np.nanargmax(service.outside(last.magnitude)[bus_node])
    cause = ""
    if result.unseen[worst] or result.regulated[worst]:  # the latter has lost its source
        cause = " No agent sees that bus."
    elif not controller.tuning.by_voltage and result.attrs["plant"] != "linear" and result.feasible[-1]:
        cause = f" These agents trust their model: {Advice('measure', 'voltage')} corrects its error."
    return (
        f"The plant ends {float(result.band_violation_pu[-1]):.2g} p.u. outside the band, "
        f"with bus {labels[worst]} at {float(result.v_pu[-1, worst]):.4f} p.u.{cause}{cut_off}"
    )
