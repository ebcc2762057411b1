"""Ctrl-C around a compiled solver that would swallow it, or take it over."""

from __future__ import annotations

import signal
import threading
from typing import Any, Self


class HeldInterrupt:
    """Notes Ctrl-C as ``pressed``, so that the solver can be asked to stop, and delivers it on leaving."""

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self.pressed, self._handler = False, signal.getsignal(signal.SIGINT) if in_main_thread else None
        self.listen()
        return self

    def listen(self) -> None:
        """Call this again if the solver may have installed a handler of its own."""
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._note if callable(self._handler) else self._handler)

    def _note(self, *_: Any) -> None:
        self.pressed = True

    def __exit__(self, *_: Any) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if self.pressed:
            signal.raise_signal(signal.SIGINT)
