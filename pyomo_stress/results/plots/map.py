"""The interactive map: voltages on the grid, before and after, in a state of the reader's choice."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
import xarray as xr

from pyomo_stress.files.text import plain
from pyomo_stress.grid.model import Array
from pyomo_stress.results.plots import style as s
from pyomo_stress.results.plots.positions import links_of, positions_of
from pyomo_stress.results.schema import BAND_TOLERANCE
from pyomo_stress.results.voltages import beyond_band, by_state, severity, state_names, worst_first

_MOST_FIGURES, _MOST_STATES = 400_000, 200  # buses × states, and states, that one map holds
_MOST_AS_SVG = 500  # beyond that many buses only WebGL is quick
_ALL_NAMED = 60
_LOW_TO_HIGH = [[0, "#8c2d04"], [0.25, "#f08a3c"], [0.5, "#f2efe6"], [0.75, s.SKY], [1, "#08407a"]]
MAP_CONFIG = {"displaylogo": False, "responsive": True, "modeBarButtons": [["zoom2d", "pan2d", "resetScale2d"]]}
Spec = dict[str, Any]


def map_of(result: xr.Dataset) -> Spec:
    """A figure in plotly's schema. Its own menus switch the view, so it needs no script of ours, in any viewer."""
    links = links_of(result)
    z, own = positions_of(result, links)
    z = np.round(1000 * (z - np.nanmean(z)) / (np.nanmax(np.abs(z - np.nanmean(z))) or 1), 2)
    planned = bool(result.attrs.get("with_plan", True))
    sides = {"Before": "v_before_pu", "After": "v_ac_pu"} if planned else {"As it is": "v_ac_pu"}
    states = _states(result)
    placed = np.flatnonzero(result["placed"].values == 1) if "placed" in result else np.empty(0, dtype=int)
    views = _views(result, sides, states, placed)
    names = _names(result)
    buses = [_buses(result, z, names, side) | {"visible": side != "Before"} for side in sides]
    changing = [*buses, _devices(result, z, names, placed)]
    for position, trace in enumerate(changing):
        trace["marker"] |= {key: views[0][f"marker.{key}"][position] for key in ("color", "size")}
        trace["customdata"] = views[0]["customdata"][position]
    layout = _layout(result, z, np.array([by_state(result, name)[states] for name in sides.values()]), to_scale=own)
    layout["updatemenus"] = _menus(result, sides, states, views)
    drawn_as = {"type": "scatter" if len(z) <= _MOST_AS_SVG else "scattergl"}
    return {"data": [trace | drawn_as for trace in (_branches(z, links), *changing)], "layout": layout}


def _states(result: xr.Dataset) -> Array:
    """As many as fit, the worst first. The first state of the problem is always among them."""
    order = worst_first(result)
    most = int(np.clip(_MOST_FIGURES // result.sizes["bus"], 2, _MOST_STATES))
    return order[:most] if 0 in order[:most] else np.append(order[: most - 1], 0)


def _views(result: xr.Dataset, sides: dict[str, str], states: Array, placed: Array) -> list[Spec]:
    """For each state, what it changes in the traces of the buses and in that of the devices."""
    dot = round(2.2 * s.dot_size(result.sizes["bus"]) + 1)
    v = [by_state(result, name)[states] for name in sides.values()]
    outside = [beyond_band(result, name)[states] > BAND_TOLERANCE for name in sides.values()]
    sizes = [np.where(np.isnan(one), 0, dot + 7 * beyond) for one, beyond in zip(v, outside, strict=True)]
    q = by_state(result, "q_mvar")[states][:, placed]
    largest = np.abs(q).max(axis=0, initial=0)
    ring = np.round(dot + 6 + np.clip(200 / np.sqrt(len(placed) + 1), 2, 18) * largest / (largest.max(initial=0) or 1))
    return [
        {
            "marker.color": [*(_listed(one[at], 4) for one in v), np.where(q[at] < 0, s.PURPLE, s.GREEN).tolist()],
            "marker.size": [*(one[at].tolist() for one in sizes), ring.tolist()],
            "customdata": [*(None for _ in v), _listed(np.column_stack([q[at], v[-1][at, placed]]), 4)],
        }
        for at in range(len(states))
    ]


def _listed(values: Array, decimals: int = 2) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), np.round(values, decimals).astype(object)).tolist()


def _literal(text: object) -> str:
    """Plotly reads tags in any text, and a notebook typesets what stands between dollars."""
    return html.escape(plain(text), quote=False).replace("$", "&#36;")


def _names(result: xr.Dataset) -> Array:
    labels = [str(label) for label in result["bus"].values]
    names = result["bus_name"].values if "bus_name" in result else labels
    both = (label if name in ("", label) else f"{label} {name}" for label, name in zip(labels, names, strict=True))
    return np.array([f"Bus {_literal(text)}" for text in both], dtype=object)


def _branches(z: Array, links: Array) -> Spec:
    path = np.column_stack([z[links], np.full(len(links), complex(np.nan, np.nan))]).ravel()
    line = {"color": "#bdbdbd", "width": 1 if len(z) < 2000 else 0.5}
    return {"x": _listed(path.real), "y": _listed(path.imag), "mode": "lines", "line": line, "hoverinfo": "skip"}


def _buses(result: xr.Dataset, z: Array, names: Array, side: str) -> Spec:
    regulated = (by_state(result, "regulated") == 1).any(axis=0)
    trace = {
        "name": side,
        "x": _listed(z.real),
        "y": _listed(z.imag),
        "mode": "markers",
        "hovertext": names.tolist(),
        "hovertemplate": f"%{{hovertext}}<br>{side}: %{{marker.color:.4f}} p.u.<extra></extra>",
        "marker": {
            "coloraxis": "coloraxis",
            "symbol": regulated.astype(int).tolist(),  # 1 is a square
            "opacity": 1,
            "line": {"color": "#444", "width": 0.8 if len(z) < 2000 else 0.2},
        },
    }
    if len(z) <= _ALL_NAMED:
        labels = [_literal(str(label)[:16]) for label in result["bus"].values]
        trace |= {"mode": "markers+text", "text": labels, "textposition": "top right", "textfont": {"size": 10}}
    return trace


def _devices(result: xr.Dataset, z: Array, names: Array, placed: Array) -> Spec:
    """Each is drawn around its bus, which stays in view."""
    about = [
        f"{names[row]}<br>{_literal(result['kind'].values[row])} of {result['size_mvar'].values[row]:.4g} MVAr"
        for row in placed
    ]
    return {
        "name": "Devices",
        "x": _listed(z[placed].real),
        "y": _listed(z[placed].imag),
        "mode": "markers",
        "hovertext": about,
        "hovertemplate": "%{hovertext}<br>%{customdata[0]:+.4~g} MVAr at %{customdata[1]:.4f} p.u.<extra></extra>",
        "marker": {"symbol": "diamond-open", "opacity": 1, "line": {"width": 2.5 if len(placed) < 100 else 1}},
    }


def _menus(result: xr.Dataset, sides: dict[str, str], states: Array, views: list[Spec]) -> list[Spec]:
    changing, menus = list(range(1, len(sides) + 2)), []
    corner = {"y": 1, "yanchor": "bottom", "xanchor": "left", "pad": {"b": 6}}
    if len(sides) > 1:
        shown = {"Before": [True, False, False], "After": [False, True, True]}
        buttons = [
            {"label": side, "method": "restyle", "args": [{"visible": on}, changing]} for side, on in shown.items()
        ]
        menus.append({"type": "buttons", "direction": "right", "buttons": buttons, "active": 1, "x": 0, **corner})
    if len(states) > 1:
        names, unsolved = state_names(result), np.isposinf(severity(result, "v_before_pu"))
        buttons = [
            {
                "label": _literal(names[state][:60]) + ", no solution before" * bool(unsolved[state]),
                "method": "restyle",
                "args": [view, changing],
            }
            for state, view in zip(states, views, strict=True)
        ]
        menus.append({"type": "dropdown", "buttons": buttons, "x": 0.22, **corner})
    return menus


def _layout(result: xr.Dataset, z: Array, v: Array, *, to_scale: bool) -> Spec:
    reach = max(float(np.abs(v[np.isfinite(v)] - 1).max(initial=0)), 0.01)
    edges = np.abs(np.array([by_state(result, name) for name in ("v_min_pu", "v_max_pu")]) - 1)
    reach = min(
        reach, 1.5 * float(np.median(np.nan_to_num(edges, nan=0.1)) or 0.1)
    )  # one far bus must not pale the rest
    states, held = len(by_state(result, "v_ac_pu")), v.shape[1]
    key = [
        "Large dots are outside their band, and squares are regulated buses.",
        "Diamonds are devices: green injects, pink absorbs." * ("placed" in result),
        "<br>Drag to zoom, and double-click to see all.",
        "Not to scale." * (not to_scale),
        f"The menu has the worst {held} of {states:,} states." * (held < states),
        f"State: {_literal(result.attrs['scenario'])}." if result.attrs.get("scenario", "none") != "none" else "",
    ]
    note = {"x": 0, "y": 0, "xref": "paper", "yref": "paper", "yanchor": "top", "align": "left", "showarrow": False}
    room = 0.08 * max(np.nanmax(np.abs(z)), 1)
    x, y = ([float(np.nanmin(part) - room), float(np.nanmax(part) + room)] for part in (z.real, z.imag))
    return {
        "template": {},
        "height": 620,
        "margin": {"l": 4, "r": 4, "t": 48, "b": 44},
        "showlegend": False,
        "hovermode": "closest",
        "xaxis": {"visible": False, "range": x},
        "yaxis": {"visible": False, "range": y, "scaleanchor": "x"},
        "coloraxis": {
            "colorscale": _LOW_TO_HIGH,
            "cmin": 1 - reach,
            "cmax": 1 + reach,
            "colorbar": {"title": {"text": "V (p.u.)"}, "thickness": 12, "len": 0.7},
        },
        "annotations": [{"text": " ".join(filter(None, key)), "font": {"size": 11, "color": "#555"}, **note}],
    }
