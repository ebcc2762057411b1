import io
import os
import warnings

import pytest

import pyomo_stress as ps
from pyomo_stress import progress
from pyomo_stress.cli import notices
from pyomo_stress.errors import warn


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(stream, events):
    """What a stream gets from (second, message) events, on a clock that the test moves."""
    now = 0
    handler = notices.Notices(stream, clock=lambda: now)
    for now, message in events:  # noqa: B007
        handler.doing(message) if message else handler.tick()
    handler.pause()
    return stream.getvalue()


def test_a_log_gets_few_lines_and_never_misses_the_latest():
    events = [(0, "quick"), (4, "one"), (4.5, "two"), (5, "three"), (8, None), (20, None), (70, None)]
    assert shown(io.StringIO(), events) == "[0:04] one\n[0:08] three\n[1:10] three\n"


def test_a_terminal_gets_one_line_that_is_erased_at_the_end(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    text = shown(Terminal(), [(4, "longer \x1b[2Jone"), (5, "two")])
    assert text.split("\r") == ["", "[0:04] longer one", "[0:05] two       ", " " * 10, ""]


@pytest.fixture
def noisy(monkeypatch):
    solve = ps.solve

    def noisy_solve(*arguments, **options):
        for _ in range(2):
            warn("mind \x1b[31mthis")
        warnings.warn("for developers", RuntimeWarning, stacklevel=1)
        progress.report("Half way")
        print("from Python")
        os.write(1, b"from compiled code\n")
        return solve(*arguments, **options)

    monkeypatch.setitem(vars(ps), "solve", noisy_solve)


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_stdout_holds_the_result_alone(cli, noisy, monkeypatch):
    monkeypatch.setattr(notices, "_QUIET_START", 0)
    monkeypatch.setattr(notices, "_NEW_LINE", 0)
    quiet, verbose = cli("solve case9 --json"), cli("solve case9 --json --verbose")
    assert quiet.json["stress"] == verbose.json["stress"]
    assert "] Half way\n" in quiet.err
    assert [line for line in quiet.err.splitlines() if not line.startswith("[")] == ["Warning: mind this"]
    for text in ("from Python", "from compiled code", "Warning: for developers", "HiGHS"):
        assert text in verbose.err
    assert not progress.logger.handlers


def test_an_insecure_plan_is_named_once(cli):
    ran = cli("solve case30 --band 0.01")
    assert (ran.code, ran.out.count("NOT SECURE"), ran.err.count("NOT SECURE")) == (0, 1, 0)
    assert cli("solve case30 --band 0.01 --json").err.count("Warning: NOT SECURE") == 1
