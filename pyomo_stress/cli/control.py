"""The command that simulates the controller."""

from dataclasses import asdict, dataclass
from typing import Annotated

import pyomo_stress as ps
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.cli.flags import OutputFlags, ProblemFlags, either, flag
from pyomo_stress.files.writing import protect_input
from pyomo_stress.options import ALGORITHMS, EPSILON, PLANTS, SHARPNESS

_TUNING, _TROUBLE = "The controller", "Disturbances"


@dataclass(frozen=True)
class ControlFlags:
    """Named as the arguments of ``simulate``. Those that are None keep its defaults."""

    algorithm: Annotated[str, flag(says=f"One of {either(ALGORITHMS)}.", takes="NAME")] = ALGORITHMS[0]
    plant: Annotated[str, flag(says=f"One of {either(PLANTS)}.", takes="NAME")] = PLANTS[0]
    steps: Annotated[int | None, flag(says="How many steps to run. By default 2000.", takes="N")] = None
    record_every: Annotated[int | None, flag(says="Keep only every n-th step.", takes="N")] = None
    jump: Annotated[
        float | None, flag(says="Loads jump at random, by up to this fraction.", takes="NUMBER", panel=_TROUBLE)
    ] = None
    jump_at: Annotated[int | None, flag(says="By default half way.", takes="STEP", panel=_TROUBLE)] = None
    profile: Annotated[str | None, flag(says="A table of loads by step.", takes="FILE", panel=_TROUBLE)] = None
    noise_mvar: Annotated[
        float | None, flag(says="The standard deviation of each measurement.", takes="MVAR", panel=_TROUBLE)
    ] = None
    loss: Annotated[float | None, flag(says="The chance of losing a message.", takes="NUMBER", panel=_TROUBLE)] = None
    delay: Annotated[int | None, flag(says="Messages are up to so late.", takes="STEPS", panel=_TROUBLE)] = None
    seed: Annotated[int | None, flag(says="For all that is random. By default 0.", takes="N", panel=_TROUBLE)] = None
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
    if run.profile:
        protect_input(run.profile)
    arguments = {name: value for name, value in asdict(run).items() if value is not None}
    delivery.run(lambda: ps.simulate(problem, **arguments))
