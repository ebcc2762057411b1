"""The characteristics in a saved net, rebuilt from their points alone. Nothing that the file names is imported."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

_KINDS = ("linear", "nearest", "zero", "slinear", "quadratic", "cubic", "previous", "next")
_CLASSES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")


def curve_in(cell: Any) -> Callable[[Any], Any] | None:
    """The function that a saved characteristic stands for. None if the cell holds something else, or is damaged."""
    try:
        cell = json.loads(cell) if isinstance(cell, str) else cell  # a workbook holds the JSON as text
        if not isinstance(cell, dict) or cell.get("_class") not in _CLASSES:
            return None
        data = json.loads(cell["_object"]) if isinstance(cell["_object"], str) else cell["_object"]
        x, y = (_numbers(data.get(f"{axis}_vals", data.get(f"_{axis}_vals"))) for axis in "xy")
        if cell["_class"] == "Characteristic":
            return partial(np.interp, xp=x, fp=y) if len(x) == len(y) > 0 else None
        spline = _spline(x, y, data)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return None
    # The logarithmic kind saves the logarithms of its points.
    return spline if cell["_class"] == "SplineCharacteristic" else lambda at: np.power(10, spline(np.log10(at)))


def _spline(x: np.ndarray, y: np.ndarray, data: dict[str, Any]) -> Callable[[Any], Any]:
    from scipy.interpolate import PchipInterpolator, interp1d

    options = data.get("kwargs", data)  # older versions kept them beside the points
    if data.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(x, y, extrapolate=options.get("extrapolate") is not False)
    if (kind := options.get("kind", "quadratic")) not in _KINDS:
        raise ValueError(kind)
    fill = options.get("fill_value", "extrapolate")
    return interp1d(
        x,
        y,
        kind,
        bounds_error=False,
        fill_value=fill if fill == "extrapolate" else tuple(np.resize(_numbers(fill), 2)),
    )


def _numbers(saved: Any) -> np.ndarray:
    """From a list, or from an array, a tuple or a Series saved as an object."""
    if isinstance(saved, dict):
        saved = saved["_object"]
        saved = json.loads(saved)["data"] if isinstance(saved, str) else saved
    items = saved if isinstance(saved, list) else [saved]
    return np.array([float(item["_object"] if isinstance(item, dict) else item) for item in items])
