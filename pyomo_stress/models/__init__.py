"""Pyomo AbstractModels. Make an instance with ``model.create_instance(data(problem))``."""

from pyomo_stress.models.cardinality import cardinality
from pyomo_stress.models.instances import data
from pyomo_stress.models.linear import linear
from pyomo_stress.models.nonconvex import nonconvex
from pyomo_stress.models.smooth import smooth
from pyomo_stress.models.sparse import sparse

__all__ = ["cardinality", "data", "linear", "nonconvex", "smooth", "sparse"]
