"""The command ``pyomo-stress``. Only a command that runs imports Pyomo, xarray or matplotlib."""

from collections.abc import Sequence

from pyomo_stress.cli import analysis, control, planning, tools
from pyomo_stress.cli.application import add_commands, app

add_commands(planning.solve, planning.compare, planning.place, planning.frontier)
add_commands(analysis.assess, analysis.margin, control.control)
add_commands(tools.study, tools.report, tools.solvers)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It ends with SystemExit."""
    app(arguments, prog_name="pyomo-stress")
