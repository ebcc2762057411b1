"""The variables of a .mat file, as the values that a .m file would give: arrays, text, cell arrays and dicts."""

import struct
import warnings
import zlib
from io import BytesIO
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.matlab.arrays import Value
from pyomo_stress.files.text import check_size, plain

_HEADER = 128  # bytes
_COMPRESSED = 15
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_variables(content: bytes, where: str) -> dict[str, Value]:
    """What is none of those values, such as a function handle, is None."""
    if content.startswith((b"# Created by Octave", b"Octave-1-", _HDF5)):
        raise InputError(f"{where} is in one of Octave's own formats. Write it with save -v7, or with savecase.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read
            if content[512:520] == _HDF5:
                return _version_73(content, where)
            from scipy.io import loadmat

            _check_elements(content, where)
            return {name: _value(value, 0) for name, value in loadmat(BytesIO(content)).items() if name[0] != "_"}
    except InputError:
        raise
    except Exception as error:  # the readers pass on whatever a damaged file provokes
        raise InputError(f"{where} is damaged, or is not a .mat file: {plain(error)}") from error


def _check_elements(content: bytes, where: str) -> None:
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    at, size = _HEADER, 0
    while order and at + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        at += 8 + length
        if at > len(content):
            raise InputError(f"{where} is cut short.")
        rest, unpacker = content[at - length : at] if kind == _COMPRESSED else b"", zlib.decompressobj()
        while rest and not unpacker.eof:
            size += len(unpacker.decompress(rest, 2**24))
            check_size(f"{where}, unpacked,", size, limits.GRID_BYTES)
            rest = unpacker.unconsumed_tail


def _cells(values: list[Value], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.empty(len(values), dtype=object)
    for position, value in enumerate(values):
        cells[position] = value
    return cells.reshape(shape)


def _text(rows: list[str]) -> Value:
    return "".join(rows) if len(rows) <= 1 else _cells(rows, (-1, 1))


def _value(value: Any, depth: int) -> Value:
    if hasattr(value, "toarray"):
        return value.toarray() if np.prod(value.shape, dtype=float) <= limits.ARRAY_CELLS else None
    if type(value) is not np.ndarray or depth > limits.NESTING:
        return None
    if value.dtype.names:
        return {name: _value(value[name].item(), depth + 1) for name in value.dtype.names} if value.size == 1 else None
    if value.dtype.kind == "U":
        return _text(value.ravel().tolist())
    if value.dtype == object:
        return _cells([_value(cell, depth + 1) for cell in value.flat], value.shape)
    return value


def _version_73(content: bytes, where: str) -> dict[str, Value]:
    import h5py

    size = 0

    def read(item: Any, depth: int) -> Value:
        nonlocal size
        size += 256 + getattr(item, "nbytes", 0)
        check_size(f"{where}, unpacked,", size, limits.GRID_BYTES)
        if depth > limits.NESTING:
            raise InputError(f"{where} is nested deeper than the limit of {limits.NESTING}.")
        kind = item.attrs.get("MATLAB_class", b"struct")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(item, h5py.Group):
            # Any other link leads out of the file.
            own = [name for name in item if name[0] != "#" and isinstance(item.get(name, getlink=True), h5py.HardLink)]
            return {name: read(item[name], depth + 1) for name in own} if kind == "struct" else None
        if item.external or item.is_virtual or "MATLAB_object_decode" in item.attrs:
            return None
        if item.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty((0, 0))
        array = np.atleast_2d(item[()]).T
        if kind == "char":
            return _text([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array])
        if array.dtype == object:
            return _cells([read(item.file[reference], depth + 1) for reference in array.flat], array.shape)
        return array if array.dtype.kind in "biuf" else None

    with h5py.File(BytesIO(content), "r") as file:
        return read(file, 0)
