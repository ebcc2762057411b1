"""What a Dataset holds. A selection from a sweep keeps its parent's attributes, so the dimensions decide."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import plain, quoted

HAS_PLAN = ("optimal", "feasible")
_OF_PLANS = ("plan", "comparison", "frontier", "gamma_sweep")
_KEPT_WHOLE = ("bus", "step", "point", "qv_point")
_OTHERS = ("margin", "assessment", "control", "study")


def check_result(result: object) -> None:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"A result is the Dataset that solve, place and the like return, not {type(result).__name__}.")
    if "result" not in result.attrs or "format_version" not in result.attrs:
        raise InputError(
            "This Dataset is no result of pyomo_stress: it lacks the attributes result and format_version."
        )


def kind_of(result: xr.Dataset) -> str:
    check_result(result)
    kind, dims = result.attrs["result"], swept(result)
    if kind not in (*_OF_PLANS, *_OTHERS):
        raise InputError(f"Unknown kind of result {quoted(kind)}. A later version of pyomo_stress may know it.")
    if kind in _OTHERS:
        return kind
    if not set(dims) <= {"method", "devices", "gamma"}:  # plans that the user has joined
        return "study"
    return "frontier" if "devices" in dims else "gamma_sweep" if "gamma" in dims else "comparison" if dims else "plan"


def swept(result: xr.Dataset) -> tuple[str, ...]:
    """The dimensions along which a result holds several runs."""
    return tuple(map(str, result["status"].dims)) if "status" in result else ()


def setting(result: xr.Dataset, name: str, default: object = "") -> object:
    """A setting, which ``.sel`` of a sweep leaves as a coordinate where a single call has an attribute."""
    if name in result.variables and not result[name].dims:
        return result[name].item()
    return result.attrs.get(name, default)


def objectives_of(result: xr.Dataset) -> set[str]:
    """What its runs optimised. A study's cases may differ in that."""
    own = set(result["objective"].values.ravel().tolist()) - {""} if "objective" in result else set()
    return own or {str(result.attrs.get("objective", "stress"))}


@contextmanager
def needing_whole(result: xr.Dataset) -> Iterator[None]:
    """For work that reads many variables, of which the user may have dropped some."""
    check_result(result)
    for dim in _KEPT_WHOLE:
        if dim in result.coords and dim not in result.dims:
            raise InputError(f"This result was cut down to a single {dim}. Select with a list: .sel({dim}=[...]).")
    if empty := [
        str(dim) for dim in (*_KEPT_WHOLE, "scenario", "branch", *swept(result)) if result.sizes.get(dim) == 0
    ]:
        raise InputError(f"This result is empty along {empty[0]}, so there is nothing to show.")
    try:
        yield
    except KeyError as error:
        missing = plain(error.args[0]).partition(". ")[0]
        raise InputError(f"This result is not whole, and lacks something that is shown: {missing}.") from error
