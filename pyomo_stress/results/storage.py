"""Results as netCDF, the one format that holds them whole and is read back."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import plain
from pyomo_stress.files.writing import atomic_write
from pyomo_stress.results.by_method import selectable
from pyomo_stress.results.schema import FORMAT_VERSION, attribute

# _MIGRATIONS[n] turns a result of format n into one of format n + 1. Raising FORMAT_VERSION needs an entry here.
_MIGRATIONS: dict[int, Callable[[xr.Dataset], xr.Dataset]] = {}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC_NETCDF = b"CDF"
# This and a digest follow the netCDF, where its readers do not look. HDF5 has no checksum of its own on text, and some
# damage sends it into an endless loop. A program that edits the file drops the seal, and then nothing is checked.
_SEAL, _DIGEST_BYTES = b"pyomo_stress sha256", 32
# A file may unpack to this many bytes, and so many more for each of its own. ``save`` packs by 230 to 1 at the most.
_UNPACKED_BYTES, _UNPACKED_PER_BYTE = 256 * 2**20, 250
_TEXT_BYTES, _CHUNK_BYTES = 64, 4096  # what Python takes for a short string, and HDF5 to keep track of a chunk


def write_netcdf(result: xr.Dataset, path: str | PathLike[str]) -> None:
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
    """Read a result that ``save`` wrote as .nc, by this version or an earlier one. The file is closed on return.

    Args:
        path: The .nc file.

    Examples:
        >>> import pyomo_stress as ps
        >>> plan = ps.solve(ps.Problem("case9"))
        >>> ps.save(plan, "plan.nc")
        >>> ps.open_result("plan.nc").identical(plan)
        True
    """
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
    return selectable(result)


def _read_netcdf(path: Path) -> xr.Dataset:
    _check_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about foreign files, which are refused anyway
            _check_unpacked_size(path)
            result = _loaded(path)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through half a dozen types
        raise InputError(f"{path} is damaged or cut short, and cannot be read: {plain(error)[:200]}") from error
    result.attrs = {name: v.item() if isinstance(v, np.generic) else v for name, v in result.attrs.items()}
    return result


def _loaded(path: Path) -> xr.Dataset:
    with xr.backends.H5NetCDFStore.open(str(path)) as store:
        variables, attrs = store.load()
        for variable in variables.values():
            # xarray would pad an array's texts to the longest, which takes memory and cuts what is assigned later.
            if variable.dtype == object and variable.ndim:
                variable.encoding.pop("dtype", None)
        # A variable in seconds is a number, not a time span.
        result = xr.decode_cf(xr.Dataset(variables, attrs=attrs), decode_times=False, decode_timedelta=False)
        return result.load().drop_encoding()


def _check_unpacked_size(path: Path) -> None:
    """From the shapes alone, before any array is read."""
    with h5py.File(path, "r") as file:
        unpacked = sum(_memory_for(item) for item in file.values() if isinstance(item, h5py.Dataset))
    size = path.stat().st_size
    if unpacked > (most := _UNPACKED_BYTES + _UNPACKED_PER_BYTE * size):
        raise InputError(
            f"{path} would unpack to {unpacked / 2**20:,.0f} MB. The limit for a result of its size is "
            f"{most / 2**20:,.0f} MB, which is more than any that pyomo_stress writes."
        )


def _memory_for(array: h5py.Dataset) -> int:
    """Text that was never written is read as the fill value, however long that is. Chunks are read whole."""
    each = _TEXT_BYTES + len(array.fillvalue or b"") if array.dtype.kind == "O" else array.dtype.itemsize
    chunk = array.chunks or [max(size, 1) for size in array.shape]
    chunks = math.prod(-(-size // part) for size, part in zip(array.shape, chunk, strict=True))
    return chunks * max(math.prod(chunk) * each, _CHUNK_BYTES)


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
