"""The Record of one run, and the folder that keeps the finished ones."""

from __future__ import annotations

import json
import zipfile
import zlib
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pyomo_stress.errors import InputError, warn
from pyomo_stress.files.writing import atomic_write, check_writable
from pyomo_stress.grid.model import Array
from pyomo_stress.study.specification import Settings

_KEPT_ATTRIBUTES = {"solver": "solver_used", **{name: name for name in ("solver_version", "notes", "objective")}}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Array
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Record:
    """A plan's variables and coordinates, or the reason why there is none."""

    variables: dict[str, Variable]
    final: bool = True  # whether to run it again would change nothing

    @classmethod
    def of_plan(cls, plan: xr.Dataset, *, per_bus: bool) -> Record:
        variables = {
            str(name): Variable(tuple(map(str, variable.dims)), variable.values, dict(variable.attrs))
            for name, variable in plan.variables.items()
            if per_bus or not {"bus", "branch"} & set(variable.dims)
        }
        settings = {name: plan.attrs[name] for name in Settings.model_fields if name in plan.attrs}
        variables["problem_settings"] = _scalar(json.dumps(settings, ensure_ascii=False))
        return cls(variables | {name: _scalar(plan.attrs.get(key, "")) for key, name in _KEPT_ATTRIBUTES.items()})

    @classmethod
    def without_plan(cls, status: str, reason: str, seconds: float, *, final: bool) -> Record:
        return cls({"status": _scalar(status), "message": _scalar(reason), "solve_seconds": _scalar(seconds)}, final)

    @property
    def status(self) -> str:
        return self.variables["status"].values.item()

    @property
    def has_plan(self) -> bool:
        return self.status in ("optimal", "feasible")

    def to_bytes(self) -> bytes:
        """An .npz archive without pickles: netCDF takes longer to write than a small case takes to solve."""
        arrays: dict[str, Any] = {}
        entries = {}
        for name, (dims, values, attrs) in self.variables.items():
            in_header = not dims or values.dtype.kind in "OU"
            if not in_header:
                arrays[name] = values
            entries[name] = [dims, attrs, values.dtype.kind, values.tolist() if in_header else None]
        header = json.dumps({"final": self.final, "variables": entries}).encode()
        buffer = BytesIO()
        np.savez_compressed(buffer, header=np.frombuffer(header, dtype=np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Record:
        with np.load(BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            variables = {
                name: Variable(
                    tuple(dims),
                    archive[name] if values is None else np.array(values, dtype=object if kind in "OU" else None),
                    attrs,
                )
                for name, (dims, attrs, kind, values) in header["variables"].items()
            }
        return cls(variables, header["final"])


def _scalar(value: str | float) -> Variable:
    return Variable((), np.array(value, dtype=object if isinstance(value, str) else float), {})


class Store:
    """One file for each finished run, named by the run's key."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def prepare(self) -> None:
        try:
            if not self.folder.is_dir():
                self.folder.mkdir(parents=True, exist_ok=True)
                (self.folder / ".gitignore").write_text("*\n")
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot keep the runs in {self.folder}: {reason}. Choose another `store`.") from error
        check_writable(self._path("run"))

    def get(self, key: str | None) -> Record | None:
        if key is None:
            return None
        path = self._path(key)
        try:
            return Record.from_bytes(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            warn(f"The stored run {path} is damaged, so it is run again.")
            return None

    def put(self, key: str, content: bytes) -> None:
        with atomic_write(self._path(key)) as temporary:
            temporary.write_bytes(content)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"
