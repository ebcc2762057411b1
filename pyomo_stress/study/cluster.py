"""Running jobs on Dask: on the user's cluster, or on one started for the study."""

from __future__ import annotations

import math
import os
import pickle
import queue
import subprocess
import sys
import uuid
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from tempfile import TemporaryFile

import dask
from distributed import Client, Future, KilledWorker

from pyomo_stress.errors import InputError, SolverError
from pyomo_stress.files.text import plain
from pyomo_stress.progress import report
from pyomo_stress.results.schema import installed
from pyomo_stress.study import local_cluster
from pyomo_stress.study.jobs import Job, execute
from pyomo_stress.study.record import Record

_POLL_SECONDS = 0.5
_CLOSE_SECONDS = 30


@contextmanager
def connected(scheduler: str | Client | None, workers: int) -> Iterator[Client]:
    """A client that the user passed stays open, and so does a cluster that was there before."""
    if isinstance(scheduler, Client):
        yield scheduler
        return
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_started_locally(workers))
        try:
            client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {plain(address)}: {error}") from error
        yield stack.enter_context(client)


@contextmanager
def _started_locally(workers: int) -> Iterator[str]:
    with TemporaryFile() as log:
        # The workers import what this process imports, wherever that was found.
        settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", local_cluster.__name__, str(workers)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | settings,
            start_new_session=True,  # Ctrl-C is for the study, which then closes the cluster
        ) as process:
            assert process.stdin is not None and process.stdout is not None
            try:
                if not (address := process.stdout.readline().decode().strip()):
                    log.seek(0)
                    raise SolverError(f"The Dask workers did not start:\n{log.read().decode(errors='replace')[-2000:]}")
                yield address
            finally:
                process.stdin.close()
                try:
                    process.wait(_CLOSE_SECONDS)
                except subprocess.TimeoutExpired:
                    process.kill()


def completed(client: Client, jobs: Sequence[Job]) -> Generator[tuple[Job, bytes], None, None]:
    """Each job with its record, as they finish.

    Only as many are sent as there are threads. So no run waits behind a long one while a worker is idle, a run that
    kills its worker takes no others with it, and the scheduler holds few grids at a time.
    """
    waiting, study, threads = deque(jobs), uuid.uuid4().hex, 1
    running: dict[Future, Job] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        while waiting or running:
            before, threads = threads, _threads(client)
            if before and not threads:
                report("Waiting for a Dask worker")
            while waiting and len(running) < max(threads, 1):
                job = waiting.popleft()
                future = _submitted(client, job, f"pyomo_stress-{study}{job.key}")
                running[future] = job
                future.add_done_callback(finished.put)
            with suppress(queue.Empty):
                future = finished.get(timeout=_POLL_SECONDS)
                yield running.pop(future), _outcome(future)
    finally:
        for future in running:
            future.release()


def _threads(client: Client) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except (OSError, CancelledError, AttributeError) as error:  # the last when the client drops its scheduler meanwhile
        raise _lost() from error
    raise _lost()


def _submitted(client: Client, job: Job, key: str) -> Future:
    # Each task carries its own grid. Data scattered beforehand would be lost with the worker that held it.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
        return client.submit(execute, installed("pyomo-stress"), pickle.dumps(job), key=key)


def _outcome(future: Future) -> bytes:
    try:
        return future.result()
    except CancelledError as error:
        raise _lost() from error
    except KilledWorker:
        reason = "Each worker that took this run died: the solver may have crashed, or run out of memory."
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    finally:
        future.release()
    return Record.without_plan("failed", reason, math.nan, final=False).to_bytes()


def _lost() -> SolverError:
    return SolverError("The Dask scheduler was lost. The finished runs are stored: run the study again to resume it.")
