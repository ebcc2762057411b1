"""``simulate``: the distributed controller in closed loop with a plant."""

from __future__ import annotations

import time
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.control import plants
from pyomo_stress.control.controller import Controller
from pyomo_stress.control.loads import load_changes
from pyomo_stress.control.loop import Loop
from pyomo_stress.control.post import Post
from pyomo_stress.control.record import MEANINGS, over_buses, over_steps
from pyomo_stress.control.verdict import verdict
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
    jump: float = 0.0,
    jump_at: int | None = None,
    profile: Any = None,
    noise_mvar: float = 0.0,
    loss: float = 0.0,
    delay: int = 0,
    seed: int = 0,
    sharpness: float = SHARPNESS,
    epsilon: float = EPSILON,
    step_size: float | None = None,
    tolerance: float = 1e-4,
    record_every: int = 1,
) -> xr.Dataset:
    """Run an agent at every load bus, and a device at every candidate, against a plant.

    Args:
        algorithm: ``"accelerated"``, or ``"dual-ascent"``, the paper's.
        plant: ``"ac"``, a full power flow at each step; ``"decoupled"``; or ``"linear"``, the controller's own model.
        steps: Each is one measurement, two rounds of messages and one action.
        jump: Multiply each bus's P and Q by its own random factor within 1 ± jump.
        jump_at: The step of the jump. By default half way.
        profile: A table of loads, with ``step`` and either ``factor`` or ``bus``, ``p_mw`` and ``q_mvar``.
        noise_mvar: The standard deviation of the error in each measurement.
        loss: The probability that a message is lost.
        delay: Each message is late by a random time of up to this many steps.
        seed: For the jump, the noise and the messages.
        sharpness: The a in each bus's cost, exp(a |x|^(1+ε)).
        epsilon: The ε there, above 0 and at most 1.
        step_size: For dual ascent. By default one that is sure to converge.
        tolerance: How close to the optimum, in per unit, every injection must end for the run to have converged.
        record_every: Record only every n-th step, and the last.

    Returns:
        A Dataset over ``step`` and ``bus``. Its ``status`` is ``converged``, ``unsettled``, ``unverified``,
        ``infeasible``, ``diverged`` or ``collapsed``. None of them raises, so the trajectory so far is never lost.
    """
    started = time.perf_counter()
    controller = Controller.of(problem, algorithm, sharpness, epsilon, step_size)
    grid, plant = problem.grid, one_of("plant", plant, PLANTS)
    steps, record_every = _at_least_one("steps", steps), _at_least_one("record_every", record_every)
    if (loss := arguments.number("loss", loss)) > 1:
        raise InputError(f"loss is a probability, such as 0.1, and at most 1, not {loss:g}.")
    if (delay := arguments.count("delay", delay)) >= steps:
        raise InputError(f"delay is {delay} steps, but the run has only {steps}.")
    noise_mvar = arguments.number("noise_mvar", noise_mvar)
    tolerance = arguments.number("tolerance", tolerance, positive=True)
    seed = _seed(seed)
    if (least := -(-steps * len(grid.buses) // _MOST_RECORDED)) > record_every:
        raise InputError(
            f"{steps} steps of {len(grid.buses)} buses are too many to keep. Set record_every={least} or more."
        )
    # A stream each, so that adding noise leaves the jump as it was.
    for_jump, for_noise, for_post = np.random.default_rng(seed).spawn(3)
    changes = load_changes(problem.states[0].scenario, steps, jump, jump_at, profile, for_jump)
    post = Post(controller.knowledge.links, loss, delay, for_post)
    acted_on = plants.BY_NAME[plant](problem, controller.system)
    trajectory = Loop(controller, acted_on, post, noise_mvar / grid.base_mva, for_noise).run(
        changes, steps, record_every
    )
    settings = problem.settings | {
        "algorithm": algorithm,
        "plant": plant,
        "steps": steps,
        "jump": float(jump),
        "jump_at": (steps // 2 if jump_at is None else int(jump_at)) if jump else None,
        "profile": Path(profile).name
        if isinstance(profile, str | PathLike)
        else None
        if profile is None
        else "a table",
        "noise_mvar": noise_mvar,
        "loss": loss,
        "delay": delay,
        "seed": seed,
        "sharpness": controller.cost.sharpness,
        "epsilon": controller.cost.epsilon,
        "step_size": controller.step_size,
        "tolerance": tolerance,
        "record_every": record_every,
        "notes": "\n".join(problem.notes),
    }
    variables = over_steps(problem, controller.system, trajectory, tolerance) | over_buses(problem) | layout(grid)
    recorded = {"step": [record.step for record in trajectory.records]}
    result = make_result("control", grid, variables, MEANINGS, settings, recorded)
    status, message = verdict(result, trajectory)
    result["status"], result["message"] = status, message
    if status not in ("converged", "unsettled"):
        warn(message)
    result["solve_seconds"] = time.perf_counter() - started
    return described(result, MEANINGS)


def _at_least_one(name: str, value: object) -> int:
    if (amount := arguments.count(name, value)) < 1:
        raise InputError(f"{name} must be at least 1.")
    return amount


def _seed(seed: object) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    return int(seed)
