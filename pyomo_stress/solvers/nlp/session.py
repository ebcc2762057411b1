"""What the sessions on a compiled Program share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.program import Numbers, Program
from pyomo_stress.solvers.plugin import Plugin, Session, values_of


class CompiledSession(Session):
    """Compiles the instance once. Each solve reads its bounds, values and mutable Params, and loads a point into it.

    Fixing a variable or deactivating a constraint is free. A new constraint or objective, or freeing a variable that
    was fixed at first, compiles again. A named Expression keeps the form that it had when compiled.
    """

    def __init__(self, plugin: Plugin, instance: Any) -> None:
        super().__init__(plugin, instance)
        self._compile()

    def _compile(self) -> None:
        self.program = Program(self.instance)
        self.point: Array | None = None
        self._places: dict[int, tuple[Any, Array]] = {}

    def _read(self) -> Numbers:
        if (active := self.program.active_rows()) is None:
            self._compile()
        return self.program.numbers(active)

    def _pick(self, component: Any, among: Mapping[int, int], values: Array) -> tuple[Array, Array]:
        """A component's entries of ``values``, and a mask of those that the program lacks, which are zero."""
        if id(component) not in self._places or len(self._places[id(component)][1]) != len(component):
            places = np.array([among.get(id(item), -1) for item in component.values()], dtype=int)
            self._places[id(component)] = component, places
        places = self._places[id(component)][1]
        return np.append(values, 0.0)[places], places < 0

    def values(self, variable: Any) -> Array:
        """At the last iterate, also where the solve ended without a point and so loaded none."""
        if self.point is None:
            return values_of(variable)
        values, absent = self._pick(variable, self.program.columns, self.point)
        return np.where(absent, values_of(variable), values) if absent.any() else values

    def load(self) -> None:
        if self.point is not None and np.isfinite(self.point).all():
            self.program.load(self.point)
