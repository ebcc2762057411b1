"""``simulate``: the distributed controller in closed loop with a plant."""

from __future__ import annotations

import time
from collections.abc import Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.advice import Advice
from pyomo_stress.control import plants
from pyomo_stress.control.choices import AGENTS, DEAD_BAND, MEASURES, SWITCH_DELAY
from pyomo_stress.control.controller import Controller, Layout
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.events import read_events
from pyomo_stress.control.installation import Installation
from pyomo_stress.control.loads import load_changes
from pyomo_stress.control.loop import Loop
from pyomo_stress.control.periods import periods_of
from pyomo_stress.control.post import Post
from pyomo_stress.control.record import MEANINGS, over_buses, over_steps
from pyomo_stress.control.sensors import suggest_sensors
from pyomo_stress.control.trajectory import Trajectory
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.control.verdict import about_sensors, verdict
from pyomo_stress.errors import InputError, one_of, warn
from pyomo_stress.options import ALGORITHMS, EPSILON, PLANTS, SHARPNESS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem
from pyomo_stress.results.schema import described, layout, make_result

_MOST_RECORDED = 50_000_000  # steps × buses; each takes about 130 bytes while the result is made


def simulate(
    problem: Problem,
    algorithm: str = ALGORITHMS[0],
    plant: str = PLANTS[0],
    steps: int = 2000,
    *,
    plan: xr.Dataset | None = None,
    measure: str = MEASURES[0],
    agents: str = AGENTS[0],
    sensors: Any = None,
    neighbours: int | None = None,
    jump: float = 0.0,
    jump_at: int | None = None,
    profile: Any = None,
    events: Any = None,
    noise_mvar: float = 0.0,
    noise_pu: float = 0.0,
    loss: float = 0.0,
    delay: int = 0,
    seed: int = 0,
    dead_band: float = DEAD_BAND,
    switch_delay: int = SWITCH_DELAY,
    droop_curve: Sequence[float] | None = None,
    sharpness: float = SHARPNESS,
    epsilon: float = EPSILON,
    step_size: float | None = None,
    tolerance: float = 1e-4,
    record_every: int = 1,
) -> xr.Dataset:
    """Run the agents, and a device at every candidate or those of a plan, against a plant.

    Args:
        problem: The grid, its band and its candidates.
        algorithm: ``"accelerated"``; ``"dual-ascent"``, the paper's; or ``"droop"``, the volt-var curve of IEEE 1547,
            by which each device answers its own voltage and sends no message.
        plant: ``"ac"``, a full power flow at each step; ``"decoupled"``; or ``"linear"``, the controller's own model.
        steps: Each is one measurement, two rounds of messages and one action.
        plan: A result of ``solve`` or ``place``, whose devices run in place of the problem's candidates.
        measure: ``"injection"``, as in the paper; or ``"voltage"``, which corrects the error of the agents' model.
        agents: ``"all"``, one at every load bus; or ``"devices"``, only at the devices and the ``sensors``.
        sensors: Buses that have an agent but no device, as a list or a table; or ``"suggested"``.
        neighbours: With agents at the devices, the most that each one talks to. By default 6.
        jump: Multiply each bus's P and Q by its own random factor within 1 ± jump.
        jump_at: The step of the jump. By default half way.
        profile: A table of loads, with ``step`` and either ``factor`` or ``bus``, ``p_mw`` and ``q_mvar``.
        events: What is lost at which step, as ``{100: "branch:7", 200: "device:30"}`` or ``["gen:2@100"]``.
        noise_mvar: The standard deviation of the error in each measured injection.
        noise_pu: The same for each measured voltage.
        loss: The probability that a message is lost.
        delay: Each message is late by a random time of up to this many steps.
        seed: For the jump, the noise and the messages.
        dead_band: A bank switches when its agent asks for this share of a step beyond the half step. Below 0.5.
        switch_delay: The steps for which a bank waits before each operation.
        droop_curve: The voltages at which droop gives its most, stops giving, starts absorbing and absorbs its most.
            By default 0.92, 0.98, 1.02 and 1.08 p.u.
        sharpness: The a in each bus's cost, exp(a |x|^(1+ε)).
        epsilon: The ε there, above 0 and at most 1.
        step_size: For dual ascent. By default one that is sure to converge.
        tolerance: How close to the optimum, in per unit, every injection must end for the run to have converged.
        record_every: Record only every n-th step, and the last.

    Returns:
        A Dataset over ``step`` and ``bus``. Its ``status`` is ``converged``, ``unsettled``, ``unverified``,
        ``infeasible``, ``diverged`` or ``collapsed``. None of them raises, so the trajectory so far is never lost.

    Examples:
        >>> import pyomo_stress as ps
        >>> problem = ps.Problem("case57", band=0.05)
        >>> run = ps.simulate(problem, steps=300, measure="voltage", events={100: "branch:79"})
        >>> bool(run.band_violation_pu.sel(step=100) > 0.001), bool(run.band_held)
        (True, True)
    """
    started = time.perf_counter()
    installation, cost = Installation.of(problem, plan), Cost.checked(sharpness, epsilon)
    tuning = Tuning.checked(algorithm, measure, cost, step_size, dead_band, switch_delay, droop_curve)
    places = Layout.checked(installation, tuning, agents, sensors, neighbours)
    grid, make_plant = problem.grid, plants.BY_NAME[one_of("plant", plant, PLANTS)]
    steps, record_every = _length(steps, record_every, len(grid.buses))
    loss, delay = _faults_of_the_post(loss, delay, steps)
    noise = _noise(tuning, noise_mvar, noise_pu, grid.base_mva)
    tolerance, seed = arguments.number("tolerance", tolerance, positive=True), _seed(seed)
    # A stream each, so that adding noise leaves the jump as it was.
    for_jump, for_noise, for_post = np.random.default_rng(seed).spawn(3)
    changes = load_changes(installation.state.scenario, steps, jump, jump_at, profile, for_jump)
    trips = read_events(installation, events, steps)

    suggestion = suggest_sensors(
        installation, tuning, places, make_plant, periods_of(installation, changes(), trips, steps)
    )
    controller = Controller.of(
        installation, tuning, places.with_sensors(suggestion.rows) if places.suggested else places
    )
    post = Post(controller.knowledge.links, loss, delay, for_post)
    loop = Loop(controller, make_plant(installation), post, noise, for_noise)
    trajectory = Trajectory.of(loop, periods_of(installation, changes(), trips, steps), steps, record_every)

    settings = problem.settings | {
        "algorithm": algorithm,
        "plant": plant,
        "steps": steps,
        "plan": None if plan is None else f"made by {plan.attrs.get('method', 'another method')}",
        "measure": tuning.measure,
        "agents": "devices" if algorithm == "droop" else agents,
        "sensors": controller.sensors or None,
        "neighbours": places.neighbours,
        "jump": float(jump),
        "jump_at": (steps // 2 if jump_at is None else int(jump_at)) if jump else None,
        "profile": None
        if profile is None
        else Path(profile).name
        if isinstance(profile, str | PathLike)
        else "a table",
        "events": [(event.step, event.name) for event in trips] or None,
        "noise_mvar": float(noise_mvar),
        "noise_pu": float(noise_pu),
        "loss": loss,
        "delay": delay,
        "seed": seed,
        "dead_band": tuning.dead_band,
        "switch_delay": tuning.switch_delay,
        "droop_curve": tuning.droop_curve if algorithm == "droop" else None,
        "sharpness": cost.sharpness,
        "epsilon": cost.epsilon,
        "step_size": controller.tuning.step_size,
        "tolerance": tolerance,
        "record_every": record_every,
        "notes": "\n".join([*problem.notes, *installation.notes]),
    }
    variables = over_steps(loop, trajectory, tolerance) | over_buses(loop, suggestion.rows) | layout(grid)
    recorded = {"step": [record.step for record in trajectory.records]}
    result = make_result("control", grid, variables, MEANINGS, settings, recorded)
    status, ending = verdict(result, controller, trajectory)
    result["status"] = status
    result["message"] = "\n".join([ending, *about_sensors(result, places, suggestion), *installation.notes])
    if status not in ("converged", "unsettled"):
        warn(ending)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _length(steps: object, record_every: object, buses: int) -> tuple[int, int]:
    steps, record_every = _at_least_one("steps", steps), _at_least_one("record_every", record_every)
    if (least := -(-steps * buses // _MOST_RECORDED)) > record_every:
        raise InputError(
            f"{steps} steps of {buses} buses are too many to keep. Set {Advice('record_every', least)} or more."
        )
    return steps, record_every


def _faults_of_the_post(loss: object, delay: object, steps: int) -> tuple[float, int]:
    if (loss := arguments.number("loss", loss)) > 1:
        raise InputError(f"{Advice('loss')} is a probability, such as 0.1, and at most 1, not {loss:g}.")
    if (delay := arguments.count("delay", delay)) >= steps:
        raise InputError(f"{Advice('delay')} is {delay} steps, but the run has only {steps}.")
    return loss, delay


def _noise(tuning: Tuning, noise_mvar: object, noise_pu: object, base_mva: float) -> float:
    """In per unit of what the agents measure."""
    noise_mvar, noise_pu = arguments.number("noise_mvar", noise_mvar), arguments.number("noise_pu", noise_pu)
    if tuning.by_voltage and noise_mvar:
        raise InputError(f"These agents measure voltages, so give {Advice('noise_pu')} for {Advice('noise_mvar')}.")
    if noise_pu and not tuning.by_voltage:
        raise InputError(f"{Advice('noise_pu')} is the noise of a voltage, so it needs {Advice('measure', 'voltage')}.")
    if noise_pu > 0.1:
        raise InputError(f"{Advice('noise_pu')} is in per unit, such as 0.001, and at most 0.1, not {noise_pu:g}.")
    return noise_pu or noise_mvar / base_mva


def _at_least_one(name: str, value: object) -> int:
    if (amount := arguments.count(name, value)) < 1:
        raise InputError(f"{Advice(name)} must be at least 1.")
    return amount


def _seed(seed: object) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool) or not 0 <= int(seed) < 2**63:
        raise InputError(f"{Advice('seed')} must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    return int(seed)
