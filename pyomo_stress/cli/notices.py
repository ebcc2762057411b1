"""What goes to stderr while a command works: progress, warnings and errors."""

from __future__ import annotations

import logging
import math
import os
import shutil
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from pyomo_stress import progress
from pyomo_stress.errors import StressWarning
from pyomo_stress.files.text import plain

# In seconds. A terminal redraws one line. A log gets a new one, or the same again as a sign of life.
_QUIET_START, _REDRAW, _NEW_LINE, _SAME_LINE = 3.0, 0.2, 3.0, 30.0


class Notices(logging.Handler):
    def __init__(self, stream: TextIO, verbose: bool = False, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__(logging.INFO)
        self._stream, self._clock, self._started = stream, clock, clock()
        self.verbose = verbose
        # A solver's log would run into a line that is redrawn.
        self._redraws = stream.isatty() and os.environ.get("TERM") != "dumb" and not verbose
        self._doing, self._shown, self._shown_at, self._drawn = "", "", -math.inf, 0
        self._warnings: dict[str, bool] = {}  # whether each has been dealt with
        self._turn = threading.RLock()

    def emit(self, record: logging.LogRecord) -> None:
        self.flush_warnings()  # the work goes on, so these are no part of its verdict
        self.doing(record.getMessage())

    def doing(self, what: str) -> None:
        self._doing = plain(what)
        self.tick()

    def tick(self) -> None:
        """Show the latest progress, if it is time to."""
        with self._turn:
            now = self._clock()
            pause = _REDRAW if self._redraws else _SAME_LINE if self._doing == self._shown else _NEW_LINE
            if not self._doing or now - self._started < _QUIET_START or now - self._shown_at < pause:
                return
            self._shown, self._shown_at = self._doing, now
            line = "[{}:{:02}] {}".format(*divmod(int(now - self._started), 60), self._doing)
            if self._redraws:
                line = line[: shutil.get_terminal_size().columns - 1]
                self._write("\r" + line.ljust(self._drawn))
                self._drawn = len(line)
            else:
                self._write(line + "\n")

    def pause(self) -> None:
        """End the progress, so that something else can be printed."""
        with self._turn:
            self._doing = ""
            self._erase()

    def say(self, text: str) -> None:
        lines = [plain(line) for line in text.split("\n")]
        if self._stream.isatty():
            width = shutil.get_terminal_size().columns
            lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
        with self._turn:
            self._erase()
            self._write("\n".join(lines) + "\n")

    def warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """In place of ``warnings.showwarning``. Other libraries' warnings count as their log."""
        if self.verbose or issubclass(category, StressWarning):
            self._warnings.setdefault(str(message), False)

    def flush_warnings(self, said: Callable[[str], bool] = lambda _: False) -> None:
        """Print each new warning, unless it is ``said`` elsewhere."""
        with self._turn:
            for message in [message for message, done in list(self._warnings.items()) if not done]:
                self._warnings[message] = True
                if not said(message):
                    self.say(f"Warning: {message}")

    def _erase(self) -> None:
        if self._drawn:
            self._write("\r" + " " * self._drawn + "\r")
            self._drawn = 0

    def _write(self, text: str) -> None:
        with suppress(OSError):  # nobody is listening, and the work is still wanted
            self._stream.write(text)
            self._stream.flush()


@contextmanager
def noticing(*, verbose: bool) -> Iterator[Notices]:
    with ExitStack() as stack:
        notices, done = Notices(_own_stderr(stack), verbose), threading.Event()
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", StressWarning)
        warnings.showwarning = notices.warn
        stack.callback(progress.logger.setLevel, progress.logger.level)
        stack.callback(progress.logger.removeHandler, notices)
        progress.logger.setLevel(logging.INFO)
        progress.logger.addHandler(notices)

        def keep_time() -> None:
            while not done.wait(_REDRAW):
                notices.tick()

        threading.Thread(target=keep_time, daemon=True).start()
        try:
            yield notices
        finally:
            done.set()
            notices.pause()
            notices.flush_warnings()


def _own_stderr(stack: ExitStack) -> TextIO:
    """A second handle on stderr, which stays open while Pyomo captures a solver's output."""
    try:
        copy = os.dup(sys.stderr.fileno())
    except (OSError, ValueError):
        return sys.stderr
    stream = os.fdopen(copy, "w", encoding=sys.stderr.encoding, errors="backslashreplace")
    stack.callback(_close, stream)
    return stream


def _close(stream: TextIO) -> None:
    with suppress(OSError):
        stream.close()


@contextmanager
def stdout_aside(*, verbose: bool) -> Iterator[None]:
    """Keep stdout for the result. What Pyomo and the solvers print there goes to stderr, or nowhere."""
    sys.stdout.flush()
    kept = os.dup(1)
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere:
        os.dup2(2 if verbose else nowhere.fileno(), 1)  # compiled code writes to the descriptor itself
        try:
            with redirect_stdout(sys.stderr if verbose else nowhere):
                yield
        finally:
            sys.stdout.flush()
            os.dup2(kept, 1)
            os.close(kept)
