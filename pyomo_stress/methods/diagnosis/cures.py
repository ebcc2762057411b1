"""Cures for a call that has no plan. Each is tried, by making the call again, before it is named."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressWarning
from pyomo_stress.problem.problem import Problem
from pyomo_stress.solvers.run import OutOfTime, Run

OF_THE_CALL = ("devices", "budget", "max_stress")  # every other argument that a cure changes is the Problem's
_SECONDS = 15, 60  # the least and the most for trying cures, where no time limit is nearer
_ANY_PLAN = 0.99  # as a gap

# The call once more, on a problem and with some of its own arguments changed. It raises if there is no plan.
Trial = Callable[[Problem, dict[str, Any], Run], object]

trying: ContextVar[bool] = ContextVar("trying", default=False)  # a trial that fails needs no explanation


@dataclass(frozen=True)
class Cure:
    words: str
    advice: tuple[Advice, ...]
    certain: bool = False  # it follows from a plan that is at hand, so it needs no trial

    def and_also(self, more: Sequence[Advice]) -> Cure:
        return Cure(f"{self.words}, with {joined(more)}", (*self.advice, *more)) if more else self


def joined(advice: Iterable[Advice]) -> str:
    return " and ".join(map(str, advice))


def soft_band(*, certain: bool = False) -> Cure:
    advice = Advice("soft_band", True)
    return Cure(f"{advice}, which returns the least-violating plan", (advice,), certain)


def with_cures(
    findings: Sequence[str], kinds: Sequence[Iterable[Cure]], problem: Problem, trial: Trial | None, run: Run
) -> InfeasibleError:
    """Of each kind of cure, the first that gives a plan. One that could not be tried is called an estimate."""
    clock, lines, cures = run.within(float(np.clip(2 * run.elapsed, *_SECONDS))), [], []
    for done, kind in enumerate(kinds):
        share, untried = clock.share(len(kinds) - done), None
        for cure in kind:
            works = cure.certain or _gives_plan(cure, problem, trial, share.share(2))
            if works:
                lines.append(cure.words)
                cures.append(cure.advice)
                break
            untried = untried or (cure if works is None else None)
        else:
            lines += [f"as an estimate, {untried.words}"] if untried else []
    listed = [f"  {'or ' * (at > 0)}{words}{';' if at + 1 < len(lines) else '.'}" for at, words in enumerate(lines)]
    return InfeasibleError("\n".join([*findings, *["What would cure it:"] * bool(lines), *listed]), cures=cures)


def _gives_plan(cure: Cure, problem: Problem, trial: Trial | None, run: Run) -> bool | None:
    """None if that is not known."""
    if trial is None or not run.remaining:
        return None
    changes = {advice.argument: advice.value for advice in cure.advice}
    own = {name: changes.pop(name) for name in OF_THE_CALL if name in changes}
    token = trying.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StressWarning)  # they have all been given once
            trial(problem.changed(**changes) if changes else problem, own, replace(run, gap=_ANY_PLAN, verbose=False))
    except OutOfTime:
        return None
    except (InfeasibleError, InputError, SolverError):
        return False
    finally:
        trying.reset(token)
    return True
