"""Results in which ``.sel(method="ac")`` picks a method.

xarray keeps the keyword ``method`` of ``sel`` for inexact look-ups, and with no other indexer returns everything.
These subclasses read it as a label for as long as there is a dimension of that name. A selection that has lost the
dimension is of xarray's own class again.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

_LOOKUPS = ("nearest", "pad", "ffill", "backfill", "bfill")


class _ByMethod:
    __slots__ = ()

    def sel(self, indexers: Mapping[Any, Any] | None = None, method: Any = None, *more: Any, **named: Any) -> Any:
        if method is not None and not (isinstance(method, str) and method in _LOOKUPS):
            options: dict[str, Any] = {name: named.pop(name) for name in ("tolerance", "drop") if name in named}
            indexers, method, named = {**(indexers or {}), **named, "method": method}, None, options
        return selectable(super().sel(indexers, method, *more, **named))  # type: ignore[misc]

    def isel(self, *arguments: Any, **named: Any) -> Any:
        return selectable(super().isel(*arguments, **named))  # type: ignore[misc]


class DataArray(_ByMethod, xr.DataArray):
    __slots__ = ()


class Dataset(_ByMethod, xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return selectable(super().__getitem__(key))


def selectable(data: Any) -> Any:
    """The same Dataset or DataArray, in the class that suits its dimensions."""
    by_method = "method" in data.dims
    if by_method == isinstance(data, _ByMethod):
        return data
    if isinstance(data, xr.DataArray):
        return (DataArray if by_method else xr.DataArray)(data)
    variables = {name: data.variables[name] for name in data.data_vars}
    return (Dataset if by_method else xr.Dataset)(variables, data.coords, data.attrs)
