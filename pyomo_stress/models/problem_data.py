"""``data``: one argument of ``create_instance`` that serves every model."""

from __future__ import annotations

from typing import Any

from pyomo_stress.errors import InputError, listing
from pyomo_stress.models.components import Data
from pyomo_stress.models.decoupled.instances import row_keys, system_data
from pyomo_stress.models.full_ac.data import scope_data, whole_scope
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem, as_problem
from pyomo_stress.problem.system import stack


class ProblemData(dict[str, Any]):
    """The decoupled models' data. The AC model asks for its own, so that no other pays for it."""

    problem: Problem
    limits: Data
    refusal = ""  # why there is none for the decoupled models

    def __contains__(self, name: object) -> bool:
        if self.refusal:
            raise InputError(self.refusal)
        return super().__contains__(name)

    def for_ac(self) -> Data:
        return scope_data(whole_scope(self.problem, choosing=bool(self.limits)), labelled=True) | self.limits


def data(
    problem: Problem, *, devices: int | None = None, gamma: float = 0.0, budget: float | None = None
) -> dict[None, Data]:
    """The argument of ``create_instance``, for any of the models.

    Args:
        problem: The grid, its limits and its candidates.
        devices: The most new devices, for ``cardinality`` and ``ac``. With this or a budget, ``ac`` chooses sites.
        gamma: The weight of sparsity, for ``sparse``.
        budget: The most that the devices may cost, for ``cardinality`` and ``ac``.

    Examples:
        >>> import pyomo_stress as ps
        >>> instance = ps.models.linear().create_instance(ps.models.data(ps.Problem("case9")))
        >>> list(instance.BUSES)
        [4, 5, 6, 7, 8, 9]
    """
    made = ProblemData()
    made.problem, made.limits = as_problem(problem), {}
    if devices is not None:
        made.limits["devices"] = {None: arguments.count("devices", devices)}
    if budget is not None:
        made.limits["budget"] = {None: arguments.number("budget", budget)}
    weight = {"gamma": {None: arguments.number("gamma", gamma)}}
    try:
        if problem.needs_ac:
            raise InputError(f"The decoupled models cannot express {listing(problem.needs_ac)}. Use models.ac().")
        system = stack(problem.systems())
    except InputError as error:
        made.refusal = str(error)
    else:
        made |= system_data(system, row_keys(problem, system), problem.sites.label.tolist()) | made.limits | weight
    return {None: made}
