"""The variables of a .mat file, as the values that a .m file would give: arrays, text, cell arrays and dicts."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.files.matlab.arrays import Value
from pyomo_stress.files.text import check_size, plain

_HEADER = 128  # bytes
_ARRAY, _COMPRESSED, _DATA_TYPES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_NUMBER_CLASSES, _SIZELESS = range(_SPARSE, _FUNCTION), (_FUNCTION, _OPAQUE)
_OWN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}  # before any arrays inside; others have 4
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
    """SciPy trusts the types and sizes that a file states, and a damaged one can crash the process."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    if order is None:
        if 0 not in content[:4]:  # which marks version 4, a flat list of matrices
            raise ValueError("it has no MAT header")
        return
    room = limits.GRID_BYTES
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        variables = [(kind, body)]
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            room -= len(unpacked)
            check_size(f"{where}, unpacked,", limits.GRID_BYTES - room, limits.GRID_BYTES)
            variables = list(_elements(memoryview(unpacked), order))
        for variable in variables:
            _check_array(*variable, order, 0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        start, padding = at + 8, 0 if kind == _COMPRESSED else -length % 8
        if kind >> 16:  # a small element shares its tag's eight bytes
            kind, length, start = kind & 0xFFFF, kind >> 16, at + 4
            padding = 4 - length
        if padding < 0 or start + length > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start : start + length]
        at = start + length + padding


def _check_array(kind: int, body: memoryview, order: str, depth: int) -> None:
    if kind != _ARRAY or depth > limits.NESTING:
        raise ValueError("an array is malformed, or nested too deeply")
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    own = _OWN_PARTS.get(array_class, 4) + (is_complex and array_class in _NUMBER_CLASSES)
    size = 1 if array_class in _SIZELESS else math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    if array_class in (_STRUCT, _OBJECT):
        fields = len(parts[own - 1][1]) // struct.unpack_from(f"{order}I", parts[own - 2][1])[0]
    else:
        fields = int(array_class == _CELL or array_class in _SIZELESS)
    is_whole = len(parts[0][1]) == 8 and len(parts) == own + size * fields
    fits = size >= 0 and (array_class == _SPARSE or size <= limits.ARRAY_CELLS)
    if not (is_whole and fits and all(kind in _DATA_TYPES for kind, _ in parts[:own])):
        raise ValueError("an array is malformed")
    for part in parts[own:]:
        _check_array(*part, order, depth + 1)


def _cells(values: list[Value], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.empty(len(values), dtype=object)
    for position, value in enumerate(values):
        cells[position] = value
    return cells.reshape(shape)


def _text(rows: list[str]) -> Value:
    return "".join(rows) if len(rows) <= 1 else _cells(rows, (-1, 1))


def _value(value: Any, depth: int) -> Value:
    if hasattr(value, "toarray"):
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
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
