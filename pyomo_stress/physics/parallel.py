"""Independent jobs on all cores, or on a Dask cluster.

Jobs start in this process. Workers join only if the rest would take long enough to repay their start, and this process
goes on working meanwhile. They are loky's, which do not import ``__main__``, so a script needs no guard.
"""

from __future__ import annotations

import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import loky

from pyomo_stress.progress import report

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_WORTH_A_WORKER = 2.0  # seconds of work
_PARCEL_SECONDS = 0.25
_IDLE_SECONDS = 30
_MOST_THREADS = 3  # more would only queue for the interpreter


def spread(
    work: Callable[[Job], Answer], job: Callable[[int], Job], count: int, doing: str, deadline: float = math.inf
) -> list[Answer | None]:
    """``work(job(i))`` for each i below ``count``, or None where the ``deadline``, a ``perf_counter()``, came first.

    ``work`` and the jobs must be picklable. ``doing`` begins the report of progress.
    """
    answers: dict[int, Answer] = {}
    waiting, sent, seconds, own = list(range(count))[::-1], dict[Future[list[Answer]], list[int]](), 0.0, 0
    workers = _Workers(work, count)
    try:
        while (waiting or sent) and (now := time.perf_counter()) < deadline:
            report(f"{doing}: {100 * len(answers) // count}% done")
            each = seconds / own if own else math.inf
            while waiting and len(sent) < workers.places(each * len(waiting) if own else 0):
                size = max(min(int(_PARCEL_SECONDS / each), len(waiting) // (4 * workers.count)), 1)
                parcel = [waiting.pop() for _ in range(size)]
                sent[workers.submit([job(index) for index in parcel])] = parcel
            if waiting and not (own and workers.remote):
                index, spent = waiting.pop(), time.process_time()
                answers[index] = work(job(index))
                seconds, own = seconds + max(time.process_time() - spent, 1e-4), own + 1
            else:
                wait(sent, min(deadline - now, 1.0), FIRST_COMPLETED)
            for future in [future for future in sent if future.done()]:
                parcel = sent.pop(future)
                if isinstance(future.exception(), BrokenExecutor):  # killed for its memory, say
                    workers.give_up()
                    waiting += parcel
                else:
                    answers.update(zip(parcel, future.result(), strict=True))
    finally:
        for future in sent:
            future.cancel()
    return [answers.get(index) for index in range(count)]


def seconds_when_spread(seconds: float) -> float:
    """How long ``spread`` takes for work that one core does in so many seconds."""
    helpers = 0 if _is_worker() else _workers_for(seconds)
    return min(seconds, _WORTH_A_WORKER + seconds / (1 + helpers))


def threaded(work: Callable[[Job], Answer], jobs: Sequence[Job]) -> list[Answer]:
    """For work on large arrays, during which NumPy and SciPy let other threads run. Threads start at no cost."""
    threads = 1 if len(jobs) < 2 or _is_worker() else min(_cores(), _MOST_THREADS)
    if threads == 1:
        return _do(work, jobs)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, jobs))


class _Workers:
    def __init__(self, work: Callable[[Any], Any], jobs: int) -> None:
        self.work, self.count, self.remote = work, 0, False
        self.executor: Executor | None = None
        self.ready: Future[Any] | None = None
        self.allowed = jobs > 1 and not _is_worker()
        if self.allowed and (client := _from_dask("default_client")) is not None:
            self.count = sum(client.nthreads().values())
            self.executor, self.remote = client.get_executor(pure=False), self.count > 0

    def places(self, seconds_left: float) -> int:
        """How many parcels may be under way: two for each worker, so that none waits for its next."""
        if self.allowed and self.executor is None and seconds_left > _WORTH_A_WORKER:
            self._start(seconds_left)
        if self.ready is not None and self.ready.done() and self.ready.exception():
            self.give_up()
        return 2 * self.count if self.remote or (self.ready is not None and self.ready.done()) else 0

    def submit(self, jobs: Sequence[Any]) -> Future[list[Any]]:
        assert self.executor is not None
        try:
            return self.executor.submit(_do, self.work, jobs)
        except BrokenExecutor as error:
            failed = Future[list[Any]]()
            failed.set_exception(error)
            return failed

    def give_up(self) -> None:
        self.allowed, self.remote, self.ready = False, False, None

    def _start(self, seconds_left: float) -> None:
        self.allowed, self.count = False, _workers_for(seconds_left)
        if self.count > 0:
            try:
                one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
                self.executor = loky.get_reusable_executor(self.count, timeout=_IDLE_SECONDS, env=one_thread)
                self.ready = self.submit([])
            except (OSError, NotImplementedError):  # a system that allows no processes or no semaphores
                self.give_up()


def _do(work: Callable[[Job], Answer], jobs: Sequence[Job]) -> list[Answer]:
    return [work(job) for job in jobs]


def _workers_for(seconds: float) -> int:
    return min(_cores() - 1, int(seconds / _WORTH_A_WORKER))


def _cores() -> int:
    """Those that this process may use, which LOKY_MAX_CPU_COUNT can lower."""
    return int(loky.cpu_count())


def _is_worker() -> bool:
    """A worker of a study, or of the user's own pool, has its share of the cores already."""
    return multiprocessing.parent_process() is not None or _from_dask("get_worker") is not None


def _from_dask(getter: str) -> Any:
    """This thread's worker or client, if there is one. Whoever has one has imported Dask, which takes a second."""
    try:
        return getattr(sys.modules["distributed"], getter)() if "distributed" in sys.modules else None
    except ValueError:
        return None
