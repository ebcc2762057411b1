import re
from pathlib import Path

import typer

from pyomo_stress.cli.application import app
from pyomo_stress.results.plan_variables import MEANINGS
from pyomo_stress.results.plots import PLOTS

DOCS = Path(__file__).parents[2] / "docs"


def test_every_variable_of_a_plan_and_every_plot_is_documented():
    named = set(
        re.findall(
            r"\w+",
            " ".join(
                re.findall(
                    r"`[^`\n]+`", "".join((DOCS / page).read_text("utf-8") for page in ("results.md", "reports.md"))
                )
            ),
        )
    )
    assert {*MEANINGS, *(kind for kinds in PLOTS.values() for kind in kinds)} - named == set()


def test_every_flag_is_documented_and_no_other():
    named = set(re.findall(r"--[a-z][a-z-]+", (DOCS / "cli.md").read_text("utf-8")))
    commands = typer.main.get_command(app).commands.values()
    flags = {
        name
        for command in commands
        for flag in command.params
        if not flag.hidden
        for name in flag.opts
        if name.startswith("--")
    }
    assert named ^ flags == {"--help"}
