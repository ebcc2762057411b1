"""Real Dask processes on the loopback interface."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

PATIENCE = 300  # seconds; only a hang takes this long


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def install_plugins(folder):
    """The environment in which a process has the plugins of unruly_solvers.py. They signal through ``folder``."""
    shutil.copy(Path(__file__).with_name("unruly_solvers.py"), folder)
    about = folder / "unruly_solvers-1.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: unruly-solvers\nVersion: 1\n")
    entries = [f"{name.lower()} = unruly_solvers:{name}" for name in ("Gated", "Raising", "Crashing")]
    (about / "entry_points.txt").write_text("\n".join(["[pyomo_stress.solvers]", *entries]))
    return os.environ | {"PYTHONPATH": str(folder), "STUDY_TEST_SIGNALS": str(folder)}


class Cluster:
    """A scheduler and workers, started as a user starts them, in a folder apart from any study."""

    def __init__(self, folder, **config):
        self.folder, self.processes = folder, []
        self.environment = install_plugins(folder) | {"DASK_TEMPORARY_DIRECTORY": str(folder)} | config
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")

    @property
    def address(self):
        def written():
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                return None

        return wait_for(written)

    def add_worker(self, threads=1):
        return self._start("worker", self.address, "--no-nanny", "--nthreads", str(threads))

    def _start(self, *command):
        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{command[0]}", *command[1:], *private],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.processes.append(process)
        return process

    def close_gate(self):
        for signal in [*self.folder.glob("entered-*"), *self.folder.glob("open")]:
            signal.unlink()

    def open_gate(self):
        (self.folder / "open").touch()

    def at_gate(self):
        """The process in which a run waits."""
        pid = int(wait_for(lambda: next(self.folder.glob("entered-*"), None)).name.removeprefix("entered-"))
        return next(process for process in self.processes if process.pid == pid)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
