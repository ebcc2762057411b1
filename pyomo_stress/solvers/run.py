"""A Run: the solver, the options and the clock of one call."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_stress.advice import Advice
from pyomo_stress.errors import InputError, SolverError
from pyomo_stress.options import GAP
from pyomo_stress.problem import arguments
from pyomo_stress.solvers.plugin import Outcome, Plugin, Settings
from pyomo_stress.solvers.registry import choose


class OutOfTime(SolverError):
    """The time limit or Ctrl-C came first. A search that holds a plan catches this and returns it."""


@dataclass(frozen=True)
class Run:
    plugin: Plugin
    gap: float = GAP
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    time_limit: float | None = None
    started: float = field(default_factory=time.perf_counter)
    deadline: float = math.inf
    interrupt: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def start(cls, kind: str, solver: Any, time_limit: Any, gap: Any, options: Any, verbose: bool = False) -> Run:
        """Check a call's arguments and start its clock."""
        if time_limit is not None:
            time_limit = None if time_limit == math.inf else arguments.number("time_limit", time_limit, positive=True)
        if (gap := arguments.number("gap", gap)) >= 1:
            raise InputError(f"{Advice('gap')} is a fraction below 1, such as 1e-4, not {gap:g}.")
        if options is not None and not (isinstance(options, Mapping) and all(isinstance(k, str) for k in options)):
            raise InputError(
                f"{Advice('solver_options')} must be a dict of the solver's option names and values, not {options!r}."
            )
        run = cls(choose(solver, kind), gap, dict(options or {}), verbose, time_limit)
        return replace(run, deadline=run.started + (time_limit or math.inf))

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(self.deadline - time.perf_counter(), 0.0)

    def check_clock(self) -> None:
        if not self.remaining:
            raise self._out_of_time()

    def _out_of_time(self) -> OutOfTime:
        return OutOfTime(f"{'Ctrl-C' if self.interrupt.is_set() else 'The time limit'} came before any plan was found.")

    def within(self, seconds: float) -> Run:
        return replace(self, deadline=min(self.deadline, time.perf_counter() + seconds))

    def with_grace(self) -> Run:
        """For a first plan, which is worth a second beyond any time limit."""
        return replace(self, deadline=max(self.deadline, time.perf_counter() + 1))

    def share(self, left: int) -> Run:
        """For the next of so many points of a sweep, with a stopwatch of its own."""
        return replace(self.within(self.remaining / left), started=time.perf_counter())

    def unlimited(self) -> Run:
        """For the work that must follow a search, however that ended."""
        return replace(self, deadline=math.inf, interrupt=threading.Event())

    def using(self, kind: str) -> Run:
        """For a side model of another kind: this solver if it can, or else the default, without the user's options."""
        return self if kind in self.plugin.solves else replace(self, plugin=choose(None, kind), options={})

    def auditing(self) -> Run:
        """For certificates and diagnoses, which do not rest on the solver whose answer they check."""
        return replace(self, plugin=choose(None, "LP"), options={})

    def settings(self, **more: Any) -> Settings:
        limit = None if math.isinf(self.remaining) else max(self.remaining, 1e-3)
        return replace(Settings(limit, self.gap, self.options, self.verbose, self.interrupt.is_set), **more)

    def solve(self, instance: Any, **more: Any) -> Outcome:
        return self.plugin.solve(instance, self.settings(**more))

    def failure(self, outcome: Outcome) -> SolverError:
        if self.remaining < 1e-2:
            return self._out_of_time()
        return SolverError(f"{self.plugin.name} stopped without a plan: {outcome.message or outcome.status}.")

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let the first Ctrl-C end the search as a time limit would. The second one raises."""
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return

        def note(*_: Any) -> None:
            self.interrupt.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def record(self) -> dict[str, Any]:
        """What a result's attributes say of this run."""
        return {
            "solver": self.plugin.name,
            "solver_version": self.plugin.version(),
            "solver_options": dict(self.options),
            "time_limit": self.time_limit,
            "gap": self.gap,
        }
