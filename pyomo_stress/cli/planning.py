"""The commands that make plans."""

from typing import Annotated

import pyomo_stress as ps
from pyomo_stress.cli import values
from pyomo_stress.cli.declaring import either, flag
from pyomo_stress.cli.delivery import Delivery
from pyomo_stress.cli.flags import OutputFlags, ProblemFlags, SolverFlags
from pyomo_stress.options import DISPATCH_METHODS, PLACEMENT_METHODS

Polish = Annotated[str, flag(says=f"Set the chosen devices by {either(DISPATCH_METHODS)}.", takes="NAME")]
LoadFactor = Annotated[bool, flag("--load-factor", says="Also find each plan's greatest load factor.")]
_OR_AC = "or ac if the problem needs the AC equations"


def solve(
    given: ProblemFlags,
    *,
    method: Annotated[
        str | None, flag(says=f"One of {either(DISPATCH_METHODS)}. By default the first, {_OR_AC}.", takes="NAME")
    ] = None,
    solver: SolverFlags,
    output: OutputFlags,
) -> None:
    """Find the best setting of a device at every candidate, and of the existing equipment that may move."""
    delivery, arguments, problem = Delivery(output, "plan"), solver.arguments(), given.problem()
    delivery.run(lambda: ps.solve(problem, method, **arguments), problem.grid)


def compare(
    given: ProblemFlags,
    *,
    methods: Annotated[
        list[str] | None,
        flag("--methods", "--method", says=f"By default {','.join(DISPATCH_METHODS)}.", takes="LIST"),
    ] = None,
    load_factor: LoadFactor = False,
    solver: SolverFlags,
    output: OutputFlags,
) -> None:
    """Solve by each method, and show what linearising costs.

    `--solver` also takes a solver for each method, as in `linear=ipopt,ac=highs`.
    """
    delivery, arguments = Delivery(output, "comparison"), solver.arguments()
    if solver.solver and "=" in solver.solver:
        arguments["solver"] = values.assignments("--solver", values.items("--solver", solver.solver))
    if methods:
        arguments["methods"] = values.items("--methods", methods)
    problem = given.problem()
    delivery.run(lambda: ps.compare(problem, load_factor=load_factor, **arguments))


def place(
    given: ProblemFlags,
    *,
    devices: Annotated[int | None, flag(says="The best plan with at most so many new devices.", takes="N")] = None,
    max_stress: Annotated[
        float | None, flag(says="The fewest devices, or the cheapest, that reach this stress.", takes="NUMBER")
    ] = None,
    budget: Annotated[float | None, flag(says="The best plan for this money.", takes="NUMBER")] = None,
    gamma: Annotated[
        list[str] | None,
        flag(says="The weight of sparsity for the reweighted method, or several such as 0,4e-4,8e-4.", takes="LIST"),
    ] = None,
    method: Annotated[
        str | None,
        flag(
            says=f"One of {either(PLACEMENT_METHODS)}. By default the first, or reweighted with --gamma, {_OR_AC}.",
            takes="NAME",
        ),
    ] = None,
    polish: Polish = DISPATCH_METHODS[0],
    solver: SolverFlags,
    output: OutputFlags,
) -> None:
    """Choose a few sites and set their devices.

    Without a target, find the fewest or cheapest devices that meet the requirements. Ctrl-C ends the search with the
    best plan so far.
    """
    gammas = values.numbers("--gamma", gamma, "numbers such as 4e-4 or 0,4e-4,8e-4") if gamma else []
    delivery, arguments = Delivery(output, "gamma_sweep" if len(gammas) > 1 else "plan"), solver.arguments()
    arguments |= {"max_stress": max_stress, "budget": budget, "polish": polish}
    arguments["gamma"] = gammas[0] if len(gammas) == 1 else gammas or None
    problem = given.problem()
    delivery.run(lambda: ps.place(problem, devices, method, **arguments), problem.grid)


def frontier(
    given: ProblemFlags,
    *,
    devices: Annotated[
        str | None, flag(says="Counts such as 1,3,5 or 10-50:10. By default 1-12.", takes="COUNTS")
    ] = None,
    methods: Annotated[
        list[str] | None,
        flag(
            "--methods",
            "--method",
            says=f"Of {either(PLACEMENT_METHODS)}. By default the first two, or ac if the problem needs it.",
            takes="LIST",
        ),
    ] = None,
    polish: Polish = DISPATCH_METHODS[0],
    load_factor: LoadFactor = False,
    solver: SolverFlags,
    output: OutputFlags,
) -> None:
    """Show the best plan for each number of devices, by each method."""
    delivery, arguments = Delivery(output, "frontier"), solver.arguments()
    if devices is not None:
        arguments["devices"] = values.counts("--devices", devices)
    if methods:
        arguments["methods"] = values.items("--methods", methods)
    problem = given.problem()
    delivery.run(lambda: ps.frontier(problem, polish=polish, load_factor=load_factor, **arguments))
