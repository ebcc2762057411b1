"""``save`` and ``open_result``. Only netCDF holds a whole result and is read back."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.files.export import write_table
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.results.flat import as_frames, as_json
from pyomo_stress.results.kinds import check_result
from pyomo_stress.results.schema import FORMAT_VERSION, attribute
from pyomo_stress.results.selection import as_plan

# _MIGRATIONS[n] turns a result of format n into one of format n + 1. Raising FORMAT_VERSION needs an entry here.
_MIGRATIONS: dict[int, Callable[[xr.Dataset], xr.Dataset]] = {}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC_NETCDF = b"CDF"
# This and a digest follow the netCDF, where its readers do not look. HDF5 has no checksum of its own on text, and some
# damage sends it into an endless loop. A program that edits the file drops the seal, and then nothing is checked.
_SEAL, _DIGEST_BYTES = b"pyomo_stress sha256", 32
_ELSEWHERE = {
    (".html", ".htm"): "For a report, save it as result.nc and run `pyomo-stress report result.nc -o report.html`.",
    (".m",): "A MATPOWER case needs the grid too: `pyomo-stress solve CASE -o planned.m` writes one, as does `place`.",
    (".png", ".svg", ".pdf"): "For a picture, call plot(result).figure.savefig(path).",
}


def save(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a result, all at once, in the format that the extension names: .nc, .json, .csv or .xlsx."""
    check_result(result)
    if not isinstance(path, str | PathLike):
        raise InputError(f"A result is saved to a path, not to {type(path).__name__}.")
    suffix = Path(path).suffix.lower()
    if suffix in (".csv", ".xlsx"):
        write_table(as_frames(as_plan(result), first_only=suffix == ".csv"), path)
    elif suffix == ".json":
        with atomic_write(path) as temporary:
            temporary.write_text(as_json(result) + "\n", encoding="utf-8")
    elif suffix == ".nc":
        _write_netcdf(result, path)
    else:
        hint = next((f" {how}" for suffixes, how in _ELSEWHERE.items() if suffix in suffixes), "")
        raise InputError(f"Cannot write {path}: a result's name ends in .nc, .json, .csv or .xlsx.{hint}")


def _write_netcdf(result: xr.Dataset, path: str | PathLike[str]) -> None:
    stored = result.drop_encoding()
    stored.attrs = {name: _storable(value) for name, value in result.attrs.items()}
    # HDF5 cannot tell the type of an empty array of objects.
    empty = {name: v.astype(str) for name, v in stored.variables.items() if v.dtype == object and not v.size}
    stored = stored.assign(empty)
    packed = {"zlib": True, "complevel": 1}
    encoding = {name: dict(packed) for name, v in stored.variables.items() if v.size > 1 and v.dtype.kind in "biuf"}
    with atomic_write(path) as temporary:
        try:
            stored.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"Cannot write {path}: the result holds something that netCDF cannot: {error}") from error
        with temporary.open("r+b") as file:
            file.write(_SEAL + hashlib.file_digest(file, "sha256").digest())


def _storable(value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else attribute(value)


def open_result(path: str | PathLike[str]) -> xr.Dataset:
    """Read a result that ``save`` wrote as .nc, by this version or an earlier one. The file is closed on return."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"A result is opened from a path, not from {type(path).__name__}.")
    result = _read_netcdf(Path(path).expanduser())
    version = result.attrs.get("format_version")
    if not isinstance(version, int) or version < 1 or not isinstance(result.attrs.get("result"), str):
        raise InputError(f"{path} is a netCDF file, but no result of pyomo_stress.")
    if version > FORMAT_VERSION:
        writer = plain(result.attrs.get("pyomo_stress_version", "of a later version"))
        raise InputError(
            f"{path} has format {version}, from pyomo_stress {writer}, and this installation reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pyomo_stress."
        )
    for older in range(version, FORMAT_VERSION):
        result = _MIGRATIONS[older](result).assign_attrs(format_version=older + 1)
    return result


def _read_netcdf(path: Path) -> xr.Dataset:
    _check_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about foreign files, which are refused anyway
            # A variable in seconds is a number, not a time span.
            result = xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except Exception as error:  # HDF5 reports damage through half a dozen types
        raise InputError(f"{path} is damaged or cut short, and cannot be read: {plain(error)[:200]}") from error
    # Text of fixed width would cut a longer value that is assigned later.
    texts = {name: v.astype(object) for name, v in result.variables.items() if v.dtype.kind == "U" and v.ndim}
    result = result.assign(texts).drop_encoding()
    result.attrs = {name: v.item() if isinstance(v, np.generic) else v for name, v in result.attrs.items()}
    return result


def _check_bytes(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a regular file." if path.exists() else f"There is no file {path}.")
        with path.open("rb") as file:
            start = file.read(len(_HDF5))
        content = memoryview(path.read_bytes() if start == _HDF5 else b"")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
    if start.startswith(_CLASSIC_NETCDF):
        raise InputError(f"{path} is a netCDF file, but no result of pyomo_stress.")
    if start != _HDF5:
        what = "is not a netCDF file" if start else "is empty"
        raise InputError(f"{path} {what}. Only a result that was saved as .nc can be opened.")
    sealed, digest = content[:-_DIGEST_BYTES], content[-_DIGEST_BYTES:]
    if sealed[-len(_SEAL) :] == _SEAL and hashlib.sha256(sealed[: -len(_SEAL)]).digest() != digest:
        raise InputError(f"{path} is damaged: its content no longer matches its checksum.")
