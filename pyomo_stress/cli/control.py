"""The command that simulates the controller."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import pyomo_stress as ps
from pyomo_stress.cli import values
from pyomo_stress.cli.analysis import Plan, plan_in
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.cli.flags import OutputFlags, ProblemFlags, either, flag
from pyomo_stress.control.choices import AGENTS, DEAD_BAND, DROOP_CURVE, MEASURES, NEIGHBOURS, SUGGESTED, SWITCH_DELAY
from pyomo_stress.files.writing import protect_input
from pyomo_stress.options import ALGORITHMS, EPSILON, PLANTS, SHARPNESS

_AGENTS, _TUNING, _TROUBLE = "The agents", "Tuning", "Disturbances"


@dataclass(frozen=True)
class ControlFlags:
    """Named as the arguments of ``simulate``. Those that are None keep its defaults."""

    algorithm: Annotated[str, flag(says=f"One of {either(ALGORITHMS)}.", takes="NAME")] = ALGORITHMS[0]
    plant: Annotated[str, flag(says=f"One of {either(PLANTS)}.", takes="NAME")] = PLANTS[0]
    steps: Annotated[int | None, flag(says="How many steps to run. By default 2000.", takes="N")] = None
    record_every: Annotated[int | None, flag(says="Keep only every n-th step.", takes="N")] = None
    plan: Plan = None
    measure: Annotated[str, flag(says=f"What an agent measures: {either(MEASURES)}.", takes="NAME", panel=_AGENTS)] = (
        MEASURES[0]
    )
    agents: Annotated[
        str, flag(says="all: at every load bus. devices: at the devices and sensors.", takes="NAME", panel=_AGENTS)
    ] = AGENTS[0]
    sensors: Annotated[
        str | None, flag(says=f"Buses such as 19,26, a table file, or {SUGGESTED}.", takes="BUSES", panel=_AGENTS)
    ] = None
    neighbours: Annotated[
        int | None,
        flag(says=f"The most for an agent at a device or sensor. By default {NEIGHBOURS}.", takes="N", panel=_AGENTS),
    ] = None
    jump: Annotated[
        float | None, flag(says="Loads jump at random, by up to this fraction.", takes="NUMBER", panel=_TROUBLE)
    ] = None
    jump_at: Annotated[int | None, flag(says="By default half way.", takes="STEP", panel=_TROUBLE)] = None
    profile: Annotated[str | None, flag(says="A table of loads by step.", takes="FILE", panel=_TROUBLE)] = None
    events: Annotated[
        list[str] | None,
        flag(says="What is lost at which step, such as branch:7@100,device:30@200.", takes="LIST", panel=_TROUBLE),
    ] = None
    noise_mvar: Annotated[
        float | None, flag(says="The standard deviation of a measured injection.", takes="MVAR", panel=_TROUBLE)
    ] = None
    noise_pu: Annotated[
        float | None, flag(says="The standard deviation of a measured voltage.", takes="P.U.", panel=_TROUBLE)
    ] = None
    loss: Annotated[float | None, flag(says="The chance of losing a message.", takes="NUMBER", panel=_TROUBLE)] = None
    delay: Annotated[int | None, flag(says="Messages are up to so late.", takes="STEPS", panel=_TROUBLE)] = None
    seed: Annotated[int | None, flag(says="For all that is random. By default 0.", takes="N", panel=_TROUBLE)] = None
    dead_band: Annotated[
        float, flag(says="A bank switches this share of a step past half way.", takes="NUMBER", panel=_TUNING)
    ] = DEAD_BAND
    switch_delay: Annotated[
        int, flag(says="How long a bank waits before it switches.", takes="STEPS", panel=_TUNING)
    ] = SWITCH_DELAY
    droop_curve: Annotated[
        str | None,
        flag(says=f"Four voltages. By default {','.join(map(str, DROOP_CURVE))}.", takes="LIST", panel=_TUNING),
    ] = None
    sharpness: Annotated[float, flag(says="The a in exp(a |x|^(1+e)).", takes="NUMBER", panel=_TUNING)] = SHARPNESS
    epsilon: Annotated[float, flag(says="The e there, above 0 and at most 1.", takes="NUMBER", panel=_TUNING)] = EPSILON
    step_size: Annotated[
        float | None, flag(says="For dual ascent. By default one that converges.", takes="NUMBER", panel=_TUNING)
    ] = None
    tolerance: Annotated[
        float | None,
        flag(says="How near the optimum is converged. By default 1e-4 p.u.", takes="NUMBER", panel=_TUNING),
    ] = None


def control(given: ProblemFlags, run: ControlFlags, output: OutputFlags) -> None:
    """Simulate the distributed feedback controller in closed loop."""
    delivery, problem = Delivery(output, "control"), given.problem()
    sensors = SUGGESTED if run.sensors == SUGGESTED else values.buses("--sensors", run.sensors)
    for table in (run.profile, sensors):
        if isinstance(table, str) and table != SUGGESTED:
            protect_input(table)
    read: dict[str, Any] = {
        "plan": plan_in(run.plan),
        "sensors": sensors,
        "events": values.items("--events", run.events) if run.events else None,
        "droop_curve": run.droop_curve and values.numbers("--droop-curve", run.droop_curve, "four voltages in p.u."),
    }
    arguments = {name: value for name, value in (asdict(run) | read).items() if value is not None}
    delivery.run(lambda: ps.simulate(problem, **arguments))
