"""The IEEE Common Data Format, as the MATPOWER case that it amounts to. pypowsybl would drop its ratings and taps."""

import re
from dataclasses import replace

import numpy as np

from pyomo_stress.errors import InputError
from pyomo_stress.files.text import decode, quoted
from pyomo_stress.grid.assembly import finish
from pyomo_stress.grid.matpower import case as mp
from pyomo_stress.grid.matpower.case import make_case
from pyomo_stress.grid.matpower.network import build
from pyomo_stress.grid.model import Array, Branches, Grid

# The column at which each field of a card ends. A bus's first fields, its number and its name, take 17.
_NAME_ENDS = 17
_BUS = {"area": 20, "zone": 23, "kind": 26, "vm": 33, "va": 40, "pd": 49, "qd": 59, "pg": 67, "qg": 75, "kv": 83}
_BUS |= {"v_set": 90, "q_max": 98, "q_min": 106, "g": 114, "b": 122, "remote": 127}
_BRANCH = {"tap_bus": 4, "z_bus": 9, "area": 12, "zone": 15, "circuit": 17, "kind": 19, "r": 29, "x": 40, "b": 50}
_BRANCH |= {"rate1": 55, "rate2": 61, "rate3": 67, "control": 72, "side": 74, "ratio": 82, "angle": 90}
_BRANCH |= {"tap_min": 97, "tap_max": 104, "step": 111, "low": 119, "high": 126}
_VARIABLE_TAPS = (2, 3)


def is_cdf(content: bytes) -> bool:
    return b"BUS DATA FOLLOWS" in content[:4096].replace(b"\0", b"").upper()


def read_cdf(content: bytes, where: str, name: str) -> Grid:
    text, guessed = decode(content, where)
    lines = text.split("\n")
    bus_lines, branch_lines = (_section(lines, title, where) for title in ("BUS", "BRANCH"))
    title = next((line for line in reversed(lines[: max(bus_lines.start - 1, 0)]) if line.strip()), "")
    stated = re.search(r"\d+\.?\d*", title[30:38])
    base = float(stated[0]) if stated else 100.0
    number = _cards(lines, bus_lines, {"number": 4}, 0, where)["number"]
    b, c = _cards(lines, bus_lines, _BUS, _NAME_ENDS, where), _cards(lines, branch_lines, _BRANCH, 0, where)
    kind, ones, none = np.maximum(b["kind"], mp.PQ), np.ones(len(number)), np.zeros(len(number))
    loads = number, kind, b["pd"], b["qd"], b["g"] * base, b["b"] * base
    bus = np.column_stack([*loads, b["area"], b["vm"], b["va"], b["kv"], b["zone"], none, none])
    # A generator that regulates another bus holds the voltage that the file gives its own.
    v_set = np.where((b["v_set"] > 0) & ((b["remote"] == 0) | (b["remote"] == number)), b["v_set"], b["vm"])
    unlimited = (kind == mp.PQ) | ((b["q_max"] == 0) & (b["q_min"] == 0))
    limits = np.where(unlimited, np.inf, b["q_max"]), np.where(unlimited, -np.inf, b["q_min"])
    gen = np.column_stack([number, b["pg"], b["qg"], *limits, v_set, ones * base, ones, ones * np.inf, none])
    generates = (kind != mp.PQ) | (b["pg"] != 0) | (b["qg"] != 0)
    fields = ("tap_bus", "z_bus", "r", "x", "b", "rate1", "rate2", "rate3", "ratio", "angle")
    branch = np.column_stack([*(c[field] for field in fields), np.ones(len(branch_lines))])
    names = np.array([[lines[n][5:_NAME_ENDS]] for n in bus_lines], dtype=object)
    tables = {"baseMVA": base, "bus": bus, "gen": gen[generates], "branch": branch, "bus_name": names}
    places = {"bus": np.add(bus_lines, 1), "gen": np.add(bus_lines, 1)[generates], "branch": np.add(branch_lines, 1)}
    grid = build(replace(make_case(tables, where, places), guessed_code_page=guessed), name)
    return finish(replace(grid, branches=_with_tap_ranges(grid.branches, c)), grid.nodes.v_start)


def _section(lines: list[str], title: str, where: str) -> range:
    start = next((n + 1 for n, line in enumerate(lines) if line.upper().startswith(f"{title} DATA FOLLOWS")), None)
    end = next((n for n in range(start or len(lines), len(lines)) if lines[n].lstrip().startswith("-99")), None)
    if start is None or end is None:
        raise InputError(f"{where} is not a whole IEEE CDF file: it needs {title} DATA FOLLOWS, up to a line of -999.")
    return range(start, end)


def _cards(lines: list[str], rows: range, ends: dict[str, int], start: int, where: str) -> dict[str, Array]:
    """Many files stray from the columns, so blanks part the fields wherever all of them are there."""
    values, spans = np.zeros((len(ends), len(rows))), list(zip([start, *ends.values()], ends.values(), strict=False))
    for row, n in enumerate(rows):
        cells = lines[n][start:].split()
        if len(cells) != len(ends):
            cells = [lines[n][first:last].strip() for first, last in spans]
        for field, cell in enumerate(cells):
            try:
                values[field, row] = float(cell or 0)
            except ValueError:
                raise InputError(f"{where}, line {n + 1}: {quoted(cell)} is not a number.") from None
    return dict(zip(ends, values, strict=True))


def _with_tap_ranges(branches: Branches, c: dict[str, Array]) -> Branches:
    """Positions count from 1 at the least ratio. Other transformers keep MATPOWER's convention."""
    given = np.isin(c["kind"], _VARIABLE_TAPS) & (c["step"] > 0) & (c["tap_max"] > c["tap_min"]) & (c["ratio"] > 0)
    step, ratio = np.where(given, c["step"], 1), np.where(given, c["ratio"], 1)
    columns = {
        "tap_position": 1 + ((ratio - c["tap_min"]) / step).round(9),
        "tap_min": 1.0,
        "tap_max": 1 + np.floor((c["tap_max"] - c["tap_min"]) / step + 1e-6),
        "tap_gain": step / ratio,
        "tap_assumed": False,
    }
    return replace(branches, **{name: np.where(given, own, getattr(branches, name)) for name, own in columns.items()})
