import json
import shlex
from dataclasses import dataclass

import pytest

from pyomo_stress.cli import main


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def prose(self):
        """Stdout without its line breaks and padding."""
        return " ".join(self.out.split())


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(line):
        capfd.readouterr()
        with pytest.raises(SystemExit) as end:
            main(shlex.split(line))
        return Ran(end.value.code, *capfd.readouterr())

    return run
