"""Pyomo AbstractModels. Make an instance with ``model.create_instance(data(problem))``."""

from pyomo_stress.models.decoupled.cardinality import cardinality
from pyomo_stress.models.decoupled.instances import data
from pyomo_stress.models.decoupled.linear import linear
from pyomo_stress.models.decoupled.nonconvex import nonconvex
from pyomo_stress.models.decoupled.smooth import smooth
from pyomo_stress.models.decoupled.sparse import sparse

__all__ = ["cardinality", "data", "linear", "nonconvex", "smooth", "sparse"]
