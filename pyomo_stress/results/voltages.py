"""A result's voltages against its band, state by state."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.security import state_name
from pyomo_stress.results.tables.plan import by_state


def beyond_band(result: xr.Dataset, name: str) -> Array:
    """States × buses: how far a voltage is outside the band, negative inside it, and -inf where none binds."""
    v = by_state(result, name)
    beyond = np.maximum(by_state(result, "v_min_pu") - v, v - by_state(result, "v_max_pu"))
    banded = by_state(result, "banded") == 1 if "banded" in result else by_state(result, "regulated") == 0
    return np.where(banded & ~np.isnan(beyond), beyond, -np.inf)


def severity(result: xr.Dataset, name: str) -> Array:
    """For each state, its worst bus's distance beyond the band. A state without a solution is infinitely far."""
    return np.where(np.isnan(by_state(result, name)).all(axis=1), np.inf, beyond_band(result, name).max(axis=1))


def worst_first(result: xr.Dataset) -> Array:
    """The states that the plan leaves insecure, and then the others by how bad they were without it."""
    after = severity(result, "v_ac_pu")
    return np.lexsort((-severity(result, "v_before_pu"), -np.where(after > BAND_TOLERANCE, after, 0)))


def state_names(result: xr.Dataset) -> list[str]:
    """With the ends and name of the equipment that is out, as in "1.2 branch:48 (35–36)"."""
    states = np.atleast_1d(result["scenario"].values) if "scenario" in result.coords else ["base"]
    return [plain(state_name(result, str(state))) for state in states]
