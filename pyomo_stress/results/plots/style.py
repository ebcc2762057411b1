"""What the plots have in common."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import Bbox

from pyomo_stress.files.text import plain

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
GREY, PALE = "#8a8a8a", "#cfcfcf"
_MARKERS, DASHES = "osD^vP", ("-", "--", ":", "-.")
_LONGEST_LABEL, _ALL_TICKS = 44, 40
_LINE = 10.5  # a label's height, in points
_PLACES = [(dx, side * dy) for dy in (8, 20, 32, 44) for dx in (6, -6) for side in (1, -1)]
LEVELS = {
    "stress": "Stress, max |V/V* − 1|",
    "excess": "Stress beyond each bus's floor",
    "max_load_factor": "Greatest load factor",
    "losses_mw": "Losses (MW)",
}
Look = dict[str, Any]  # keywords of a drawing call
INSECURE: Look = {"marker": "x", "color": BLACK, "markersize": 10, "linestyle": "none", "label": "not secure on AC"}


def literal(text: object, most: int = _LONGEST_LABEL) -> str:
    """A user's text, which matplotlib must not typeset as mathematics or hide from a legend."""
    shown = plain(text)
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
    return (" " + shown if shown.startswith("_") else shown).replace("$", r"\$")


def series(number: int) -> Look:
    """Series differ in marker as well as colour, so that they can be told apart in print."""
    dashes = DASHES[number // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)], "linestyle": dashes}


def dot_size(count: int) -> float:
    return float(np.clip(55 / np.sqrt(max(count, 1)), 1.3, 6))


def finish(ax: Axes, result: xr.Dataset, title: str, x: str, y: str) -> None:
    name = result.attrs.get("case") or result.attrs.get("study")
    ax.set_title(f"{literal(name, 30)}: {title}" if name else title[0].upper() + title[1:], loc="left", fontsize=11)
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#ececec")
    ax.set_axisbelow(True)


def legend(ax: Axes, handles: Any = None, least_marker: float = 6, spacing: float = 0.5) -> None:
    """Beside the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not handles:
        return
    box = ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9, labelspacing=spacing
    )
    for handle in box.legend_handles:
        if handle is not None and hasattr(handle, "get_markersize"):
            handle.set(markersize=max(handle.get_markersize(), least_marker), alpha=1)


def label_positions(ax: Axes, labels: Any, most: int = 16) -> None:
    """Put labels, such as the buses', at the positions 0, 1, ... of the x axis: all of them, or as many as fit."""
    texts = [literal(label, most) for label in labels]
    longest = max(map(len, texts), default=0)
    if len(texts) <= _ALL_TICKS:
        ax.set_xticks(range(len(texts)), texts)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(10, integer=True))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: texts[int(x)] if 0 <= x < len(texts) else ""))
    shown = len(texts) if len(texts) <= _ALL_TICKS else 10
    ax.tick_params(axis="x", labelsize=8, labelrotation=90 if shown * (longest + 1) > 84 else 0)


def name_points(ax: Axes, points: Iterable[tuple[float, float, str, str]]) -> None:
    """Write each (x, y, text, colour) by its point, the most important first, where it hides least.

    One that finds no room is left out. The axes' limits must be final. Their size on the page is not yet, so the
    boxes are estimates.
    """
    ax.apply_aspect()
    in_points, taken = 72 / ax.figure.dpi, list[Bbox]()
    frame = Bbox(ax.bbox.get_points() * in_points).padded(4)
    dots = ax.transData.transform(np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in ax.lines)])) * in_points
    for x, y, text, colour in points:
        at, width, free = ax.transData.transform((x, y)) * in_points, 5.4 * len(text) + 2, []
        for dx, dy in _PLACES:
            box = Bbox.from_bounds(at[0] + dx - width * (dx < 0), at[1] + dy - _LINE / 2, width, _LINE)
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                free.append((min(box.padded(2).count_contains(dots), 3) + abs(dy) / 40, dx, dy, box))
        if free:
            _, dx, dy, box = min(free, key=lambda place: place[0])
            taken.append(box)
            look: Look = {"color": colour, "fontsize": 8, "ha": "right" if dx < 0 else "left", "va": "center"}
            look |= {"textcoords": "offset points", "path_effects": [withStroke(linewidth=2.5, foreground="white")]}
            leader = {"arrowstyle": "-", "color": colour, "lw": 0.5, "shrinkA": 0, "relpos": (int(dx < 0), 0.5)}
            label = ax.annotate(
                text, (x, y), (dx, dy), arrowprops=leader if abs(dy) > _LINE else None, zorder=5, **look
            )
            label.set_in_layout(False)


def say_empty(ax: Axes, why: str) -> None:
    ax.text(0.5, 0.5, why, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
