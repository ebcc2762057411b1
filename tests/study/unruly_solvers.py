"""Solver plugins that only the tests' workers have. Each is HiGHS, after some mischief."""

import os
import time
from pathlib import Path

from pyomo_stress.solvers.highs import Highs


class Unruly(Highs):
    def misbehave(self, signals):
        raise NotImplementedError

    def open(self, instance):
        self.misbehave(Path(os.environ["STUDY_TEST_SIGNALS"]))
        return super().open(instance)


class Gated(Unruly):
    """Says which process it is in, and waits until the test lets it go on."""

    def misbehave(self, signals):
        (signals / f"entered-{os.getpid()}").touch()
        while not (signals / "open").exists():
            time.sleep(0.02)


class Raising(Unruly):
    def misbehave(self, signals):
        if not (signals / "open").exists():
            raise RuntimeError("the licence server is down")


class Crashing(Unruly):
    def misbehave(self, signals):
        os._exit(1)
