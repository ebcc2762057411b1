"""Pyomo AbstractModels. Make an instance with ``model.create_instance(data(problem))``."""

from importlib import import_module

from pyomo_stress.models.decoupled.cardinality import cardinality
from pyomo_stress.models.decoupled.linear import linear
from pyomo_stress.models.decoupled.nonconvex import nonconvex
from pyomo_stress.models.decoupled.smooth import smooth
from pyomo_stress.models.decoupled.sparse import sparse
from pyomo_stress.models.full_ac.model import ac
from pyomo_stress.models.problem_data import data

__all__ = ["ac", "cardinality", "data", "linear", "nonconvex", "smooth", "sparse"]

import_module("pyomo_stress.solvers")  # whoever holds a model finds "ipopt_casadi" in Pyomo
