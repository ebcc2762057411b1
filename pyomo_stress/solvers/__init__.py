"""Solver plugins. Importing this registers the bundled Ipopt with Pyomo as ``ipopt_casadi``."""

from pyomo_stress.solvers import casadi_ipopt  # noqa: F401
from pyomo_stress.solvers.plugin import Outcome, Plugin, Session, Settings
from pyomo_stress.solvers.pyomo_solver import PyomoSolver
from pyomo_stress.solvers.registry import plugins

__all__ = ["Outcome", "Plugin", "PyomoSolver", "Session", "Settings", "plugins"]
