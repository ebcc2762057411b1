"""The Controller: an algorithm with its settings, from which the law of all agents or of one is made."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_stress.control.accelerated import Accelerated
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.dual_ascent import DualAscent, safe_step_size
from pyomo_stress.control.knowledge import Knowledge, controlled_system
from pyomo_stress.control.law import Law
from pyomo_stress.errors import InputError, one_of
from pyomo_stress.options import ALGORITHMS
from pyomo_stress.problem import arguments
from pyomo_stress.problem.problem import Problem
from pyomo_stress.problem.system import System


@dataclass(frozen=True, eq=False)
class Controller:
    system: System
    knowledge: Knowledge
    cost: Cost
    step_size: float | None  # only dual ascent has one

    @classmethod
    def of(
        cls, problem: Problem, algorithm: str, sharpness: float, epsilon: float, step_size: float | None
    ) -> Controller:
        system, cost = controlled_system(problem), Cost.checked(sharpness, epsilon)
        knowledge = Knowledge.of(system)
        if one_of("algorithm", algorithm, ALGORITHMS) == "accelerated":
            if step_size is not None:
                raise InputError('step_size belongs to algorithm="dual-ascent". The accelerated one needs none.')
        elif step_size is None:
            step_size = safe_step_size(system.q_crit, knowledge.own.watched, cost)
        else:
            step_size = arguments.number("step_size", step_size, positive=True)
        return cls(system, knowledge, cost, step_size)

    def law(self, knowledge: Knowledge) -> Law:
        if self.step_size is None:
            return Accelerated(knowledge, self.cost)
        return DualAscent(knowledge, self.cost, self.step_size)
