"""Reactive power planning: where to put compensators and how to set them.

Names load on first use, so that the command line answers ``--help`` without importing Pyomo or xarray.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_stress.errors import InfeasibleError, InputError, SolverError, StressError, StressWarning

if TYPE_CHECKING:
    from pyomo_stress import models, solvers
    from pyomo_stress.analysis.assess import assess
    from pyomo_stress.analysis.margin import margin
    from pyomo_stress.control.agent import Agent
    from pyomo_stress.control.simulate import simulate
    from pyomo_stress.grid.loading import load_grid
    from pyomo_stress.grid.model import Grid
    from pyomo_stress.methods.frontier import frontier
    from pyomo_stress.methods.place import place
    from pyomo_stress.methods.solve import compare, solve
    from pyomo_stress.methods.user_instance import solve_instance
    from pyomo_stress.problem.problem import Problem
    from pyomo_stress.results.plots import plot
    from pyomo_stress.results.report import report
    from pyomo_stress.results.saving import save
    from pyomo_stress.results.storage import open_result
    from pyomo_stress.results.writeback import apply
    from pyomo_stress.study.run import run_study

_HOMES = {
    "Agent": "control.agent",
    "Grid": "grid.model",
    "Problem": "problem.problem",
    "apply": "results.writeback",
    "assess": "analysis.assess",
    "compare": "methods.solve",
    "frontier": "methods.frontier",
    "load_grid": "grid.loading",
    "margin": "analysis.margin",
    "open_result": "results.storage",
    "place": "methods.place",
    "plot": "results.plots",
    "report": "results.report",
    "run_study": "study.run",
    "save": "results.saving",
    "simulate": "control.simulate",
    "solve": "methods.solve",
    "solve_instance": "methods.user_instance",
}

__all__ = [
    "Agent",
    "Grid",
    "InfeasibleError",
    "InputError",
    "Problem",
    "SolverError",
    "StressError",
    "StressWarning",
    "apply",
    "assess",
    "compare",
    "frontier",
    "load_grid",
    "margin",
    "models",
    "open_result",
    "place",
    "plot",
    "report",
    "run_study",
    "save",
    "simulate",
    "solve",
    "solve_instance",
    "solvers",
]

if "pyomo.environ" in sys.modules:  # Pyomo's import is paid for, so register the bundled Ipopt with it now
    import_module(f"{__name__}.solvers")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("models", "solvers"):
        import_module(f"{__name__}.solvers")  # whoever holds a model finds "ipopt_casadi" in Pyomo
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
