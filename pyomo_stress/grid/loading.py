"""``load_grid``: from whatever names a grid to the reader for it."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_stress.errors import InputError, suggestion
from pyomo_stress.files import limits
from pyomo_stress.files.text import plain, read_bytes
from pyomo_stress.grid import library
from pyomo_stress.grid.assembly import finish
from pyomo_stress.grid.cdf import is_cdf, read_cdf
from pyomo_stress.grid.matpower.network import build, grid_from_matpower
from pyomo_stress.grid.matpower.reading import read_m, read_mat
from pyomo_stress.grid.model import Grid

__all__ = ["grid_from_matpower", "load_grid"]

_FORMATS = (
    "MATPOWER (.m, .mat), pandapower (.json, .xlsx), PSS/E (.raw, .rawx), CGMES (.zip, or a folder), "
    "IIDM (.xiidm, .jiidm, .biidm), UCTE (.uct) and IEEE CDF (.cdf)"
)
# The extension by which pypowsybl knows each format.
_POWSYBL = {
    **{suffix: suffix for suffix in (".zip", ".xiidm", ".jiidm", ".biidm", ".uct")},
    **{".iidm": ".xiidm", ".xml": ".xiidm", ".ucte": ".uct"},
}
_PYPSA_MARKS = (b"network_pypsa_version", b"buses_v_nom", b"lines_bus0")
_PICKLES = (".p", ".pkl", ".pickle")
_PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def load_grid(source: Any) -> Grid:
    """Read a grid.

    What had to be changed or left out is issued as a StressWarning and kept in the Grid's ``notes``. Where a file holds
    a solved state that the grid does not give back, that note is also among its ``doubts``.

    Args:
        source: A case name (``case30``, ``pglib:case30_ieee``, ``pandapower:case30``); the path of a MATPOWER,
            pandapower, PSS/E, CGMES, IIDM, UCTE or IEEE CDF file; a pandapowerNet; or a mapping of MATPOWER's tables.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.load_grid("case30")
        <Grid case30: 30 buses, 41 branches>
    """
    if isinstance(source, Grid):
        return source
    if hasattr(source, "data_vars"):  # a Dataset, which is a mapping too
        raise InputError("Expected a grid, not a result. A plan does not hold its grid: write margin(grid, plan).")
    if isinstance(source, Mapping):
        return _from_net(source, None) if "ext_grid" in source else grid_from_matpower(source)
    if not isinstance(source, str | PathLike):
        raise InputError(f"A grid is a case name, a path or a pandapowerNet, not {type(source).__name__}.")
    if isinstance(source, str):
        prefix, _, name = source.strip().partition(":")
        if name and prefix.lower() in _LIBRARIES:
            return _LIBRARIES[prefix.lower()](name)
        if not source.strip():
            raise InputError("No grid is given.")
    return _from_path(_locate(source))


def _locate(source: str | PathLike[str]) -> Path:
    """A file comes before a case of the same name, and that before a folder."""
    try:
        path = Path(source).expanduser()
        is_file, exists = path.is_file(), path.exists()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {plain(source)[:200]}: {getattr(error, 'strerror', None) or error}.") from error
    if is_file or len(path.parts) != 1:
        return path
    cases = library.matpower_cases()
    found = library.find_case(path.name.strip(), cases)
    if found and not path.suffix:
        return found
    if found and not exists:
        raise InputError(f"There is no file {path}. For the case in MATPOWER's library, write {found.stem}.")
    if not exists and not path.suffix:
        beside = [name for name in (f"{path}{suffix}" for suffix in _READERS) if Path(name).is_file()]
        raise InputError(f"Unknown case {str(source)!r}, and no such file.{suggestion(source, beside or cases)}")
    return path


def _from_path(path: Path) -> Grid:
    if path.is_dir():
        from pyomo_stress.grid.powsybl.reading import zipped_folder

        return _from_powsybl(zipped_folder(path), path.resolve().with_name(f"{path.resolve().name}.zip"))
    content, suffix = read_bytes(path, limits.GRID_BYTES), path.suffix.lower()
    if suffix in _PICKLES or content.startswith(_PICKLE_STARTS):
        raise InputError(
            f"{path.name} is a pickle, and opening one can run any code. If you trust it, convert it with "
            f"pandapower.to_json(pandapower.from_pickle({path.name!r}), {path.stem + '.json'!r})."
        )
    if suffix == ".xml" and b"/schema/iidm" not in content[:4096].replace(b"\0", b""):
        raise InputError(f"{path.name}: a CGMES model is several files. Give their folder, or a .zip of them.")
    if suffix in (".nc", ".h5") and any(mark in content for mark in _PYPSA_MARKS):
        raise InputError(
            f"{path.name} is a PyPSA network, which is not read. Export it with pypsa.Network({path.name!r})"
            ".export_to_csv_folder('csv'), and convert that to a MATPOWER case with the powerio package: "
            "powerio.emit(powerio.parse('csv'), 'matpower', 'grid.m')."
        )
    if suffix == ".nc":
        raise InputError(f"{path.name} is a result, not a grid. Name the case first, and give a plan with --plan.")
    if suffix not in _READERS or (suffix == ".txt" and not is_cdf(content)):
        raise InputError(f"{path.name} is not a kind of grid file that is read. Those are {_FORMATS}.")
    return _READERS[suffix](content, path)


# The imports below wait until they are needed: pandapower and pypowsybl take seconds.
def _from_net(net: Mapping[str, Any], name: str | None) -> Grid:
    from pyomo_stress.grid.pandapower.network import grid_from_pandapower

    return grid_from_pandapower(net, name)


def _from_pandapower_library(name: str) -> Grid:
    from pyomo_stress.grid.pandapower.library import named_net

    return _from_net(named_net(name), f"pandapower:{name}")


def _from_pandapower_file(content: bytes, path: Path) -> Grid:
    from pyomo_stress.grid.pandapower.reading import read_json, read_workbook

    read = read_json if path.suffix.lower() == ".json" else read_workbook
    return _from_net(read(content, plain(path.name)), plain(path.stem))


def _from_matpower_file(content: bytes, path: Path) -> Grid:
    read = read_m if path.suffix.lower() == ".m" else read_mat
    grid = build(read(content, plain(path.name)), plain(path.stem))
    # Many published cases keep the voltages of an optimal flow, or of older data, as a mere start.
    return finish(grid, None if library.holds(path) else grid.nodes.v_start)


def _from_psse(content: bytes, path: Path) -> Grid:
    from pyomo_stress.grid.psse.reading import read_psse

    return read_psse(content, plain(path.name), plain(path.stem))


def _from_powsybl(content: bytes, path: Path) -> Grid:
    from pyomo_stress.grid.powsybl.reading import read_with_powsybl

    return read_with_powsybl(content, path, _POWSYBL[path.suffix.lower()])


_LIBRARIES: dict[str, Callable[[str], Grid]] = {
    "matpower": lambda name: _from_path(library.matpower_case(name)),
    "pglib": lambda name: _from_path(library.pglib_case(name)),
    "pandapower": _from_pandapower_library,
}
_READERS: dict[str, Callable[[bytes, Path], Grid]] = {
    **dict.fromkeys([".m", ".mat"], _from_matpower_file),
    **dict.fromkeys([".json", ".xlsx"], _from_pandapower_file),
    **dict.fromkeys([".raw", ".rawx"], _from_psse),
    **dict.fromkeys([".cdf", ".txt"], lambda content, path: read_cdf(content, plain(path.name), plain(path.stem))),
    **dict.fromkeys(_POWSYBL, _from_powsybl),
}
