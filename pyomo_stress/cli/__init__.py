"""The command ``pyomo-stress``. Only a command that runs imports Pyomo, xarray or matplotlib."""

import io
import sys
from collections.abc import Sequence

from pyomo_stress.cli import analysis, control, planning, tools
from pyomo_stress.cli.application import add_commands, app

add_commands(planning.solve, planning.compare, planning.place, planning.frontier)
add_commands(analysis.assess, analysis.margin, control.control)
add_commands(tools.study, tools.report, tools.solvers)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It ends with SystemExit."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot spell must not end the run
        sys.stdout.reconfigure(errors="replace")
    app(arguments, prog_name="pyomo-stress")
