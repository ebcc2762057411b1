"""A Dask cluster on the loopback interface, as a program: it writes its address and lives until its input closes.

Dask starts a worker by importing the main module again. In a process of its own that module is this one, so a
user's script needs no ``__main__`` guard; and the input closes however the study's process ends, even by a kill.
"""

import contextlib
import logging
import os
import shutil
import sys
import tempfile

import dask
import psutil
from distributed import LocalCluster

LOOPBACK = "127.0.0.1"


def serve(workers: int) -> None:
    # Only the address goes down the pipe. What solvers print joins the log.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    scratch = tempfile.mkdtemp(prefix="pyomo-stress-")
    dask.config.set(
        {
            "temporary-directory": scratch,
            "distributed.scheduler.worker-ttl": None,  # a solver that holds the GIL stops the heartbeat
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
            "distributed.worker.profile.enabled": False,
            "distributed.worker.daemon": False,  # a solver plugin may start processes
        }
    )
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        protocol="tcp://",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=0,  # an equal share for each would end a large run that the machine can hold
        silence_logs=logging.ERROR,
    )
    try:
        print(cluster.scheduler_address, file=pipe, flush=True)
        sys.stdin.read()
    finally:
        _end_with_workers(scratch)


def _end_with_workers(scratch: str) -> None:
    """They hold nothing that is wanted, and one that is inside a solver would not answer a request to close."""
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
